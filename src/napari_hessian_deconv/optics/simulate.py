"""Blur an image and add noise to it, as a microscope would."""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import fftconvolve

from .._solve.pixels import check_psf
from .._spec.settings import Camera
from .._spec.values import check_word

_PADDING = {"free": "symmetric", "periodic": "wrap"}
_MOST_PHOTONS = 1e15


def simulate(
    truth: np.ndarray,
    psf: np.ndarray | None,
    *,
    bsnr_db: float | None = None,
    photons: float | None = None,
    camera: Camera | None = None,
    boundary: str = "free",
    seed: int | None = 0,
) -> np.ndarray:
    """Blur the last ``psf.ndim`` axes of `truth`, and add noise. The result has the same shape.

    `bsnr_db` adds Gaussian noise, at ``10 log10(var(blurred) / sigma^2)`` decibels. `photons` adds
    photon noise, with that many expected in the brightest blurred pixel. Both keep the truth's
    units. A `camera` adds read noise and gives its own units; without `photons`, it takes the truth
    to be in photons. With a free boundary, the scene continues outside as its mirror image.
    """
    if bsnr_db is not None and (photons is not None or camera is not None):
        raise ValueError("A BSNR sets Gaussian noise. Give either that, or photons and a camera.")
    if bsnr_db is not None and not abs(bsnr_db) <= 300:
        raise ValueError(f"The BSNR is {bsnr_db!r}. Give a number of decibels, such as 20.")
    if photons is not None and not 0 < photons <= _MOST_PHOTONS:
        raise ValueError(f"photons is {photons!r}. Give a positive number, such as 100.")
    blurred = blur(truth, psf, boundary)
    rng = np.random.default_rng(seed)
    if bsnr_db is not None:
        sigma = blurred.std(dtype=np.float64) * math.pow(10, -bsnr_db / 20)
        noisy = rng.normal(blurred, sigma)
    elif photons is not None or camera is not None:
        noisy = _count_photons(blurred, photons, camera, rng)
    else:
        return blurred
    return noisy.astype(blurred.dtype)


def blur(truth: np.ndarray, psf: np.ndarray | None, boundary: str = "free") -> np.ndarray:
    """Convolve with the normalised PSF, whose origin is at ``shape // 2``; None means no blur."""
    check_word("boundary", boundary, _PADDING)
    scene = np.asarray(truth)
    if scene.dtype.kind not in "buif" or scene.ndim < 2 or not scene.size:
        raise ValueError("The truth is not an image. Give a real array with at least 2 axes.")
    if not np.isfinite(scene).all():
        raise ValueError("The truth has NaN or infinite pixels. Replace them first.")
    scene = scene.astype(np.float64 if scene.dtype == np.float64 else np.float32)
    if psf is None:
        return scene
    kernel = check_psf(psf).astype(scene.dtype)
    if kernel.ndim > scene.ndim:
        raise ValueError(
            f"The PSF has {kernel.ndim} axes but the image has {scene.ndim}. "
            "Choose a 2-D PSF, or use its focal plane."
        )
    margins = [(size - 1 - size // 2, size // 2) for size in kernel.shape]
    for frame in np.ndindex(scene.shape[: -kernel.ndim]):
        padded = np.pad(scene[frame], margins, mode=_PADDING[boundary])  # type: ignore[call-overload]
        scene[frame] = fftconvolve(padded, kernel, mode="valid")
    return scene


def _count_photons(
    blurred: np.ndarray, photons: float | None, camera: Camera | None, rng: np.random.Generator
) -> np.ndarray:
    peak = float(blurred.max())
    # The FFT leaves tiny negative values where the scene is black.
    if peak <= 0 or blurred.min() < -1e-4 * peak:
        raise ValueError(
            "Photon noise needs an image with some light and no negative values. "
            "Shift the image, or give a BSNR."
        )
    photons_per_unit = 1 if photons is None else photons / peak
    counts = rng.poisson(np.maximum(blurred, 0, dtype=np.float64) * photons_per_unit)
    if camera is None:
        return counts / photons_per_unit
    return camera.offset + camera.gain * rng.normal(counts, camera.read_noise)
