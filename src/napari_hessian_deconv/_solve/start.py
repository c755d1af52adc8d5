"""First guesses on the solve grid, for the voxels that were observed and those that were not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._core.arrays import Array, like, namespace, on_cpu, on_host
from .._core.cpu import pointwise
from .._core.operators.haze import Haze, Unfolding
from .._core.problem import Iterate
from .._core.solvers.admm import admm
from .._core.solvers.richardson_lucy import LightEstimate, momenta
from .._core.threads import share_flat
from .._spec.methods import CONVEX, chosen_solver
from .._spec.result import Checkpoint, Tuning
from .._spec.settings import Settings
from .objective import BoxProblem, make_problem
from .pixels import observed_pixels
from .placement import Placement, placed
from .psf import AnyPsf, Surroundings, WholePsf, as_split, binned, keeps_its_light
from .weights import local_weights

# The usual tau, times the brightness: near the middle of what suits planes and stacks.
_USUAL_TAU = {2: 0.5, 3: 0.35}
# The least noise, as a share of the brightness, that the solver's float32 error stays well below.
_LEAST_NOISE = 2e-4
# The pilot estimate takes so many ADMM iterations at that tau.
PILOT_ITERATIONS = 14


def resolved_sigma(tuning: Tuning) -> float:
    """Noiseless data still needs a yardstick that float32 can resolve."""
    return max(tuning.noise.sigma, _LEAST_NOISE * tuning.brightness)


def usual_tau(tuning: Tuning, ndim: int) -> float:
    """That of a prior whose roughness is proportional to the structure's brightness."""
    variance = resolved_sigma(tuning) ** 2 if tuning.noise.camera is None else 1.0
    return _USUAL_TAU[ndim] * variance / tuning.brightness


def pilot_iterations(settings: Settings) -> int:
    """A quick run takes the first guess for its pilot."""
    return 0 if settings.effort == "quick" else PILOT_ITERATIONS


def first_steps(problem: BoxProblem) -> int:
    """How many steps on the whole grid `begun` takes."""
    steps = _lucy_steps(problem, hazy=as_split(problem.psf).haze is not None)
    return sum(steps) + problem.tuning.adaptive * pilot_iterations(problem.settings)


def _lucy_steps(problem: BoxProblem, hazy: bool) -> Steps:
    settings, adaptive, stack = problem.settings, problem.tuning.adaptive, problem.grid.is_stack
    wanted = adaptive or (stack and not problem.data_term.is_complete)
    if not wanted or chosen_solver(settings) not in CONVEX or problem.blur.is_identity:
        return Steps(0)
    steps = PLANE if adaptive else PLAIN
    if adaptive and stack:
        steps = AFTER_OVERVIEW if hazy else STACK
    if settings.effort == "quick" and (most := settings.max_iter):
        return Steps(min(steps.first, 4 * most), min(steps.boosted, 2 * most))
    return steps


def as_pilot(problem: BoxProblem) -> BoxProblem:
    usual = replace(
        problem.settings,
        regularizer="hessian",
        p=2,
        solver="admm",
        differences="wrap",
        bounds="auto",
    )
    tau = usual_tau(problem.tuning, len(problem.grid.shape))
    return problem.changed(usual, replace(problem.tuning, tau=tau))


def begun(
    problem: BoxProblem,
    checkpoint: Checkpoint,
    stepped: Checkpoint | None = None,
    placement: Placement | None = None,
) -> tuple[BoxProblem, Iterate]:
    """The problem with the parts that need an estimate of the result, and where to start it.

    The weights come from a pilot estimate: a short run of the Hessian prior at the usual tau, which
    is itself weighted by the first guess. So they depend on neither tau, regularizer nor solver.
    `stepped` takes the place of the `checkpoint` after each step on the whole grid.
    """
    problem, coarse = with_outside_light(problem, checkpoint)
    if placement is not None:
        problem = placed(problem, placement)
    checkpoint = stepped or checkpoint
    x = first_guess(problem, coarse, checkpoint)
    del coarse
    settings, tuning = problem.settings, problem.tuning
    if not tuning.adaptive:
        return problem, Iterate(x, math.inf)
    pilot, splits = as_pilot(problem), None
    if count := pilot_iterations(settings):
        steps = admm(pilot.weighted(local_weights(pilot, x)), x)
        del x
        for _ in range(count):
            step = next(steps)
            checkpoint()
        del steps
        x, splits = namespace(step.x).clip(step.x, *pilot.bounds), step.memory
        splits.problem = pilot  # This frees the first weights.
        del step
    pilot = pilot.weighted(local_weights(pilot, x))
    if splits is not None:
        splits.problem = pilot
    carried = splits if chosen_solver(settings) == "admm" else None
    return pilot.changed(settings, tuning), Iterate(x, math.inf, memory=carried)


def first_guess(problem: BoxProblem, coarse: Array | None, checkpoint: Checkpoint) -> Array:
    """A first estimate of the result, from the `coarse` light if that is known.

    A widefield stack is mostly light from other planes, and the image itself is so poor a guess
    that solvers need dozens of iterations to get as far as Richardson-Lucy does in a few.
    """
    data, field = problem.data, problem.grid.field
    if chosen_solver(problem.settings) == "richardson-lucy":  # It starts from a flat image.
        return 0 * data.y
    if any(steps := _lucy_steps(problem, hazy=coarse is not None)):
        x = first_light(problem, checkpoint, steps, coarse)
        x += problem.data.dark
    else:
        filled = fill_holes(on_host(data.y[field]), on_host(data.observed[field]))
        x = like(extend(problem, filled), data.y)
    raise_clipped(problem, x)
    return x


def fill_holes(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Fill the unknown voxels from averages over ever larger blocks."""
    if known.all() or not known.any():
        return values
    pairs = [(0, size % 2) for size in values.shape]
    sums, counts = np.pad(values * known, pairs), np.pad(known.astype(np.float32), pairs)
    for axis in range(values.ndim):
        starts = np.arange(0, sums.shape[axis], 2)
        sums, counts = np.add.reduceat(sums, starts, axis), np.add.reduceat(counts, starts, axis)
    coarse = fill_holes(sums / np.maximum(counts, 1), counts > 0)
    for axis in range(values.ndim):
        coarse = coarse.repeat(2, axis)
    smooth = ndimage.uniform_filter(coarse[tuple(map(slice, values.shape))], 3, mode="nearest")
    return np.where(known, values, smooth)


def extend(problem: BoxProblem, inside: np.ndarray) -> np.ndarray:
    """Continue an image of the field over the margin, fading from each edge into its opposite."""
    grid = problem.grid
    x = np.zeros(grid.shape, np.float32)
    x[grid.field] = inside
    for axis, (part, size) in enumerate(zip(grid.field, grid.shape, strict=True)):
        planes, margin = np.moveaxis(x, axis, 0), size - (part.stop - part.start)
        for step in range(margin):
            share = np.float32((step + 1) / (margin + 1))
            if problem.settings.differences == "neumann":
                share = np.float32(part.stop + step >= size)
            blend = (1 - share) * planes[part.stop - 1] + share * planes[part.start]
            planes[(part.stop + step) % size] = blend
    return x


# A first estimate of where an image's light comes from, by a few Richardson-Lucy steps.
#
# It depends on neither tau, the regularizer nor the solver, and its steps are a fixed sequence, so
# that tiles and previews get nearly the same weights from it as the whole image.


class Steps(NamedTuple):
    """How many plain steps are made, then boosted ones, then plain ones again."""

    first: int
    boosted: int = 0
    last: int = 0


# The constants here were chosen on the tuning cases of benchmarks/acquisitions.
PLAIN = Steps(8)
"""For an image whose weights need no more than a slightly sharper copy of it."""
PLANE = Steps(4)
STACK = Steps(20)
"""A stack's light must be moved between planes first, or the weights would hold it where it is."""
OVERVIEW = Steps(9, 8, 13)
"""For coarse pixels, on which steps are cheap. The last undo the boost's ringing."""
AFTER_OVERVIEW = Steps(2, 6)

# The boost's floor starts at this many times the blur's RMS strength, and grows with each step,
# because the steps gain by themselves as the estimate sharpens.
_FIRST_FLOOR, _FLOOR_GROWTH = 2.0, 1.15
# The boost rings at the field's edge, so voxels that are seen less than this take damped steps.
_BOOSTED_COVERAGE = 0.6


def first_light(
    problem: BoxProblem, checkpoint: Checkpoint, steps: Steps, start: Array | None = None
) -> Array:
    """The light above the dark level, on the solve grid.

    A plain step passes each frequency by the square of the blur's strength there. A boosted one
    divides by that strength, like the unmatched back projector of Guo et al. (2020).
    """
    estimate, momentum = LightEstimate(problem, start), momenta()

    def plain(count: int) -> None:
        for _ in range(count):
            estimate.step(next(momentum))
            checkpoint()

    plain(steps.first)
    if steps.boosted:
        power = estimate.blur.power()
        floor = _FIRST_FLOOR * math.sqrt(float(namespace(power).mean(power)))
        strength = power**0.5
        del power
        for count in range(steps.boosted):
            boost = partial(_boost, strength, floor * _FLOOR_GROWTH**count)
            estimate.step(next(momentum), boost, _BOOSTED_COVERAGE)
            checkpoint()
    plain(steps.last)
    return estimate.light


def _boost(strength: Array, floor: float, spectrum: Array) -> None:
    if on_cpu(spectrum):
        share_flat(pointwise.boost, spectrum, strength, floor)
    else:
        spectrum *= (1 + floor) / (strength + floor)


# An overview of a box and the frame around it, restored on the haze's coarse pixels.
#
# The box starts from the overview, and the light that it shows beyond the box's solve grid is a
# known background to the box. So a tile, a preview and a crop of the tau search see the same light
# as a run of the whole frame.

# The box and its surroundings hold at most this many times its voxels, so that reading them takes
# less memory than solving the box. A small box may have this many voxels around it all the same.
_MOST_GROWTH, _FEW_VOXELS = 4, 3_000_000

Box = tuple[slice, ...]


def box_around(psf: AnyPsf, box: Sequence[slice], shape: Sequence[int]) -> Box | None:
    """The part of a frame whose haze matters to a box. None if no haze comes from outside it."""
    spans = [range(size)[part] for part, size in zip(box, shape, strict=True)]
    psf = as_split(psf)
    if psf.haze is None or list(map(len, spans)) == list(shape):
        return None
    most = max(_MOST_GROWTH * math.prod(map(len, spans)), _FEW_VOXELS)
    reach = np.array(psf.haze.shape) // 2 * (1, psf.binning, psf.binning)
    while True:
        wider = tuple(
            slice(max(span.start - more, 0), min(span.stop + more, size))
            for span, more, size in zip(spans, reach.tolist(), shape, strict=True)
        )
        if math.prod(part.stop - part.start for part in wider) <= most:
            return wider
        # Light from other planes is stronger than light from the side, so z is cut last.
        reach[1:] = reach[1:] * 0.9
        if reach[1:].max() < max(psf.shape[1:]):
            reach[0] *= 0.9


def psf_for_box(
    psf: AnyPsf,
    corner: Sequence[int],
    zoom: int = 1,
    around: tuple[Sequence[int], np.ndarray, np.ndarray | None] | None = None,
) -> AnyPsf:
    """A frame's PSF for the box at `corner`. `around` is `box_around`'s corner, pixels and mask."""
    if not as_split(psf).cores:
        return psf
    psf, seen = as_split(psf), None
    if around is not None:
        origin, pixels, mask = around
        # A clipped pixel is still the best that is known of its light.
        observed = observed_pixels(pixels, mask, None)
        offset = tuple(zoom * (at - first) for at, first in zip(corner, origin, strict=True))
        seen = Surroundings(_coarse(pixels, observed, psf.binning, zoom), offset)
    return replace(psf, surroundings=seen, corner=tuple(zoom * at for at in corner))


def _coarse(pixels: np.ndarray, observed: np.ndarray, binning: int, zoom: int) -> np.ndarray:
    """Means over squares of the result's pixels; NaN where a square has no observed pixel."""

    def sums(plane: np.ndarray) -> np.ndarray:
        for axis in (0, 1):
            plane = plane.repeat(zoom, axis)
            plane = np.add.reduceat(plane, range(0, plane.shape[axis], binning), axis, float)
        return plane

    with np.errstate(invalid="ignore"):
        planes = [
            sums(np.where(seen, plane, 0)) / sums(seen)
            for plane, seen in zip(pixels, observed, strict=True)
        ]
    return np.repeat(planes, zoom, 0)


def _coarse_psf(psf: WholePsf) -> WholePsf:
    """From the light of one coarse pixel, spread evenly over it, to the means of the others."""

    def coarse(fine: np.ndarray) -> np.ndarray:
        even = ndimage.uniform_filter(fine, psf.binning, mode="constant", axes=(1, 2))
        return binned(even, psf.binning)

    return WholePsf(coarse(psf.near), tuple(map(coarse, psf.cores)), psf.planes, psf.haze)


def _resampled(values: Array, line: Unfolding, index: np.ndarray, axis: int) -> Array:
    """A periodic axis, read at the `index` of each of a line's places and folded as the line is."""
    below, size = np.floor(index).astype(int), values.shape[axis]
    share = like((index - below).astype(np.float32).reshape(-1, *(1,) * (2 - axis)), values)
    read, above = (
        namespace(values).take(values, like(at % size, values), axis=axis)
        for at in (below, below + 1)
    )
    above -= read
    above *= share
    read += above
    del above
    return replace(line, shares=like(line.shares, values)).fold(read, axis)


def _own_surroundings(problem: BoxProblem, binning: int) -> Surroundings:
    """For a whole frame, which has nothing around it."""
    samples, units = problem.grid.samples, problem.units
    pixels, observed = (on_host(one[samples]) for one in (problem.data.y, problem.data.observed))
    means = _coarse(pixels, observed, binning, problem.settings.zoom)
    return Surroundings(units.origin + units.scale * means, (0, 0, 0))


def with_outside_light(
    problem: BoxProblem, checkpoint: Checkpoint
) -> tuple[BoxProblem, Array | None]:
    """The problem with the haze from beyond its grid, and its light as coarse pixels show it."""
    psf, grid = as_split(problem.psf), problem.grid
    if psf.haze is None:
        return problem, None
    pixels, offset = psf.surroundings or _own_surroundings(problem, psf.binning)
    tuning = replace(problem.tuning, noise=replace(problem.tuning.noise, saturation=None))
    first = psf.corner[0] - offset[0] if psf.corner else 0
    settings = Settings(device="cpu" if on_cpu(problem.data.y) else problem.settings.device)
    wide = make_problem(pixels, _coarse_psf(psf.from_plane(first)), settings, tuning)
    light = first_light(wide, checkpoint, OVERVIEW)
    light *= wide.units.scale / problem.units.scale
    haze = Haze(grid, like(psf.haze, light), psf.binning)

    def along(lines: Sequence[Unfolding], values: Array) -> Array:
        for axis, step in ((0, 1), (2, psf.binning), (1, psf.binning)):
            index = (lines[axis].places + offset[axis] - (step - 1) / 2) / step
            values = _resampled(values, lines[axis], index + wide.grid.field[axis].start, axis)
        return values

    def in_band(values: Array) -> Array:
        return haze.band_of(along(haze.lines, values)) * (
            math.prod(grid.shape) / math.prod(haze.shape)
        )

    outside = in_band(Haze(wide.grid, haze.kernel, 1)(light)) - haze.on_band(in_band(light))
    voxels = [
        Unfolding.of(part, size, size) for part, size in zip(grid.field, grid.shape, strict=True)
    ]
    lit = problem.blurred_by(replace(problem.blur, outside=(haze.band, outside)))
    return lit, along(voxels, light)


def raise_clipped(problem: BoxProblem, x: Array) -> None:
    """In place. The steps ring, and can leave a clipped region hollow. Haze may rightly do so."""
    clipped = problem.data.clipped()
    if clipped is not None and not keeps_its_light(as_split(problem.psf).near):
        x[...] = namespace(x).where(clipped & (x < problem.data.y), problem.data.y, x)
