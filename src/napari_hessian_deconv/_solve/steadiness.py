"""The prior along time: each place may change as much as its light and its data suggest.

It is half the sum of `d^2 / v` over places and times, where d is the second difference of the
frames' light once their drift and their overall brightness are taken out. Its variance is

    v = (g + floor)^2 / strength + the variance of d that the data show beyond their noise

with the light g and the floor of `weights`. The second part lets go of a flash, a step or a fast
vesicle. The constants were chosen on the tuning cases of `benchmarks/movies.py`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from .._core.arrays import Array, forward, inverse, like, namespace, on_host, positive
from .._core.operators.displacement import shifted_spectrum
from .._core.solvers.together import Steadiness
from .._core.threads import each
from .._spec.methods import FEWEST_FRAMES
from .objective import BoxProblem
from .psf import as_split
from .start import resolved_sigma
from .weights import bell, point_width

# At a strength of 1, a second difference is expected to be this share of the light.
_USUAL_CHANGE = 0.2
# Changes are looked for at these sizes, in widths of the PSF and in planes.
_SCALES = (1.1, 0.8), (4.0, 2.0)
# Their squares are averaged over so many times that size.
_AVERAGED = 1.6
# A change counts from so many times the variance of the noise on, and then with this factor.
_NOISE_ALONE, _LET_GO = 2.0, 30.0
# Frames that share their light need this power of their number less smoothing in space.
_RELIEF = 0.8
# A frame that is dimmer than this share of the usual one, such as a dropped one, stands alone.
_DIMMEST = 0.1
# The side of the squares whose light is compared from frame to frame.
_BLOCK = 8


@dataclass(frozen=True)
class Clip:
    """Some frames of one channel, in the order of time."""

    members: tuple[int, ...]
    times: tuple[float, ...]
    """In the movie's usual intervals."""
    drift: tuple[tuple[float, ...], ...]
    """In voxels of the image."""
    strength: float

    def among(self, numbers: Mapping[int, int]) -> Clip:
        """With only those members that have a new number."""
        kept = [n for n, old in enumerate(self.members) if old in numbers]
        members = tuple(numbers[self.members[n]] for n in kept)
        times, drift = tuple(self.times[n] for n in kept), tuple(self.drift[n] for n in kept)
        return Clip(members, times, drift, self.strength)


def _rolled(values: Array, shift: np.ndarray) -> Array:
    steps = tuple(np.rint(shift).astype(int).tolist())
    if not any(steps):
        return values
    return namespace(values).roll(values, steps, axis=tuple(range(len(steps))))


def _block_light(problem: BoxProblem, drift: np.ndarray) -> np.ndarray:
    """Means over squares and all planes, once the drift is undone; NaN where few are observed."""
    data, sums = problem.data, []
    for values in ((data.y - data.dark) * data.observed, data.observed * 1.0):
        plane = on_host(_rolled(values, -drift)).reshape(-1, *problem.grid.shape[-2:]).sum(0)
        for axis in (0, 1):
            plane = np.add.reduceat(plane, range(0, plane.shape[axis], _BLOCK), axis)
        sums.append(plane.ravel())
    return sums[0] / np.where(sums[1] > sums[1].max() / 2, sums[1], np.nan)


def _ratio(after: np.ndarray, before: np.ndarray) -> float:
    """The median over the squares, by their light, so that no local event counts as a flicker."""
    total = after + before
    if not (known := total > 0).any():
        return 1.0
    share = np.quantile(
        after[known] / total[known], 0.5, weights=total[known], method="inverted_cdf"
    )
    return float((share := np.clip(share, 0.01, 0.99)) / (1 - share))


class Changes:
    """What the data of a clip show of how it changes. `tie` makes the term for any strength."""

    def __init__(self, clip: Clip, problems: Sequence[BoxProblem]) -> None:
        own = [problems[number] for number in clip.members]
        drift = np.multiply(clip.drift, own[0].settings.zoom)
        drift -= drift[len(own) // 2]
        blocks = list(map(_block_light, own, drift))
        levels = np.array([np.nanmean(one) for one in blocks])
        kept = np.flatnonzero(levels > _DIMMEST * min(np.median(levels), levels.max() - 1e-9))
        self.members = tuple(clip.members[n] for n in kept) if len(kept) >= FEWEST_FRAMES else ()
        if not self.members:
            return
        self._problems, self._drift = [own[n] for n in kept], drift[kept]
        gains = np.cumprod([1.0, *(_ratio(blocks[b], blocks[a]) for a, b in pairwise(kept))])
        gains /= np.median(gains)
        steps = np.diff(np.take(clip.times, kept))
        before, after = 1 / steps[:-1], 1 / steps[1:]
        rows = np.stack([before, -before - after, after], axis=1)
        # As in a spline, a difference across a longer time may be larger.
        rows /= np.sqrt((steps[:-1] + steps[1:]) / 2)[:, None]
        self._gains = gains.tolist()
        self._rows = rows / np.lib.stride_tricks.sliding_window_view(gains, 3)
        self._voxels = math.prod(own[0].grid.shape)
        self._inside = self._without_seam()
        self._noise: list[Array] = []
        self._shown: list[Array] = [0.0] * len(rows)
        for scale in _SCALES:
            self._look(*scale)

    def _without_seam(self) -> Array | float:
        """1, except in the middle of a margin through which drift would join opposite edges."""
        grid, lines = self._problems[0].grid, []
        for part, size, travel in zip(
            grid.field, grid.shape, np.ptp(self._drift, axis=0), strict=True
        ):
            lines.append(line := np.ones(size, np.float32))
            if travel >= 1 and part.start:
                line[: max(part.start // 3, 1)] = 0
        return like(reduce(np.multiply.outer, lines), self._problems[0].data.y)

    def _look(self, widths: float, planes: float) -> None:
        """Add what the data, smoothed at one scale, change by beyond their noise."""
        first, shape = self._problems[0], self._problems[0].grid.shape
        width = widths * point_width(as_split(first.psf).near)
        smooth, average = (
            bell(first, first.data.y, Z=f * planes, Y=f * width, X=f * width)
            for f in (1, _AVERAGED)
        )
        kept = float(
            namespace(smooth).sum(inverse(smooth**2 + 0j, shape)[(slice(1),) * len(shape)])
        )

        def smoothed(number: int) -> tuple[Array, Array, Array]:
            """The light, the variance of one voxel, and the share of the voxels that is seen."""
            problem, drift = self._problems[number], -self._drift[number]
            data, xp = problem.data, namespace(smooth)
            seen, light = (
                inverse(shifted_spectrum(forward(one), shape, drift) * smooth, shape)
                for one in (
                    xp.astype(data.observed, xp.float32),
                    (data.y - data.dark) * data.observed,
                )
            )
            light /= (seen := xp.clip(seen, min=1e-3))
            if not data.poisson:
                return light, (resolved_sigma(problem.tuning) / problem.units.scale) ** 2, seen
            return (
                light,
                data.photon * xp.clip(light + (data.dark + data.shift), min=data.photon),
                seen,
            )

        frames = each(smoothed, len(self._problems), self._voxels)

        def look(r: int) -> Array:
            parts = list(zip(self._rows[r].tolist(), frames[r:], strict=False))
            change = sum(c * light for c, (light, _, _) in parts)
            noise = sum(c * c * variance / seen for c, (_, variance, seen) in parts)
            ratio = inverse(forward(change * change / noise) * average, shape) / kept
            variance = sum(c * c * variance for c, (_, variance, _) in parts)
            self._shown[r] += _LET_GO * variance * positive(ratio - _NOISE_ALONE)

        each(look, len(self._rows), self._voxels)
        self._noise = self._noise or [variance for _, variance, _ in frames]

    def tie(self, strength: float, weights: list[Array | float]) -> Steadiness:
        """From all problems' `weights` in space, of which it lowers those of its own members."""
        first = self._problems[0]
        # The sum of all objectives is counted in the log-likelihood's units.
        units = tuple(
            1 / one.data.photon
            if one.data.poisson
            else (one.units.scale / resolved_sigma(one.tuning)) ** 2
            for one in self._problems
        )
        usual = (_USUAL_CHANGE * first.tuning.brightness / first.units.scale) ** 2 / strength
        inside, expected = [], []
        for number, drift, gain in zip(self.members, self._drift, self._gains, strict=True):
            inside.append(_rolled(self._inside, -drift))
            expected.append(
                _rolled(usual / (gain * weights[number] + 0 * self._inside) ** 2, -drift)
            )
        ties = tuple(
            inside[r + 1] / (sum(expected[r : r + 3]) / 3 + shown)
            for r, shown in enumerate(self._shown)
        )
        for n, number in enumerate(self.members):
            firmness = ties[min(max(n - 1, 0), len(ties) - 1)] * self._noise[n]
            shared = namespace(firmness).clip((1 + 60 * firmness) ** 0.25, max=len(self.members))
            weights[number] = weights[number] * _rolled(shared**-_RELIEF, self._drift[n])
        return Steadiness(self.members, self._rows, ties, self._drift, first.data.dark, units)
