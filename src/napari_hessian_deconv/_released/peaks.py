"""The tests of release 0.2.0 for isolated spots, and for peaks that are narrower than the PSF."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from .._estimate.noise import Seen
from .._solve.psf import focal_plane, keeps_its_light, lateral_width
from .._spec.result import Tuning, as_notice, assumed, doubtful

# Lengths are in widths of the PSF. A peak stands this many noises above the darkest level within
# this reach, once it is smoothed by one width.
_PEAK_NOISES, _REACH = 6, 6
# It is isolated if the light on a ring of this radius is below these shares of its height: on at
# least one of any two opposite sides, which a filament fails, and on half of the ring.
_RING_RADIUS, _RING_POINTS, _OPPOSITE_SHARE, _USUAL_SHARE = 4, 16, 0.25, 0.15
# A spot's own width follows from its curvature after smoothing by these two widths.
_SCALES = (0.6, 1.4)
_OWN_WIDTHS = np.linspace(0, 2, 21)
# So many voxels settle the matter.
_MOST_VOXELS = 1 << 20
# An image is one of spots if so many of them hold this share of its contrast. Filaments, cells and
# vesicles of mixed sizes stay below half of it.
_FEWEST_SPOTS, _LEAST_SHARE = 3, 0.3
# Spots that are narrower than this, in pixels, are points, and the regularizer does better on them.
_NARROWEST = 0.42
# Fitted to the best stops on 34 simulated fields and stacks. Spots as wide as the PSF take these
# many plain steps, by number of axes, where all else is as usual.
_STEPS, _MOST_STEPS = {2: 28, 3: 190}, 1500
# The steps go as these powers of the spots' width, strength and contrast, and of the PSF's width in
# pixels, each over its usual value.
_POWERS, _USUAL = (-3, 0.2, -0.2, 2), (1, 500, 20, 1.6)
# A measured width is noisy, and counts half against the usual one at this total strength.
_USUAL_WIDTH, _HALF_TRUSTED = 0.6, 300


class Spots(NamedTuple):
    share: float
    """Of the image's contrast that isolated spots hold."""
    number: int
    width: float
    """Their own, in widths of the PSF."""
    strength: float
    """The square of a typical one's signal-to-noise ratio."""
    pixels: float
    """Their own width in pixels."""
    contrast: float
    """The noise variance that a typical one adds, over the background's."""

    @property
    def dominate(self) -> bool:
        return self.number >= _FEWEST_SPOTS and self.share >= _LEAST_SHARE


def _curvature_ratios(windows: np.ndarray, width: float) -> np.ndarray:
    """Of square windows that are centred on peaks. It is blind to an even or sloping ground."""
    squares = np.sum((np.indices(windows.shape[1:]) - windows.shape[1] // 2) ** 2, axis=0)
    curvatures = []
    for scale in _SCALES:
        bell = np.exp(-squares / (2 * max(scale * width, 0.5) ** 2))
        hat = bell * (np.average(squares, weights=bell) - squares)
        curvatures.append(np.einsum("nyx,yx->n", windows, hat))
    return curvatures[1] / np.maximum(curvatures[0], 1e-30)


def _own_width(windows: np.ndarray, heights: np.ndarray, focal: np.ndarray, width: float) -> float:
    """That of the Gaussian which gives the PSF the spots' shape."""
    side = windows.shape[1]
    y, x = np.unravel_index(focal.argmax(), focal.shape)
    point = np.pad(focal, side // 2)[y : y + side, x : x + side]
    spots = [ndimage.gaussian_filter(point, own * width, mode="constant") for own in _OWN_WIDTHS]
    table = np.maximum.accumulate(_curvature_ratios(np.array(spots), width))
    ratios = _curvature_ratios(windows, width)
    usual = np.quantile(ratios, 0.5, weights=heights, method="inverted_cdf")
    return float(np.interp(usual, table, _OWN_WIDTHS))


def _near(places: Any, steps: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The index of the pixels at these steps from each place, stopping at the edge."""
    return tuple(
        np.clip(np.add.outer(at, step.astype(int)), 0, size - 1)
        for at, step, size in zip(places, steps, shape, strict=True)
    )


def measure_spots(seen: Seen, psf: np.ndarray, tuning: Tuning) -> Spots | None:
    """None if there is no isolated peak. A stack is judged by its brightest planes."""
    camera, focal = tuning.noise.camera, focal_plane(psf)
    assert camera is not None
    width = lateral_width(psf)
    base, reach = tuning.dark_level + tuning.background, max(round(_REACH * width), 3)
    angles = 2 * np.pi * np.arange(_RING_POINTS) / _RING_POINTS
    ring = np.rint(max(_RING_RADIUS * width, 2) * np.array([np.sin(angles), np.cos(angles)]))
    steps = np.arange(-reach, reach + 1)
    found, contrast = [], 0.0
    for pixels, known in seen[:: -(-sum(pixels.size for pixels, _ in seen) // _MOST_VOXELS)]:
        light = np.where(known, pixels, base).astype(np.float32) - np.float32(base)
        light = light.reshape(-1, *light.shape[-2:])
        planes = ndimage.gaussian_filter(light, (1 if len(light) > 1 else 0, width, width))
        smooth = planes.max(axis=0)
        contrast += float(np.sum(np.maximum(smooth - np.median(smooth), 0) ** 2, dtype=float))
        floor = ndimage.uniform_filter(ndimage.minimum_filter(smooth, len(steps)), len(steps))
        over = smooth - floor
        variance = camera.gain * np.maximum(floor + base - camera.zero, camera.gain)
        least = _PEAK_NOISES * np.sqrt(variance / (4 * math.pi * width**2))
        y, x = np.nonzero((over == ndimage.maximum_filter(over, 3)) & (over > least))

        around = over[_near((y, x), ring, over.shape)] / over[y, x, None]
        opposite = np.minimum(around, np.roll(around, _RING_POINTS // 2, axis=1))
        alone = (opposite.max(axis=1) < _OPPOSITE_SHARE) & (
            np.median(around, axis=1) < _USUAL_SHARE
        )
        z = planes[:, y, x].argmax(axis=0)[:, None, None]
        windows = light[(z, *_near((y, x), np.meshgrid(steps, steps, indexing="ij"), over.shape))]
        found.append((over[y, x][alone], variance[y, x][alone], windows[alone]))
    heights, variances, windows = map(np.concatenate, zip(*found, strict=True))
    if not heights.size:
        return None
    heights = heights.astype(float)
    own = _own_width(windows, heights, focal, width)
    share = math.pi * width**2 * (2 + own**2) * float(np.sum(heights**2)) / contrast
    height = float(np.average(heights, weights=heights**2))
    strength = (height * width) ** 2 / (float(variances.mean()) + camera.gain * height)
    return Spots(
        share,
        len(heights),
        own,
        strength,
        own * width,
        camera.gain * height / float(variances.mean()),
    )


def spot_steps(seen: Seen, psf: np.ndarray, tuning: Tuning) -> int:
    """The plain steps after which spots are as narrow as the specimen's; 0 without any."""
    # In a widefield stack the steps go into sorting the haze, and the regularizer is ahead.
    spots = None if keeps_its_light(psf) else measure_spots(seen, psf, tuning)
    if spots is None or not spots.dominate or spots.pixels < _NARROWEST:
        return 0
    total = spots.number * spots.strength
    width = (total * spots.width + _HALF_TRUSTED * _USUAL_WIDTH) / (total + _HALF_TRUSTED)
    measures = np.array([width, spots.strength, spots.contrast, lateral_width(psf)])
    steps = _STEPS[psf.ndim] * float(np.prod((measures / _USUAL) ** _POWERS))
    return min(max(round(steps), 1), _MOST_STEPS)


# Lengths are in widths of the PSF. A profile's width follows from its curvature after smoothing
# across it by these two lengths, and along it by one. It is taken in the direction that bends most.
_PROFILE_SCALES, _DIRECTIONS, _PROFILE_REACH = (0.5, 1.0), 8, 3.5
# Under a narrower PSF, in pixels, where a peak falls between two of them matters too much.
_NARROWEST_PSF = 1.1
# Up to so many peaks are measured, each curved by so many noises, and it takes at least so many.
_MOST_PEAKS, _CURVED_NOISES, _FEWEST_PEAKS = 60, 8, 5
# Their width is taken this many standard errors above its mean.
_ERRORS = 1
# As a share of the PSF's width, simulated points measure 0.93 to 1.08, and thin filaments 1.1 or
# more. Structure of a pixel or two under a PSF that is a fifth too wide measures up to 1.09.
_IMPOSSIBLE, _SUSPECT = 0.9, 1.1
# What the right PSF would get for such structure is at least this share of the rule of thumb.
_LEAST_TAU = 0.4


def _filters(width: float, reach: int) -> np.ndarray:
    """By scale and direction. They are blind to an even or sloping background."""
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    angles = np.pi * np.arange(_DIRECTIONS)[:, None, None] / _DIRECTIONS
    across, along = y * np.sin(angles) + x * np.cos(angles), y * np.cos(angles) - x * np.sin(angles)
    filters = []
    for scale in _PROFILE_SCALES:
        squares = (across / (scale * width)) ** 2
        bell = np.exp(-0.5 * (squares + (along / width) ** 2))
        bell /= bell.sum(axis=(1, 2), keepdims=True)
        mean = (bell * squares).sum(axis=(1, 2), keepdims=True)
        filters.append(bell * (mean - squares) / scale**2)
    return np.array(filters)


def _curvatures(windows: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """At both scales. Choices are made at the coarser one, as noise would sharpen the finer."""
    curvatures = np.einsum("nyx,sdyx->snd", windows, filters)
    return curvatures[:, np.arange(len(windows)), curvatures[1].argmax(axis=1)]


def _width(ratio: float) -> float:
    """Of a Gaussian profile, whose curvature goes as (width^2 + scale^2) ** -1.5."""
    ratio = max(ratio, 1.01) ** (2 / 3)
    return math.sqrt(
        max((_PROFILE_SCALES[1] ** 2 - ratio * _PROFILE_SCALES[0] ** 2) / (ratio - 1), 1e-6)
    )


def narrowest_share(seen: Seen, psf: np.ndarray, tuning: Tuning) -> float:
    """The width of the clear peaks over the PSF's; infinite if it cannot be told."""
    width, focal = lateral_width(psf), focal_plane(psf)
    # A box or a disc has no peak to compare with.
    if width < _NARROWEST_PSF or np.count_nonzero(focal == focal.max()) > 4:
        return math.inf
    reach = math.ceil(_PROFILE_REACH * width)
    steps, filters = np.arange(-reach, reach + 1), _filters(width, reach)
    windows = []
    for pixels, known in seen:
        light = np.where(known, pixels, np.nan).reshape(-1, *pixels.shape[-2:])
        smooth = ndimage.gaussian_filter(
            np.nan_to_num(light), (min(len(light) - 1, 1), width, width)
        )
        peaks = smooth == ndimage.maximum_filter(smooth, (3, reach, reach))
        z, y, x = np.nonzero(peaks[:, reach:-reach, reach:-reach])
        best = np.argsort(-smooth[z, y + reach, x + reach])[:_MOST_PEAKS, None, None]
        windows.append(light[z[best], y[best] + reach + steps[:, None], x[best] + reach + steps])
    whole = np.concatenate(windows)
    whole = whole[np.isfinite(whole).all(axis=(1, 2))]
    fine, coarse = _curvatures(whole, filters)
    camera = tuning.noise.camera
    assert camera is not None
    noise = np.sqrt(camera.gain * np.maximum(whole[:, reach, reach] - camera.zero, camera.gain))
    clear = coarse > _CURVED_NOISES * noise * np.linalg.norm(filters[1, 0])
    if np.count_nonzero(clear) < _FEWEST_PEAKS:
        return math.inf
    ratios, weights = fine[clear] / coarse[clear], (coarse / noise)[clear] ** 2
    ratio = np.average(ratios, weights=weights)
    scatter = math.sqrt(np.sum((weights * (ratios - ratio)) ** 2)) / weights.sum()
    top, left = np.unravel_index(focal.argmax(), focal.shape)
    point = np.pad(focal, reach)[None, top : top + len(steps), left : left + len(steps)]
    own = _curvatures(point, filters)[:, 0]
    return _width(ratio - _ERRORS * scatter) / _width(own[0] / own[1])


def with_tau_held(found: float, seen: Seen, psf: np.ndarray | None, tuning: Tuning) -> Tuning:
    """The tuning with the tau that was `found`, unless a PSF that is too wide lured that down.

    The search then sharpens ever more, to fit peaks that are as narrow as the PSF itself. Only true
    points are that narrow under the right PSF, so a field of those is let go. The tuning's own tau
    is the rule of thumb.
    """
    least, searched = _LEAST_TAU * tuning.tau, replace(tuning, tau=found)
    # The rule of thumb is one for fluorescence, so other images may need any tau.
    if psf is None or found >= least or tuning.noise.camera is None:
        return searched
    if (share := narrowest_share(seen, psf, tuning)) > _SUSPECT:
        return searched
    if share > _IMPOSSIBLE:
        spots = measure_spots(seen, psf, tuning)
        if spots is not None and spots.dominate:
            return searched
    notice = (assumed if share > _IMPOSSIBLE else doubtful)(
        "psf-too-wide",
        "The image's peaks are no wider than its PSF, which may be too wide, so tau was kept from "
        "falling further. Check the PSF and the voxel size. If both are right, try a smaller tau.",
    )
    others = (one for one in tuning.notices if as_notice(one).kind != notice.kind)
    return replace(tuning, tau=least, notices=(*others, notice))
