"""Signs that an image was processed before it came here, and what they mean for its noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .._solve.pixels import percent
from .._solve.psf import focal_plane
from .._solve.start import fill_holes
from .._spec.result import Noise, Notice, Tuning, assumed, doubtful
from .._spec.settings import Camera, Settings
from .noise import Seen, fit_line, measure_patches

# From this many times the fine-scale variance on the noise counts as coloured, and in full at this
# share more. White noise in a field that is brightest in its middle reaches about 1.7.
_COLOURED, _FADING = 2.2, 0.4
# Beyond this factor, or with a signal so many times the finest noise, which no count of photons
# gives, the finest scale holds no noise of its own, and its line means nothing.
_BAND_LIMITED, _NOISELESS = 200, 500
# Noise that ends at the PSF's cut-off is about this many times as strong where tau acts. Tuned.
_RISE = 1.6
# A background was clipped if this share of the pixels has the lowest value, a tenth as many lie
# within one noise above it, and the noise there is that of at least so many photons or levels.
_LEAST_PILE, _LEAST_BESIDE, _CLIPPED_PHOTONS, _CLIPPED_LEVELS = 0.05, 0.1, 2, 3
_PATCHES, _FEWEST_PATCHES = 3000, 8
# White noise has no more than this many times the finest scale's power at the next one.
_WHITE = 1.4

_TOO_SHARP = doubtful(
    "psf-too-wide",
    "The image has finer detail than its PSF lets through, so the result may ring. Check the PSF's "
    "width and the voxel size, and that the image was not sharpened before.",
)


def with_true_noise(
    tuning: Tuning, seen: Seen, psf: np.ndarray | None, settings: Settings
) -> Tuning:
    """Smoothing hides noise from the finest scale, where it is measured. This raises it again."""
    noise, stated = tuning.noise, isinstance(settings.noise, Camera)
    plain = settings.noise == "gaussian" and not isinstance(settings.tau, str)
    if psf is None or settings.zoom > 1 or stated or plain or not noise.sigma:
        return tuning
    spectrum = measure_spectrum(seen, psf)
    if spectrum is None:
        return tuning
    empty = spectrum.finest < (tuning.brightness / _NOISELESS) ** 2
    variance = spectrum.unexplained
    if empty:
        variance = _RISE * max(variance, spectrum.at_cut_off)
    factor = variance / max(noise.sigma**2, spectrum.finest)
    if factor < _COLOURED:
        return tuning
    if not empty and spectrum.falling < _WHITE:
        return replace(tuning, notices=(*tuning.notices, _TOO_SHARP))
    # It fades in, so that a small change of the image gives a small change of the noise.
    factor **= min(factor / _COLOURED - 1, _FADING) / _FADING
    sigma, camera = noise.sigma * math.sqrt(factor), noise.camera
    if not empty and factor < _BAND_LIMITED:
        if camera is not None:  # Both `zero` and the offset stay.
            camera = Camera(
                camera.gain * factor, camera.offset, camera.read_noise / math.sqrt(factor)
            )
        notice = assumed(
            "correlated-noise",
            "The noise is correlated, as from a slow detector or interpolation, and is taken to "
            f"be {math.sqrt(factor):.2g} times as strong as it looks from one pixel to the next.",
        )
        return replace(
            tuning,
            noise=replace(noise, sigma=sigma, camera=camera, colour=factor),
            notices=(*tuning.notices, notice),
        )
    notice = doubtful(
        "correlated-noise",
        "The image has next to no noise at the finest scale, as after a SIM or Airyscan "
        "reconstruction or a filter, so the automatic tau is a rough guess. Restore the raw data "
        "if you have them, or set tau by eye.",
    )
    notices = (notice,) if isinstance(settings.tau, str) else ()
    if settings.noise == "poisson":
        return replace(tuning, notices=(*tuning.notices, *notices))
    return replace(
        tuning,
        noise=Noise(sigma, None, noise.saturation, colour=factor),
        notices=(*tuning.notices, *notices),
    )


def clipped_background(seen: Seen, values: np.ndarray) -> Notice | None:
    """A counting detector has many zeros too, but its noise vanishes with its light."""
    lowest = values.min()
    pile = float(np.mean(values == lowest))
    if not _LEAST_PILE < pile < 1:
        return None
    patches = measure_patches(
        [(pixels, known & (pixels > lowest)) for pixels, known in seen], _PATCHES
    )
    patches = patches[patches.variance > 0]
    if len(patches) < _FEWEST_PATCHES:
        return None
    line, step = fit_line(patches), float(np.diff(np.unique(values)).min())
    if line is not None and line.convincing:
        variance = line.gain * (lowest - line.zero - 2 * line.zero_error)
        least = max(_CLIPPED_PHOTONS * line.gain**2, step**2)
    else:
        variance, least = float(np.median(patches.variance)), (_CLIPPED_LEVELS * step) ** 2
    if variance < least:
        return None
    if np.mean((values > lowest) & (values <= lowest + math.sqrt(variance))) < _LEAST_BESIDE * pile:
        return None
    return doubtful(
        "clipped-background",
        f"{percent(pile)} of the pixels are clipped at {lowest:g}, as when a background is "
        "subtracted or a detector's black level is too low. Faint structure and half of the noise "
        "there are lost, so the result can be grainy. Restore the image as it was recorded.",
    )


# Power in an image that cannot have come through its PSF.
#
# A specimen's power does not grow with frequency. So wherever the image's power falls more slowly
# than the PSF's, the rest is noise, or the PSF is too wide. A fine-scale estimate sees neither.

# Rings of frequency, in cycles per pixel, each of which needs so many frequencies.
_EDGES, _FEWEST_FREQUENCIES = np.arange(0.02, 0.52, 0.02), 60
# The specimen's power is read from so many rings together, which bridges a sphere's zeros, and
# may still be this many times as much further out.
_SPAN, _MARGIN = 3, 3.0
# Only where the PSF passes less than this share of the power can the rest be told from it.
_WEAK = 0.05
# A PSF that is 25% too wide has the true one's transfer to this power.
_TOO_WIDE = 1.25**2
# Between these shares of the power, the PSF cuts off.
_CUT_OFF = (0.002, 0.02)
# Where a fine scale and the finest begin.
_FINE, _FINEST = 0.38, 0.5
# So many planes of this size are enough, if so much of each is observed.
_PLANES, _SIDE, _LEAST_SIDE, _LEAST_OBSERVED = 8, 256, 32, 0.9


def _unexplained(power: np.ndarray, passed: np.ndarray, radius: np.ndarray) -> float:
    """The most in any ring, or zero. `passed` is the PSF's power, with a peak of 1."""
    ring = np.searchsorted(_EDGES, radius.ravel())
    counts = np.bincount(ring, minlength=len(_EDGES))[1 : len(_EDGES)]
    seen, through = (
        np.bincount(ring, one.ravel(), len(_EDGES))[1 : len(_EDGES)] for one in (power, passed)
    )
    together = [np.convolve(one, np.ones(_SPAN), "valid") for one in (seen, through, counts)]
    specimen = np.where(
        together[2] >= _FEWEST_FREQUENCIES, together[0] / (together[1] + 1e-30), np.inf
    )
    most = 0.0
    for number in range(_SPAN, len(counts)):
        if counts[number] < _FEWEST_FREQUENCIES or through[number] > _WEAK * counts[number]:
            continue
        signal = specimen[: number - _SPAN + 1].min() * through[number] / counts[number]
        # Noise fills a ring, where an edge or a grating stays in a part of it.
        values = power.ravel()[ring == number + 1]
        level = min(float(values.mean()), float(np.median(values)) / math.log(2))
        if level > _MARGIN * signal:
            most = max(most, level - signal)
    return most


class Spectrum(NamedTuple):
    """Each power is given as the variance of white noise that has as much."""

    unexplained: float
    """Even by a PSF that is a good deal narrower."""
    at_cut_off: float
    finest: float
    falling: float
    """How many times as much there is at a scale that is not quite so fine."""


def measure_spectrum(
    seen: Sequence[tuple[np.ndarray, np.ndarray]], psf: np.ndarray
) -> Spectrum | None:
    """From a few planes of the crops that have the first one's size."""
    shape = seen[0][0].shape[-2:]
    if min(shape) < _LEAST_SIDE:
        return None
    starts = [max(size - _SIDE, 0) // 2 for size in shape]
    window: Any = (..., *(slice(start, start + _SIDE) for start in starts))
    pairs = [
        pair
        for crop in seen
        if crop[0].shape[-2:] == shape
        for pair in zip(*(a[window].reshape(-1, *a[window].shape[-2:]) for a in crop), strict=True)
    ]
    planes = [
        fill_holes(np.where(known, pixels, 0).astype(float), known)
        for pixels, known in pairs[:: -(-len(pairs) // _PLANES)]
        if known.mean() > _LEAST_OBSERVED
    ]
    if not planes:
        return None
    shape = planes[0].shape
    taper = np.outer(*(np.hanning(size + 2)[1:-1] for size in shape))
    spectra = (fft.rfft2((one - np.average(one, weights=taper)) * taper) for one in planes)
    power = np.mean([abs(spectrum) ** 2 for spectrum in spectra], axis=0) / np.sum(taper**2)
    # The sharpest plane of the PSF bounds what any plane of the specimen gives.
    focal = focal_plane(psf)
    frequencies = fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])
    down, across = (
        np.exp(-2j * np.pi * np.outer(f, np.arange(size)))
        for f, size in zip(frequencies, focal.shape, strict=True)
    )
    passed = abs(np.einsum("ky,yl->kl", down, np.einsum("yx,lx->yl", focal, across))) ** 2
    passed /= passed.max()
    radius = np.hypot(frequencies[0][:, None], frequencies[1])
    last = (passed > _CUT_OFF[0]) & (passed < _CUT_OFF[1]) & (radius < _FINEST)
    at_cut_off = float(np.median(power[last])) if last.any() else 0.0
    unexplained = _unexplained(power, passed ** (1 / _TOO_WIDE), radius)
    finest = float(np.mean(power[radius > _FINEST])) + 1e-300
    fine = float(np.mean(power[(radius > _FINE) & (radius <= _FINEST)]))
    return Spectrum(unexplained, at_cut_off, finest, fine / finest)
