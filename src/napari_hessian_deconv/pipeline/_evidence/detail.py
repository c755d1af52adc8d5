"""Where a result's detail stands above what noise alone would make of it.

`benchmarks/evidence.py` has the fields that the constants were chosen on, and others.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

# In widths of the PSF: detail is what lies between the first two scales, and its noise is pooled
# over the third. Along z, in planes, there is one scale for both.
_FINE, _COARSE, _POOLED, _ALONG_Z = 1.0, 3.0, 8.0, 1.0
# Each half alone must show this share of the detail, so that one half's accident does not pass.
_IN_EACH_HALF = 0.5
# Detail passes at so many deviations: in a plane, and in a stack, which has more chances to fail.
_PASS = {2: 5.0, 3: 7.5}
# Halves that are smoothed flat agree on anything. So their noise counts as at least this share of
# what the recording has at the same scale.
_LEAST_NOISE = 0.03
# A peak shows if its detail is this many times the recording's noise at the same scale.
_VISIBLE = 2.0


def detail_of(image: np.ndarray, width: float) -> np.ndarray:
    """The height above the surroundings, at the scale of a point."""
    fine, coarse = (_smoothed(image, scale * width) for scale in (_FINE, _COARSE))
    fine -= coarse
    return fine


def support(
    result: np.ndarray, halves: tuple[np.ndarray, np.ndarray], noise: np.ndarray, width: float
) -> np.ndarray:
    """The detail as a multiple of the least that passes, so that it is real from 1 on.

    The halves' difference holds no specimen, and so shows what this very restoration makes of
    noise. `noise` is the same difference before it was restored.
    """
    first, second = (detail_of(half, width) for half in halves)
    variance = _pooled((first - second) / 2, width)
    variance += max(_LEAST_NOISE**2 * float(np.square(detail_of(noise, width)).mean()), 1e-30)
    height = np.minimum(detail_of(result, width), np.minimum(first, second) / _IN_EACH_HALF)
    return np.maximum(height, 0) / (_PASS[result.ndim] * np.sqrt(variance))


def peaks_of(result: np.ndarray, noise: np.ndarray, width: float) -> np.ndarray:
    """Which voxels are local maxima that the eye would take for a spot."""
    least = _VISIBLE * np.sqrt(_pooled(detail_of(noise, width), width))
    return (result == ndimage.maximum_filter(result, 3)) & (detail_of(result, width) > least)


def grain(halves: tuple[np.ndarray, np.ndarray], noise: np.ndarray, width: float) -> float:
    """In a typical place, the result's noise over the recording's, at the scale of a point."""
    after, before = (
        _pooled(_smoothed(one, 0.6 * width) - _smoothed(one, 2 * width), width)
        for one in ((halves[0] - halves[1]) / 2, noise)
    )
    noisy = before > 1e-3 * before.mean()
    return float(np.sqrt(np.median(after[noisy] / before[noisy]))) if noisy.any() else 0.0


def _pooled(values: np.ndarray, width: float) -> np.ndarray:
    return _smoothed(np.square(values), _POOLED * width)


def _smoothed(image: np.ndarray, across: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, (_ALONG_Z, across, across)[-image.ndim :])
