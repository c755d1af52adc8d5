"""Each paper's protocol: how an image is degraded, restored and scored."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.report import data_folder
from napari_hessian_deconv import Settings, restore
from napari_hessian_deconv._core.solvers.irls import Majorizer, conjugate_gradients
from napari_hessian_deconv._estimate.channel import measure
from napari_hessian_deconv._solve.objective import make_problem
from napari_hessian_deconv.optics.samples import make_sample

from .published import REGULARIZERS

FILES = {
    "Barbara": "barbara512.png",
    "Boat": "boat512.png",
    "Cells": "fluocells256.tif",
    "Fingerprint": "fingerprint512.png",
    "Hill": "hill512.png",
    "Lena": "lena512.png",
    "Peppers": "peppers256.png",
}
PERIODIC: dict[str, Any] = {"boundary": "periodic", "noise": "gaussian"}
MFISTA: dict[str, Any] = {"solver": "mfista", "differences": "neumann", "tol": 1e-5}


def _standard(name: str) -> Path:
    return data_folder() / "standard" / name


def picture(name: str) -> np.ndarray:
    return np.asarray(Image.open(_standard(FILES[name])), float) / 255


def kernel(kind: str, sigma: float = 4) -> np.ndarray:
    if kind == "motion":
        return np.load(_standard("levin09_k1_19x19.npy"))
    profile = np.ones(9) if kind == "uniform" else np.exp(-0.5 * (np.arange(-4, 5) / sigma) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def degraded(truth: np.ndarray, psf: np.ndarray, bsnr_db: float) -> np.ndarray:
    blurred = ndimage.convolve(truth, psf, mode="wrap")
    noise = np.random.default_rng(0).standard_normal(truth.shape)
    return blurred + noise * blurred.std() * 10 ** (-bsnr_db / 20)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def best_tau(score: Callable[[float], float], first: float, ratio: float = 1.6) -> float:
    """The tau of the highest score: walk uphill from `first`, then fit a parabola."""
    at = cache(lambda step: score(first * ratio**step))
    step = 0
    for direction in (1, -1):
        while abs(step) < 20 and at(step + direction) > at(step):
            step += direction
    below, above = at(step) - at(step - 1), at(step) - at(step + 1)
    return first * ratio ** (step + float(np.clip((below - above) / (2 * (below + above)), -1, 1)))


def best_psnr(
    truth: np.ndarray, image: np.ndarray, psf: np.ndarray, name: str, first: float, **protocol: Any
) -> float:
    """Find the best tau with ADMM, which is quick, then run the paper's solver with it."""

    def score(tau: float, **keywords: Any) -> float:
        result = restore(image, psf, tau=tau, **PERIODIC, **REGULARIZERS[name], **keywords)
        return psnr(result.image, truth)

    tau = best_tau(lambda tau: score(tau, bounds=protocol["bounds"], max_iter=20), first)
    return score(tau, **protocol)


def _deblur(
    name: str, psf: np.ndarray, bsnr: int, column: str, error: float, **protocol: Any
) -> float:
    truth = picture(name)
    image = degraded(truth, psf, bsnr)
    given = psf + error * np.random.default_rng(1).standard_normal(psf.shape)
    first = 8e-4 * 10 ** ((20 - bsnr) / 13)
    return best_psnr(truth, image, given, column, first, **protocol) - psnr(image, truth)


def deblur_2012(name: str, blur: str, bsnr: int, column: str) -> float:
    protocol = {"solver": "irls", "bounds": None, "max_iter": 10, "inner_iter": 15}
    return _deblur(name, kernel(blur), bsnr, column, 0, **protocol)


def deblur_projected(name: str, blur: str, bsnr: int, column: str) -> float:
    return _deblur(name, kernel(blur, 6), bsnr, column, 0, bounds=(0, 1), max_iter=100, **MFISTA)


def deblur_2013(name: str, blur: str, bsnr: int, column: str) -> float:
    return _deblur(name, kernel(blur), bsnr, column, 1e-3, bounds=(0, 1), max_iter=100, **MFISTA)


def resample(name: str, kind: str, level: int, column: str) -> float:
    """2013, sections IV-D and IV-E. The quadratic regularizers take conjugate gradients."""
    truth, psf = picture(name), kernel("Gaussian", 1.4) if kind == "zoom" else None
    keywords = {**PERIODIC, **MFISTA, **REGULARIZERS[column], "max_iter": 200, "bounds": (0, 1)}
    if column.startswith("Quadratic"):
        keywords.update(solver="irls", bounds=None, max_iter=1, inner_iter=300)
    if kind == "mask":
        mask = np.random.default_rng(0).random(truth.shape) < level / 100
        return psnr(restore(truth * mask, None, mask=mask, tau=1e-4, **keywords).image, truth)
    image = (truth if psf is None else ndimage.convolve(truth, psf, mode="wrap"))[::level, ::level]
    return psnr(restore(image, psf, zoom=level, tau=1e-4, **keywords).image, truth)


def conjugate_gradient_steps(preconditioner: str) -> int:
    """2012, table II: the steps to solve Boat's first quadratic to a relative change of 1e-7."""
    image = degraded(picture("Boat"), kernel("uniform"), 20)
    settings = Settings(solver="irls", tau=6.6e-4, **PERIODIC)
    tuning = measure([(image, None)], None, settings)
    problem = make_problem(image, kernel("uniform"), settings, tuning)
    x, limit = problem.data.y.copy(), 1e-7 * np.linalg.norm(image) / problem.units.scale
    steps = conjugate_gradients(Majorizer(problem, x, floor=1e-3), x, preconditioner)
    return sum(1 for _ in iter(lambda: np.linalg.norm(next(steps, 0)) > limit, False))


def deblur_stack(sample: str, bsnr: int) -> list[float]:
    """The 3-D paper's table 1 on a built-in sample: PSNR of the input, TV and Frobenius."""
    truth = make_sample(sample).truth.astype(float)
    truth = (truth - truth.min()) / np.ptp(truth)
    offsets = np.arange(20) - 10
    profiles = np.exp(-0.5 * (offsets / np.linspace(2, 10, 10)[:, None]) ** 2)
    profiles /= profiles.sum(axis=1, keepdims=True)
    psf = profiles[:, :, None] * profiles[:, None, :] / 10
    image = degraded(truth, psf, bsnr)
    protocol = {"solver": "irls", "preconditioner": "diagonal", "max_iter": 10, "inner_iter": 20}
    return [psnr(image, truth)] + [
        best_psnr(truth, image, psf, column, 1e-5, bounds=None, **protocol)
        for column in ("TV", "Frobenius")
    ]
