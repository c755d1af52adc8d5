"""Move, resample and crop a PSF about its origin, which is at index ``shape // 2``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from .psf import check_size, reach_holding
from .width import around, find_peak, profile, width_at

# The share of the light that trimming may drop along each axis.
_NEGLIGIBLE = 2e-4
# A PSF that is trimmed to more than this share of its length makes the solve no quicker.
_WORTH_TRIMMING = 0.85
# A wrapped peak has a flank at the far end: this share of the near one, and this times the middle.
_FLANK, _ABOVE_MIDDLE = 0.2, 1.5
# An origin with this share of the peak is centred. The core is what exceeds the second share.
_CENTRED, _CORE = 0.98, 0.6
# A lesser offset is no whole voxel. One under this fraction, or this share of the FWHM, is left.
_LEAST_OFFSET, _LEAST_FRACTION, _LEAST_SHARE = 0.6, 0.15, 0.02


def wrapped_axes(psf: np.ndarray) -> tuple[int, ...]:
    """The axes along which the peak is split between the two ends, as FFT code stores it."""
    peak = find_peak(psf)
    axes = []
    for axis, index in enumerate(peak):
        line = profile(psf, peak, axis) - psf.min()
        if line.size < 4 or min(index, line.size - 1 - index) > line.size // 10:
            continue
        line = line if index < line.size / 2 else line[::-1]
        # A peak that is merely near one end has no flank at the other.
        joined = (
            line[-1] > _FLANK * min(line[0], line[1])
            and line[-1] > _ABOVE_MIDDLE * line[line.size // 2]
        )
        if joined:
            axes.append(axis)
    return tuple(axes)


def off_centre(psf: np.ndarray) -> tuple[int, ...]:
    """How many whole voxels the PSF's core lies from the origin."""
    peak, origin = find_peak(psf), tuple(size // 2 for size in psf.shape)
    if psf[origin] >= _CENTRED * psf[peak]:
        return (0,) * psf.ndim
    # The centroid of the core is steadier than a noisy peak, and also suits a ring.
    core = psf - _CORE * psf[peak]
    labels, _ = ndimage.label(core > 0, np.ones((3,) * psf.ndim))
    offsets = np.subtract(ndimage.center_of_mass(core, labels, labels[peak]), origin)
    return tuple(0 if abs(offset) < _LEAST_OFFSET else round(offset) for offset in offsets)


def fraction_off_centre(psf: np.ndarray) -> np.ndarray:
    """How far the summit lies from the origin, once `off_centre` finds no whole voxel."""
    origin, offsets = tuple(size // 2 for size in psf.shape), np.zeros(psf.ndim)
    if psf[origin] <= 0:
        return offsets
    widths, room = np.array(width_at(psf, origin)), (np.array(psf.shape) - 1) // 2
    for axis in np.flatnonzero(room):
        reach = np.minimum(widths // 4, room).astype(int)
        reach[axis] = max(reach[axis], 1)
        core = np.moveaxis(psf[around(origin, reach)], axis, 0)
        line = core.reshape(len(core), -1).sum(axis=1)
        if line.min() <= 0:
            continue
        curvature, slope, _ = np.polyfit(np.arange(line.size) - reach[axis], np.log(line), 2)
        # A flat kernel, or a ring, has no summit here.
        if abs(slope) < -2 * curvature - 1e-9:
            offsets[axis] = slope / (-2 * curvature)
    return np.where(abs(offsets) < np.maximum(_LEAST_FRACTION, _LEAST_SHARE * widths), 0, offsets)


def interpolated(psf: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Move the origin by fractions of a voxel, with cubic splines."""
    return np.maximum(ndimage.shift(psf, -offsets, mode="nearest"), 0)


def centred(psf: np.ndarray, offsets: Sequence[int]) -> np.ndarray:
    """Move the origin by `offsets`, by padding: no light is lost, and none is interpolated."""
    return np.pad(psf, [(max(-2 * offset, 0), max(2 * offset, 0)) for offset in offsets])


def resampled(psf: np.ndarray, ratios: Sequence[float]) -> np.ndarray:
    """The light that falls in each of new voxels, `ratios` times as long as the old."""
    reach = np.ceil((np.array(psf.shape) // 2 + 0.5) / ratios - 0.5)
    check_size(2 * reach + 1)
    # Shrinking first keeps the intermediate arrays small.
    for axis in np.argsort(ratios)[::-1]:
        if ratios[axis] == 1:
            continue
        size = psf.shape[axis]
        old_edges = np.arange(size + 1) - size // 2 - 0.5
        new_edges = np.arange(-reach[axis] - 0.5, reach[axis] + 1) * ratios[axis]
        light_below = CubicSpline(old_edges, np.tri(size + 1, size, -1))
        shares = np.diff(light_below(np.clip(new_edges, old_edges[0], old_edges[-1])), axis=0)
        psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
    return np.maximum(psf, 0)


def trimmed(psf: np.ndarray) -> np.ndarray:
    """Crop away a surround that holds next to no light, equally on both sides of the origin."""
    window = []
    for axis, size in enumerate(psf.shape):
        reach = reach_holding(psf, axis, 1 - _NEGLIGIBLE)
        worthwhile = 2 * reach + 1 <= _WORTH_TRIMMING * size
        window.append(
            slice(size // 2 - reach, size // 2 + reach + 1) if worthwhile else slice(None)
        )
    return psf[tuple(window)]
