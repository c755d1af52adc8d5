"""Sweeps that apply a stencil L, a pointwise step and the adjoint L' in one pass over memory.

Images are flat and carry a halo (see `Stencil`), so a tap is a constant offset in any number of
axes. Taps come in fours, as the tuple (component, offsets, coefficients). Fields of components are
stored as (block, component, BLOCK). The weight is zero on the halo, which keeps it out of all sums.
"""

import numpy as np

from ..regularizers import SQUARED, Norm
from .common import (
    BLOCK,
    DUAL,
    POINT,
    RADIUS,
    SCRATCH,
    SLOPE,
    SPARE,
    f32,
    f64,
    inlined,
    kernel,
    u64,
)
from .halves import loaded, stored
from .lanes import prefetch
from .norms import measure, project, row, sum_squares
from .pointwise import relax

Taps = tuple[np.ndarray, np.ndarray, np.ndarray]


@kernel
def _scratch() -> np.ndarray:
    """Starts on a cache line, so that no vector store straddles two."""
    spare = np.zeros(SCRATCH + 16, f32)
    return spare[-np.int64(spare.ctypes.data) % 64 // 4 :]


@kernel
def _gather(work: np.ndarray, base: int, x: np.ndarray, block: int, taps: Taps) -> None:
    component, offset, coefficient = taps
    for quad in range(len(component)):
        target, start = row(base, component[quad]), block * BLOCK
        p, q = u64(start + offset[quad, 0]), u64(start + offset[quad, 1])
        r, s = u64(start + offset[quad, 2]), u64(start + offset[quad, 3])
        a, b = coefficient[quad, 0], coefficient[quad, 1]
        c, d = coefficient[quad, 2], coefficient[quad, 3]
        if quad == 0 or component[quad] != component[quad - 1]:
            for i in range(u64(BLOCK)):
                work[target + i] = a * x[p + i] + b * x[q + i] + c * x[r + i] + d * x[s + i]
        else:
            for i in range(u64(BLOCK)):
                work[target + i] += a * x[p + i] + b * x[q + i] + c * x[r + i] + d * x[s + i]


@kernel
def _scatter(work: np.ndarray, out: np.ndarray, block: int, taps: Taps) -> None:
    """out += L' DUAL."""
    component, offset, coefficient = taps
    for quad in range(len(component)):
        for tap in range(4):
            source, target = row(DUAL, component[quad]), u64(block * BLOCK + offset[quad, tap])
            factor = coefficient[quad, tap]
            if factor != 0:
                for i in range(u64(BLOCK)):
                    out[target + i] += factor * work[source + i]


@kernel
def _load_radius(work: np.ndarray, weight: np.ndarray, block: int, scale: float) -> None:
    source = u64(block * BLOCK)
    for i in range(BLOCK):
        work[RADIUS + i] = f32(scale) * weight[source + u64(i)]


@kernel
def apply(x: np.ndarray, taps: Taps, field: np.ndarray, begin: int, end: int) -> None:
    """field <- Lx. The field may be of `halves`."""
    work = _scratch()
    for block in range(begin, end):
        _gather(work, np.int64(POINT), x, block, taps)
        for k in range(field.shape[1]):
            point = row(POINT, k)
            for i in range(BLOCK):
                field[block, k, i] = stored(work[point + u64(i)], field)


@kernel
def adjoint(field: np.ndarray, taps: Taps, out: np.ndarray, begin: int, end: int) -> None:
    """out += L' field."""
    work = _scratch()
    for block in range(begin, end):
        for k in range(field.shape[1]):
            dual = row(DUAL, k)
            for i in range(BLOCK):
                work[dual + u64(i)] = field[block, k, i]
        _scatter(work, out, block, taps)


@kernel
def value(x: np.ndarray, taps: Taps, norm: Norm, weight: np.ndarray, begin: int, end: int) -> float:
    """The weighted sum of the norm of Lx."""
    work = _scratch()
    total = 0.0
    for block in range(begin, end):
        _gather(work, np.int64(POINT), x, block, taps)
        _load_radius(work, weight, block, 1.0)
        total += measure(work, norm)
    return total


@kernel
def admm(
    x: np.ndarray,
    taps: Taps,
    norm: Norm,
    weight: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
    step: tuple[float, ...],
    begin: int,
    end: int,
) -> tuple[float, float, float]:
    """The split z = Lx, as in `pointwise.relax`. Adds L'(z - dual) to `out`.

    `step` holds the relaxation, the threshold, the factor by which the dual is rescaled, and
    perhaps a 1 to take Lx off `z - dual`. Returns the squared norms of Lx - z, of z and of the
    dual. `state` may be of `halves`.
    """
    relaxation, rescale, less = f32(step[0]), f32(step[2]), f32(step[-1] * (len(step) > 3))
    work = _scratch()
    gaps = sizes = duals = f64(0)
    for block in range(begin, end):
        _gather(work, np.int64(SLOPE), x, block, taps)
        _load_radius(work, weight, block, step[1])
        sites = u64(block * BLOCK)
        for i in range(BLOCK):
            work[SPARE + i] = f32(1) if weight[sites + u64(i)] > 0 else f32(0)
        for k in range(state.shape[1]):
            slope, point = row(SLOPE, k), row(POINT, k)
            for i in range(BLOCK):
                inside = work[slope + u64(i)] * work[SPARE + i]
                work[slope + u64(i)] = inside
                kept = loaded(state[block, k, i]) * work[SPARE + i]
                work[point + u64(i)] = kept + relaxation * inside
        prefetch(np.intp(weight.ctypes.data) + 4 * BLOCK * (block + 1), 4 * BLOCK)
        later = np.intp(state.ctypes.data) + state.strides[0] * (block + 1)
        project(work, norm)
        gap = size = pull = f32(0)
        for k in range(state.shape[1]):
            slope, point, dual = row(SLOPE, k), row(POINT, k), row(DUAL, k)
            prefetch(later + k * state.strides[1], state.strides[1])
            for i in range(BLOCK):
                b = work[dual + u64(i)]
                z = work[point + u64(i)] - b
                miss = work[slope + u64(i)] - z
                gap += miss * miss
                size += z * z
                pull += b * b
                state[block, k, i] = stored(rescale * b + (f32(1) - relaxation) * z, state)
                work[dual + u64(i)] = z - rescale * b - less * work[slope + u64(i)]
        _scatter(work, out, block, taps)
        gaps, sizes, duals = gaps + f64(gap), sizes + f64(size), duals + f64(pull)
    return gaps, sizes, duals


@kernel
def dual_ascent(
    x: np.ndarray,
    taps: Taps,
    norm: Norm,
    weight: np.ndarray,
    duals: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
    step: tuple[float, float, float],
    begin: int,
    end: int,
) -> None:
    """One accelerated projected-gradient step on the dual. Adds L'(its extrapolation) to `out`.

    `duals` holds the dual and the one before it, which the new one replaces. `step` holds the
    radius, and the momentum that led here and that leads on. Memory is the bottleneck, so the
    extrapolation is computed twice and never stored.
    """
    dual, spare = duals
    before, after = f32(step[1]), f32(step[2])
    work = _scratch()
    for block in range(begin, end):
        _gather(work, np.int64(POINT), x, block, taps)
        _load_radius(work, weight, block, step[0])
        for k in range(dual.shape[1]):
            point = row(POINT, k)
            for i in range(BLOCK):
                now = dual[block, k, i]
                work[point + u64(i)] += now + before * (now - spare[block, k, i])
        project(work, norm)
        for k in range(dual.shape[1]):
            projected = row(DUAL, k)
            for i in range(BLOCK):
                new = work[projected + u64(i)]
                spare[block, k, i] = new
                work[projected + u64(i)] = new + after * (new - dual[block, k, i])
        _scatter(work, out, block, taps)


@kernel
def reweight(
    x: np.ndarray,
    taps: Taps,
    norm: Norm,
    weight: np.ndarray,
    field: np.ndarray,
    step: tuple[float, float],
    begin: int,
    end: int,
) -> None:
    """field <- the curvatures of the quadratic that majorises the norm at x. `step`: tau, floor."""
    kind, ends, _ = norm
    floor = f32(step[1] ** 2)
    work = _scratch()
    for block in range(begin, end):
        _gather(work, np.int64(POINT), x, block, taps)
        _load_radius(work, weight, block, step[0])
        for group in range(len(ends) - 1):
            sum_squares(work, ends[group], ends[group + 1])
            for k in range(ends[group], ends[group + 1]):
                for i in range(BLOCK):
                    size = f32(0.5) if kind == SQUARED else np.sqrt(work[SPARE + i] + floor)
                    field[block, k, i] = work[RADIUS + i] / size


@kernel
def weighted_normal(
    x: np.ndarray, taps: Taps, field: np.ndarray, out: np.ndarray, begin: int, end: int
) -> None:
    """out += L'(field * Lx)."""
    work = _scratch()
    for block in range(begin, end):
        _gather(work, np.int64(DUAL), x, block, taps)
        for k in range(field.shape[1]):
            dual = row(DUAL, k)
            for i in range(BLOCK):
                work[dual + u64(i)] *= field[block, k, i]
        _scatter(work, out, block, taps)


@kernel
def copy_sites(source: np.ndarray, at: int, target: np.ndarray, to: int, count: int) -> None:
    """Copy every component of so many sites from one field to another."""
    count = min(count, len(source) * BLOCK - at, len(target) * BLOCK - to)
    while count > 0:
        (block, here), (other, there) = divmod(at, BLOCK), divmod(to, BLOCK)
        run = min(BLOCK - here, BLOCK - there, count)
        for k in range(source.shape[1]):
            for i in range(run):
                target[other, k, u64(there + i)] = source[block, k, u64(here + i)]
        at, to, count = at + run, to + run, count - run


# Steps that carry an image between the solve grid and its copy with a halo, row by row.
#
# Both are seen as 3-D. `corner` is where the grid starts inside the halo.

Corner = tuple[int, int, int]


@inlined
def _start(shape: Corner, wide: Corner, corner: Corner, line: int) -> int:
    plane, y = divmod(line, shape[1])
    return u64(((plane + corner[0]) * wide[1] + y + corner[1]) * wide[2] + corner[2])  # type: ignore[return-value]


@inlined
def _moved(
    new: np.ndarray,
    at: int,
    old: np.ndarray,
    old_at: int,
    shape: Corner,
    field: np.ndarray,
    line: int,
) -> tuple[np.float32, np.float32, np.float32]:
    change = total = square = f32(0)
    plane, y = divmod(line, shape[1])
    if field[0, 0] <= plane < field[0, 1] and field[1, 0] <= y < field[1, 1]:
        for i in range(u64(field[2, 0]), u64(field[2, 1])):
            value = new[at + i]
            change += (value - old[old_at + i]) * (value - old[old_at + i])
            total += value
            square += value * value
    return change, total, square


@kernel
def load(
    x: np.ndarray,
    haloed: np.ndarray,
    layout: tuple[Corner, Corner, Corner],
    field: np.ndarray,
    begin: int,
    end: int,
) -> tuple[float, float, float]:
    """haloed <- x. Returns, over the `field`, the squared change and x's sum and sum of squares."""
    shape, wide, corner = layout
    changes = sums = squares = 0.0
    for line in range(begin, end):
        source, target = u64(line * shape[2]), _start(shape, wide, corner, line)
        change, total, square = _moved(x, source, haloed, target, shape, field, line)
        changes, sums, squares = changes + change, sums + total, squares + square
        for i in range(u64(shape[2])):
            haloed[target + i] = x[source + i]
    return changes, sums, squares


@kernel
def bound_step(
    state: np.ndarray,
    x: np.ndarray,
    layout: tuple[Corner, Corner, Corner],
    summed: np.ndarray,
    step: tuple[float, ...],
    begin: int,
    end: int,
) -> tuple[float, float, float]:
    """ADMM's split z = x, and its right-hand side: summed <- a * summed + b * (z - dual).

    `x` and `summed` have a halo. `step` holds the relaxation, the dual's rescaling, the two bounds,
    a and b, and perhaps a 1 to take x off `z - dual`. Returns the squared norms of x - z, of z and
    of the dual. `state` may be of `halves`.
    """
    shape, wide, corner = layout
    relaxation, rescale, lower, upper = f32(step[0]), f32(step[1]), f32(step[2]), f32(step[3])
    rough, bound = f32(step[4]), f32(step[5])
    less = f32(step[-1] * (len(step) > 6))
    gaps = sizes = duals = f64(0)
    for line in range(begin, end):
        here, there = u64(line * shape[2]), _start(shape, wide, corner, line)
        gap = size = pull = f32(0)
        for i in range(u64(shape[2])):
            point = loaded(state[here + i]) + relaxation * x[there + i]
            z = min(max(point, lower), upper)
            gap += (x[there + i] - z) * (x[there + i] - z)
            size += z * z
            pull += (point - z) * (point - z)
            kept, target = relax(point, z, relaxation, rescale)
            state[here + i] = stored(kept, state)
            summed[there + i] = rough * summed[there + i] + bound * (target - less * x[there + i])
        gaps, sizes, duals = gaps + f64(gap), sizes + f64(size), duals + f64(pull)
    return gaps, sizes, duals


@kernel
def denoised(
    noisy: np.ndarray,
    summed: np.ndarray,
    layout: tuple[Corner, Corner, Corner],
    haloed: np.ndarray,
    step: tuple[float, float, float, float],
    begin: int,
    end: int,
) -> None:
    """haloed <- clip(noisy - size * summed); then summed *= keep. `step`: size, bounds, keep."""
    shape, wide, corner = layout
    size, lower, upper, keep = f32(step[0]), f32(step[1]), f32(step[2]), f32(step[3])
    for line in range(begin, end):
        here, there = u64(line * shape[2]), _start(shape, wide, corner, line)
        for i in range(u64(shape[2])):
            haloed[there + i] = min(max(noisy[here + i] - size * summed[there + i], lower), upper)
            summed[there + i] *= keep


@kernel
def movement(
    new: np.ndarray, old: np.ndarray, shape: Corner, field: np.ndarray, begin: int, end: int
) -> tuple[float, float, float]:
    """What `load` returns, for two images without a halo."""
    changes = sums = squares = 0.0
    for line in range(begin, end):
        change, total, square = _moved(
            new, u64(line * shape[2]), old, u64(line * shape[2]), shape, field, line
        )
        changes, sums, squares = changes + change, sums + total, squares + square
    return changes, sums, squares
