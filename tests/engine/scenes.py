"""Small generated images with their truth."""

import numpy as np
from scipy import ndimage, signal

from napari_hessian_deconv._solve.run import solve
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.engine.tuning import tune


def gaussian_psf(sigma, shape):
    psf = np.zeros(shape)
    psf[tuple(size // 2 for size in shape)] = 1
    psf = ndimage.gaussian_filter(psf, sigma, mode="constant")
    return psf / psf.sum()


def blobs(shape, seed=0, size=2.5):
    """Soft patches on a dark ground, between 0 and 1."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), size)
    return np.maximum(field, 0) / field.max()


def blurred_scene(shape=(128, 128), sigma=1.5, extent=11, seed=0):
    """A truth, its blur with light entering from outside, and the PSF."""
    psf = gaussian_psf(sigma, (extent,) * len(shape))
    wide = blobs([size + extent - 1 for size in shape], seed)
    inside = tuple(slice(extent // 2, extent // 2 + size) for size in shape)
    return wide[inside], np.maximum(signal.fftconvolve(wide, psf, "valid"), 0), psf


def record(photons, camera, seed=0):
    gain, offset, read_noise = camera
    rng = np.random.default_rng(seed)
    electrons = rng.poisson(photons) + read_noise * rng.normal(size=photons.shape)
    return np.round(offset + gain * electrons).astype(np.uint16)


def isnr(restored, observed, truth):
    return 10 * np.log10(np.mean((observed - truth) ** 2) / np.mean((restored - truth) ** 2))


def restored(image, psf, mask=None, **keywords):
    settings = Settings(**keywords)
    return solve(image, psf, settings, tune(image, psf, settings, mask), mask)
