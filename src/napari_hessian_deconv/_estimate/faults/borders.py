"""What registration, deskewing and stitching put where the camera never saw.

It is mostly zeros, but can be any one value: the offset, the mean, or white.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._solve.psf import lateral_width
from .limits import NoiseCurve, measure_noise

REACH = 6
"""A pixel's verdict rests on the rings of pixels up to this far from the padding."""

# Zeros that noise or a dark background made have other zeros next to them. Padding has hardly any.
_MOST_ZEROS_BESIDE = 0.15
# Beside a ragged or a small patch of zeros, the nearest and this ring differ more in length.
_FAR_RING, _STRAIGHT = 4, 1.3
# Light fades towards true darkness, but meets padding with at least this share of its level.
_ABRUPT = 0.5
# It rises towards saturation too, but meets white padding at this share of its distance from it.
_AT_ONCE, _AT_ONCE_IF_SHARP = 0.9, 0.98
# Under a PSF of less than this width in pixels, darkness is told by the first ring in the same way.
_SHARP_WIDTH = 1.0
# Under this width, structure passes for noise, which then does not show the offset.
_ALIASED_WIDTH = 0.8
# A line of this many equal pixels along the image's edge is a border too.
_LINE = 16
# No noise reaches zero from so many standard deviations above it.
_CLEAR_OF_ZERO = 5
# Smoothed data have little noise to go by, but their dim parts come nearer zero than this share of
# the median.
_DIMMEST = 0.2
# An offset is sure at so many standard errors, if no more than this share of the pixels away from
# the padding lie well below it.
_SURE_OFFSET, _MOST_BELOW = 3, 0.005
# Ripples stay within this share of a level that padding is too rare to set: this quantile.
_RIPPLE, _MOSTLY_RECORDED = 0.1, 0.7
# A ring is blended with the padding if this share of its steps to the next is of a size that only
# this share reaches in the outermost.
_DISTURBED, _RARE = 0.24, 0.08
# A cubic spline is off by over 1% in so many rings.
_RIPPLED_RINGS = 3
# A wedge lies along an edge if it covers this share of it.
_TOUCHED = 0.25
# So many values of padding are tried in a box.
_MOST_FILLS = 64
# So many planes of the sample show what the padding is.
_PLANES = 3

_Y, _X = np.mgrid[-1:2, -1:2].reshape(2, -1)
_EDGES = (np.s_[:, 0], np.s_[:, -1], np.s_[:, :, 0], np.s_[:, :, -1])


@dataclass(frozen=True)
class Padding:
    """What a channel's sample shows of it."""

    clear: bool = False
    """Whether the recording lies so far above zero, as by a camera's offset, that none is real."""
    floor: float = 0.0
    """Nothing below this was recorded; zero if that is not known."""
    fills: tuple[float, ...] = ()
    """The values other than zero that it has."""
    saturation: float = math.inf
    sharp: bool = False
    """Whether the PSF lets true darkness end as abruptly as padding that was interpolated."""

    @classmethod
    def of(
        cls,
        planes: np.ndarray,
        some: np.ndarray,
        noise: NoiseCurve,
        saturation: float | None,
        psf: np.ndarray | None,
    ) -> Padding:
        """`some` are finite values from all over the planes."""
        top = float(np.fmax.reduce(planes, None))
        top = top if saturation is None else min(top, saturation)
        few = planes[len(planes) // (2 * _PLANES) :: -(-len(planes) // _PLANES)]
        width = math.inf if psf is None else lateral_width(psf)
        sharp = width < _SHARP_WIDTH
        fills = tuple(fill for fill, _ in _filled(few, top, sharp))
        floor = 0.0 if width < _ALIASED_WIDTH else _floor(few, some, saturation)
        return cls(_clear_of_zero(some, noise), floor, fills, top, sharp)

    def may_be_in(self, pixels: np.ndarray) -> bool:
        return bool(self.fills or not pixels.all() or (self.floor and pixels.min() < self.floor))


def _clear_of_zero(values: np.ndarray, noise: NoiseCurve) -> bool:
    others = values[values != 0]
    if not others.size:
        return False
    low, middle = np.quantile(others, [0.05, 0.5])
    return bool(low > max(_CLEAR_OF_ZERO * np.sqrt(noise.variance(low)), _DIMMEST * middle))


def _floor(planes: np.ndarray, some: np.ndarray, saturation: float | None) -> float:
    """Half of the camera's offset. Splines leave ripples in the padding, and no exact zeros."""
    ripple = _RIPPLE * float(np.quantile(some, _MOSTLY_RECORDED)) if some.size else 0.0
    if ripple <= 0 or some.min() > ripple or not (near := _solid(abs(planes) < ripple)).any():
        return 0.0
    for _ in range(_FAR_RING):
        near = _grown(near)
    rest = np.where(near, np.nan, planes)
    noise = measure_noise(rest, saturation)
    if noise is None or noise.zero < max(_SURE_OFFSET * noise.zero_error, ripple):
        return 0.0
    below = np.count_nonzero(rest < 0.75 * noise.zero) / np.count_nonzero(np.isfinite(rest))
    # Padding is all but zero, where a dark part of the specimen is anything.
    low = abs(planes[planes < noise.zero / 2])
    sure = below < _MOST_BELOW and low.size and np.median(low) < _RIPPLE * noise.zero
    return noise.zero / 2 if sure else 0.0


def _solid(zeros: np.ndarray) -> np.ndarray:
    """The zeros that fill a square of three pixels, or a line along an edge."""
    solid = _grown(~_grown(~zeros))
    for edge in _EDGES:
        solid[edge] |= ndimage.grey_opening(zeros[edge], (1, _LINE), mode="constant")
    return solid


def _grown(region: np.ndarray) -> np.ndarray:
    """By one pixel within each plane."""
    tall = region.copy()
    tall[:, 1:] |= region[:, :-1]
    tall[:, :-1] |= region[:, 1:]
    grown = tall.copy()
    grown[:, :, 1:] |= tall[:, :, :-1]
    grown[:, :, :-1] |= tall[:, :, 1:]
    return grown


class _Rings:
    """The observed pixels at each distance from a region, from 1 to `REACH`."""

    def __init__(self, planes: np.ndarray, region: np.ndarray) -> None:
        self._planes, self.distance = planes, (~region).astype(np.uint8)
        for _ in range(REACH):
            region = _grown(region)
            self.distance += ~region
        self._near = np.nonzero(region & (self.distance > 0) & np.isfinite(planes))
        self._ring, self._values = self.distance[self._near], planes[self._near]

    def __getitem__(self, ring: int) -> np.ndarray:
        return self._values[self._ring == ring]

    def blended(self) -> int:
        """How many of them interpolation has mixed with the region."""
        z, y, x = (at[:, None] for at in self._near)
        _, rows, columns = self._planes.shape
        around = z, np.clip(y + _Y, 0, rows - 1), np.clip(x + _X, 0, columns - 1)
        values = self._planes[around]
        further = (self.distance[around] > self._ring[:, None]) & np.isfinite(values)
        count = further.sum(axis=1)
        steps = abs(self._values - values.sum(axis=1, where=further) / np.maximum(count, 1))
        each = [steps[(self._ring == ring) & (count > 0)] for ring in range(1, REACH + 1)]
        usual = np.concatenate(each[-2:])
        if usual.size < _LINE:
            return 0
        limit = np.quantile(usual, 1 - _RARE)
        for ring, its in enumerate(each[:-2]):
            if not its.size or np.mean(its > limit) < _DISTURBED + 0.5 / math.sqrt(its.size):
                return ring
        return REACH - 2

    def hidden(self, alike: np.ndarray, least: int = 0) -> np.ndarray:
        """The region, the tips of its wedges, which are `alike`, and what was blended with them."""
        rim = np.ones(alike.shape[1:], bool)
        rim[2:-2, 2:-2] = False
        region = alike & (self.distance <= _FAR_RING)
        if (tips := alike & rim & ~region).any():
            within_planes = np.pad(np.ones((1, 3, 3), bool), [(1, 1), (0, 0), (0, 0)])
            region = ndimage.binary_propagation(region, within_planes, region | tips)
        padded = region.any(axis=(1, 2))
        for _ in range(blended := max(self.blended(), least)):
            region = _grown(region)
        # Beyond the tip of a wedge, the blend goes on along the edge.
        for edge in _EDGES if blended else ():
            line = region[edge]
            line[padded & (line.mean(axis=1) > _TOUCHED)] = True
        return region


def _zeros(planes: np.ndarray, noise: NoiseCurve, padding: Padding) -> np.ndarray | None:
    zeros = planes < padding.floor if padding.floor else planes == 0
    if not zeros.any() or not (solid := _solid(zeros)).any():
        return None
    rings, clear = _Rings(planes, solid), padding.clear
    if padding.floor:
        # A spline that ripples within the padding does so outside it too.
        rippled = np.count_nonzero(planes[~_grown(~solid)]) > _RARE * rings[1].size
        return rings.hidden(zeros, _RIPPLED_RINGS if rippled else 0)
    first, second, last = rings[1], rings[2], rings[_FAR_RING]
    if not second.size:  # Only whole planes, or all but a sliver.
        return zeros if clear else None
    if not (clear or first.size / _STRAIGHT < last.size < first.size * _STRAIGHT):
        return None
    level = float(second.mean())
    lit = clear or level**2 > float(noise.variance(second.mean()))
    fades = last.size > 0 and level < _ABRUPT * last.mean()
    offset = clear and noise.zero > _SURE_OFFSET * noise.zero_error
    fades |= padding.sharp and not offset and first.mean() < _AT_ONCE * level
    if not lit or fades or np.mean(second == 0) > _MOST_ZEROS_BESIDE:
        return None
    return rings.hidden(zeros)


def _filled(
    planes: np.ndarray, saturation: float, sharp: bool
) -> Iterator[tuple[float, np.ndarray]]:
    """Each value other than zero that pads the planes, and where. Noise never stands still."""
    lines: dict[float, set[int]] = {}
    for edge in (planes[at] for at in _EDGES):
        still = ndimage.minimum_filter1d(edge[:, 1:] == edge[:, :-1], _LINE - 1, mode="constant")
        z, at = np.nonzero(still & (edge[:, 1:] != 0))
        for fill, plane in set(zip(edge[z, at].tolist(), z.tolist(), strict=True)):
            lines.setdefault(fill, set()).add(plane)
    for fill in sorted(lines) if len(lines) <= _MOST_FILLS else ():
        chosen = sorted(lines[fill])
        alike = planes[chosen] == fill
        rings = _Rings(planes[chosen], _solid(alike))
        first, second, last = rings[1], rings[2], rings[REACH]
        if not last.size or np.mean(second == fill) > _MOST_ZEROS_BESIDE:
            continue
        # Darkness without noise, and saturation, are approached little by little.
        if min(np.mean(last < fill), np.mean(last > fill)) < _RARE / 4:
            near, least = (first, _AT_ONCE) if sharp else (second, _ABRUPT)
            if fill >= saturation:
                near, least = first, _AT_ONCE_IF_SHARP if sharp else _AT_ONCE
            ragged = not first.size / _STRAIGHT**2 < last.size < first.size * _STRAIGHT**2
            if ragged or abs(np.median(near) - fill) < least * abs(np.median(last) - fill):
                continue
        where = np.zeros(planes.shape, bool)
        where[chosen] = rings.hidden(alike)
        yield fill, where


def find_borders(planes: np.ndarray, noise: NoiseCurve, padding: Padding) -> np.ndarray | None:
    """Where the planes were padded, or None."""
    found = [] if (zeros := _zeros(planes, noise, padding)) is None else [zeros]
    if padding.fills:
        found += [where for _, where in _filled(planes, padding.saturation, padding.sharp)]
        # A box within the padding has no edge of it to judge by.
        for fill in padding.fills:
            blank = (planes == fill).all(axis=(1, 2), keepdims=True)
            found += [np.broadcast_to(blank, planes.shape)] if blank.any() else []
    return np.logical_or.reduce(found) if found else None
