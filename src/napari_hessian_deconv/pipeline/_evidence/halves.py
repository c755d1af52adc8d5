"""Two recordings of half the exposure, with independent noise, out of one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from ..._spec.result import Noise, Tuning
from ..._spec.settings import Camera

# A difference of this order between lines leaves the noise, and next to nothing of the specimen.
_ORDER = 8
# It is cut off at so many deviations, or a few hot pixels would count as noise everywhere.
_CLIP = 5.0
# The noise is taken to be stronger than its model says if it is so by this many standard errors.
_SURE = 3.0
_BANDS = 10


def split(image: np.ndarray, noise: Noise, rng: np.random.Generator) -> np.ndarray:
    """The `d` for which `image + d` and `image - d` are independent, each with twice the variance.

    A coin is tossed for each photon, and each side's count is doubled, so that both keep the
    image's units. Read noise counts as further photons, as it does in the objective.
    """
    seen = np.isfinite(image)
    if noise.saturation is not None:
        seen &= image < noise.saturation
    if not seen.any():
        return np.zeros(image.shape, np.float32)
    values = np.where(seen, image, np.median(image[seen])).astype(np.float64)
    if (camera := noise.camera) is None:
        apart = noise.sigma * rng.standard_normal(image.shape)
    else:
        photons = np.maximum(values - camera.zero, 0) / camera.gain
        whole = np.maximum(np.rint(photons), 1)
        apart = 2.0 * rng.binomial(whole.astype(np.int64), 0.5) - whole
        apart *= camera.gain * np.sqrt(photons / whole)
    if apart.any() and min(image.shape[-2:]) > 4 * _ORDER:
        apart = _as_strong_as_the_noise(apart, values)
    return np.where(seen, apart, 0).astype(np.float32)


def _as_strong_as_the_noise(apart: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Noise that the model misses would be in both halves, and so pass for the specimen.

    A scanner's is smeared along x. It is measured between the lines, which are independent, and
    each frequency along x is raised to match.
    """
    own, made = (np.diff(one, _ORDER, axis=-2) for one in (values, apart))
    spread = ndimage.uniform_filter(np.square(made), 15, axes=(-2, -1))
    spread = np.sqrt(np.maximum(spread, 0.01 * spread.mean()))
    waves = fft.rfftfreq(values.shape[-1])
    # Lines that flicker as a whole get the first band to themselves.
    bands = np.ceil(waves * 2 * _BANDS).astype(int)
    powers = []
    for one in (own, made):
        lines = np.clip(one / spread, -_CLIP, _CLIP).reshape(-1, values.shape[-1])
        powers.append(np.bincount(bands, np.square(np.abs(fft.rfft(lines))).mean(axis=0)))
    # The difference leaves about a third of the lines' worth of independent values.
    error = np.sqrt(2 / (np.bincount(bands) * len(lines) / 3))
    ratio = powers[0] / np.maximum(powers[1], 1e-30)
    if not (ratio > 1 + _SURE * error).any():
        return apart
    gain = np.sqrt(np.maximum(ratio, 1))[bands]
    return fft.irfft(fft.rfft(apart) * gain, values.shape[-1])


def for_a_half(tuning: Tuning) -> Tuning:
    """The same prior, against data with twice the variance."""
    noise, camera = tuning.noise, tuning.noise.camera
    noise = replace(noise, sigma=noise.sigma * math.sqrt(2))
    if camera is None:  # That misfit is not divided by the variance, so tau takes its place.
        return replace(tuning, noise=noise, tau=2 * tuning.tau)
    camera = Camera(2 * camera.gain, camera.offset, camera.read_noise / math.sqrt(2))
    return replace(tuning, noise=replace(noise, camera=camera))
