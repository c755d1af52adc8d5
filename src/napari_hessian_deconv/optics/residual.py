"""Does a restoration explain the image? If so, what it leaves over is noise, and all of that."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._spec.result import Noise

_BLOCK_SIZES = (1, 2, 4, 8, 16, 32)
# Structure with less than this share of the noise's variance is invisible. Good restorations
# leave under 1%.
_MOST_STRUCTURE = 0.02
# The residual's spread, relative to the noise, within which it is of the right size.
_SMALLEST, _LARGEST = 0.7, 1.5
# A result has taken noise in if its residual lacks this share of it between blocks of this size.
_TAKEN_IN, _OF_A_SPOT = 0.1, 4
# In photons. Where none are expected, a stray one must not count as endlessly unlikely.
_LEAST_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class Verdict:
    """The residual, and what it says in plain words."""

    residual: np.ndarray
    """Observed less predicted, in the image's units; 0 where the image is unobserved."""
    looks_like_noise: bool
    text: str


def judge_residual(
    observed: np.ndarray, predicted: np.ndarray, noise: Noise, mask: np.ndarray | None = None
) -> Verdict:
    """Compare an image with its restoration blurred again (`predicted`).

    The residual is divided by the noise expected in each pixel, and summed over blocks of several
    sizes. Noise cancels in those sums, and structure does not. Saturated and non-finite pixels, and
    those where `mask` is false, are left out.
    """
    residual, size, excess, block, taken = _measured(observed, predicted, noise, mask)
    return Verdict(residual, *_in_words(size, excess, block, taken))


def leaves_structure(
    observed: np.ndarray, predicted: np.ndarray, noise: Noise, mask: np.ndarray | None = None
) -> bool:
    return _measured(observed, predicted, noise, mask)[2] > _MOST_STRUCTURE


def _measured(
    observed: np.ndarray, predicted: np.ndarray, noise: Noise, mask: np.ndarray | None
) -> tuple[np.ndarray, float, float, int, float]:
    observed, predicted = np.asarray(observed), np.asarray(predicted)
    if observed.shape != predicted.shape or observed.ndim < 2:
        raise ValueError(
            f"The image has shape {observed.shape} and its prediction {predicted.shape}. "
            "Give two images of the same shape."
        )
    seen = np.isfinite(observed) & np.isfinite(predicted)
    if noise.saturation is not None:
        seen &= observed < noise.saturation
    if mask is not None:
        seen &= np.asarray(mask, bool)
    if not seen.any():
        raise ValueError("No pixel is observed, so there is no residual. Check the mask.")
    dtype = np.result_type(predicted, np.float32)
    predicted = np.where(seen, predicted, 0).astype(dtype, copy=False)
    residual = np.where(seen, observed, 0).astype(dtype, copy=False) - predicted
    standardised = residual / _expected_spread(predicted, noise)
    size = math.sqrt(np.square(standardised[seen]).mean(dtype=np.float64))
    return residual, size, *_structure(standardised, seen)


def _expected_spread(predicted: np.ndarray, noise: Noise) -> np.ndarray | float:
    # An image without noise is still rounded to its type's precision.
    least = max(1e-6 * float(np.abs(predicted).max()), 1e-30)
    if noise.camera is None:
        return max(noise.sigma, least)
    photons = np.maximum(predicted - noise.camera.offset, 0) / noise.camera.gain
    # Where next to no light is predicted, a single photon must not count as structure.
    variance = np.maximum(photons + noise.camera.read_noise**2, _LEAST_VARIANCE)
    return np.maximum(noise.camera.gain * np.sqrt(variance), least)


def _structure(standardised: np.ndarray, seen: np.ndarray) -> tuple[float, int, float]:
    """The variance beyond white noise's, the block size that has most, and the noise taken in.

    This is a nested analysis of variance: white noise has the same power at each block size.
    """
    sums, counts = standardised.astype(np.float64), seen.astype(np.float32)
    energies, blocks = [], []
    for _ in _BLOCK_SIZES:
        energies.append(np.sum(np.square(sums) / np.maximum(counts, 1)))
        blocks.append(np.count_nonzero(counts))
        sums, counts = _pair_up(sums), _pair_up(counts)
    energy, freedom = -np.diff(energies, append=0), -np.diff(blocks, append=0)
    # The finest scale holds little but noise, and corrects a noise model that is somewhat off.
    power = max(energy[0] / max(freedom[0], 1), _SMALLEST**2)
    excess = energy / power - freedom
    spot = _BLOCK_SIZES.index(_OF_A_SPOT)
    lacking = -excess[spot] > 2.5 * math.sqrt(2 * freedom[spot]) > 0
    taken = float(-excess[spot] / freedom[spot]) if lacking else 0.0
    excess[excess < 4 * np.sqrt(2 * freedom) + 4] = 0  # Chance could give this much.
    return float(excess.sum() / blocks[0]), _BLOCK_SIZES[excess.argmax()], taken


def _pair_up(values: np.ndarray) -> np.ndarray:
    """Sums over 2 × 2 pixels of each plane."""
    for axis in (-2, -1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], 2), axis=axis)
    return values


def _in_words(size: float, excess: float, block: int, taken: float) -> tuple[bool, str]:
    if excess > _MOST_STRUCTURE:
        return False, (
            f"Structure remains, about {block} pixels wide and {100 * math.sqrt(excess):.0f}% as "
            "strong as the noise. Try less smoothing or more iterations, and check the PSF."
        )
    if size > _LARGEST:
        return False, (
            f"Fine structure remains: the residual is {size:.1f} times as strong as the expected "
            "noise. Try less smoothing, and check the noise settings."
        )
    if size < _SMALLEST:
        return True, (
            f"The residual looks like noise, but is only {size:.2f} times as strong as expected: "
            "the result may have kept some noise. If it looks grainy, smooth more."
        )
    if taken > _TAKEN_IN:
        return True, (
            "The residual looks like noise, so nothing was smoothed away. But the result has taken "
            f"in {taken:.0%} of the noise at the scale of a spot, so its faint peaks may be false."
        )
    return True, "The residual looks like noise: the result explains the image."
