"""Tell a measured PSF's background and noise from its faint light, and remove them."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from .width import around, brightest_neighbour, find_peak, width_at

# A tail of the PSF falls by half or more from the inner band to the outer; a background is flat.
_INNER_BAND, _OUTER_BAND = 0.55, 0.8
_FLAT = 0.3
# A band of fewer pixels gives no level and no noise.
_FEWEST_PIXELS = 12
# A background varies by less than this share of the peak, and matters if all of it is this share.
_EVEN, _NEGLIGIBLE = 0.05, 1e-3
# The darkest level is this quantile. It is a pedestal between these shares of mean and peak.
_DARKEST, _LEAST_PEDESTAL, _MOST_PEDESTAL = 0.02, 0.1, 0.5
# A computed kernel is symmetric to this share of its peak.
_ROUNDING = 1e-5
# No optics make a pixel whose neighbours all have under this share of its light.
_HOT_PIXEL = 0.12
# In standard deviations: an outlier, a hot pixel, and light that is significant by itself or, for
# a voxel that is, in its neighbourhood.
_OUTLIER, _HOT, _SIGNIFICANT, _SUPPORTED = 5, 6, 3, 2
# The noise is measured on about this many voxels.
_SAMPLED = 200_000
# In pixels: faint light is averaged ever more widely until it is significant.
_SMOOTHING_SCALES = (1, 2, 4)
# No microscope passes more than so many cycles to its PSF's FWHM. Widefield passes one.
_FINEST = 1.5
# Frequencies are dropped up to the first multiple of the noise's power, and kept from the second.
_DROPPED, _KEPT = 2, 4


def clipped_mean(values: np.ndarray) -> tuple[float, float]:
    """Mean and standard deviation without outliers. Unlike the median, it suits sparse counts."""
    for _ in range(3):
        kept = values[np.abs(values - values.mean()) <= _OUTLIER * values.std()]
        values = kept if kept.size else values  # The variance of tiny values is rounded to 0.
    return float(values.mean()), float(values.std())


def find_background(psf: np.ndarray, peak: tuple[int, ...]) -> float:
    """The flat level on which the PSF sits, or 0 if its surround is the PSF's own light.

    It is read at the rim of the focal plane, the one place that a widefield PSF's haze leaves dark.
    """
    plane = psf[peak[:-2]]
    distance = _distance(plane.shape, peak[-2:])
    outer = plane[distance > _OUTER_BAND]
    inner = plane[(distance > _INNER_BAND) & (distance <= _OUTER_BAND)]
    if min(outer.size, inner.size) < _FEWEST_PIXELS:
        return 0.0
    level, noise = clipped_mean(outer)
    fall = clipped_mean(inner)[0] - level
    height = psf[peak] - level
    # The last test spares kernels that are broad or flat by design, such as a box.
    flat = fall < _FLAT * abs(level) and max(abs(fall), noise / 2) < _EVEN * height
    return level if flat and abs(level) * psf.size > _NEGLIGIBLE * height else 0.0


def find_pedestal(psf: np.ndarray, peak: tuple[int, ...]) -> float:
    """The darkest level of a measured PSF that has no flat rim, if it holds much light; else 0."""
    level = float(np.quantile(psf, _DARKEST))
    if level < _LEAST_PEDESTAL * psf.mean() or level > _MOST_PEDESTAL * psf[peak]:
        return 0.0
    # Only a computed kernel is exactly symmetric, and its floor is then meant.
    reach = [min(index, size - 1 - index) for index, size in zip(peak, psf.shape, strict=True)]
    parts = psf, psf[around(peak, reach)]
    tolerance = _ROUNDING * psf[peak]
    computed = any(np.abs(part - part[..., ::-1, ::-1]).max() < tolerance for part in parts)
    return 0.0 if computed else level


def without_hot_pixels(light: np.ndarray) -> np.ndarray:
    """Replace pixels that tower over all their neighbours in the plane. The background is 0."""
    neighbour = brightest_neighbour(light)
    noise = clipped_mean(light.ravel()[:: max(light.size // _SAMPLED, 1) | 1])[1]
    hot = (light > _HOT * noise) & (neighbour < np.maximum(_HOT_PIXEL * light, 0))
    return np.where(hot, neighbour, light)


def without_noise(
    psf: np.ndarray, peak: tuple[int, ...], known: np.ndarray | None = None
) -> np.ndarray:
    """Keep the light that stands out from zero-mean noise and is joined to the peak.

    Clipping at zero would turn the noise into a pedestal that can outweigh the PSF, and one
    threshold would cut off the haze. So bright voxels stay as they are, and fainter ones are
    averaged within their plane, ever more widely, until they are significant. `known` marks the
    voxels that were measured, if not all were.
    """
    known = np.ones(psf.shape, bool) if known is None else known
    focal = peak[:-2]
    rim = _rim(peak, known[focal])
    noise = np.zeros((*psf.shape[:-2], 1, 1))
    if rim.sum() >= _FEWEST_PIXELS:
        # Planes with more background are noisier. Differences leave their smooth haze out.
        steps = np.diff(psf, axis=-1, append=psf[..., -1:]) / np.sqrt(2)
        for plane in np.ndindex(psf.shape[:-2]):
            noise[plane] = clipped_mean(steps[plane][rim])[1]
        noise = np.maximum(noise, clipped_mean(psf[focal][rim])[1])

    def smooth(values: np.ndarray, scale: float) -> np.ndarray:
        return ndimage.gaussian_filter(values.astype(np.float32), scale, axes=(-2, -1))

    kept = np.where((psf > _SIGNIFICANT * noise) & (smooth(psf, 1) > _SUPPORTED * noise), psf, 0)
    kept[peak] = psf[peak]
    for scale in _SMOOTHING_SCALES if noise.any() else ():
        faint = kept == 0
        share = np.maximum(smooth(faint, scale), 1e-3)
        average = smooth(psf * faint, scale) / share
        # Real backgrounds are uneven, so averaging may gain less than it would on white noise.
        uneven = clipped_mean(average[focal][rim])[1]
        spread = np.maximum(noise / (2 * np.sqrt(np.pi) * scale), uneven)
        kept = np.where(faint & (average * np.sqrt(share) > _SIGNIFICANT * spread), average, kept)
    labels, _ = ndimage.label(kept > 0, np.ones((3,) * psf.ndim))
    return np.where(labels == labels[peak], kept, 0)


def without_grain(psf: np.ndarray) -> np.ndarray:
    """Without the frequencies that hold only noise. The others stay whole, so nothing widens.

    Shot noise in a finely sampled core raises its highest voxel, and makes the PSF read as narrow.
    """
    smooth = ndimage.gaussian_filter(psf, 1, axes=(-2, -1))
    widths = width_at(smooth, find_peak(smooth))
    axes = np.ogrid[tuple(map(slice, psf.shape))]
    cycles = sum((k * w / (2 * n)) ** 2 for k, w, n in zip(axes, widths, psf.shape, strict=True))
    beyond = np.asarray(cycles) > _FINEST**2
    if beyond.mean() < 0.5:  # Coarse voxels leave too few frequencies to the noise alone.
        return psf
    spectrum = fft.dctn(psf)
    power = ndimage.uniform_filter(spectrum**2, 5)
    # Interpolation has damped the noise of the highest frequencies, so the median would be too low.
    noise = np.quantile(power[beyond], 0.9) + 1e-300
    grainless = fft.idctn(spectrum * np.interp(power / noise, (_DROPPED, _KEPT), (0, 1)))
    return np.where(psf > 0, np.maximum(grainless, 0), 0) if grainless.max() > 0 else psf


def _rim(peak: tuple[int, ...], known: np.ndarray) -> np.ndarray:
    """The outermost of a plane's known pixels."""
    distance = _distance(known.shape, peak[-2:])
    return known & (distance >= np.quantile(distance[known], _OUTER_BAND**2))


def _distance(shape: tuple[int, ...], peak: tuple[int, ...]) -> np.ndarray:
    """Distance from the peak, in square rings: 1 at the farther edge of each axis."""
    y, x = (
        np.abs(np.arange(size) - index) / max(index, size - 1 - index, 1)
        for size, index in zip(shape, peak, strict=True)
    )
    return np.maximum.outer(y, x)
