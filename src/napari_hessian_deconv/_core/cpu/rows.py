"""Steps that carry an image between the solve grid and its copy with a halo, row by row.

Both are seen as 3-D. `corner` is where the grid starts inside the halo.
"""

import numpy as np

from .common import f32, f64, inlined, kernel, u64
from .halves import loaded, stored
from .pointwise import relax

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
