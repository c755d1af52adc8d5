"""Restore the acquisitions with the defaults and what a file records, and score the results."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from napari_hessian_deconv import restore
from napari_hessian_deconv._spec.settings import Auto
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.models import psf_from_optics

from ..report import Row
from .cases import HELD_OUT, TUNING, Case


def gain_db(restored: np.ndarray, observed: np.ndarray, truth: np.ndarray) -> float:
    """The gain in SNR, each image with its best scale, offset and shift of up to a plane in z."""

    def unexplained(image: np.ndarray) -> float:
        shifted = (
            ndimage.shift(image.astype(float), (planes, 0, 0), order=1, mode="nearest")
            for planes in np.linspace(-1, 1, 9)
        )
        return 1 - max(np.corrcoef(one.ravel(), truth.ravel())[0, 1] for one in shifted) ** 2

    return float(10 * np.log10(unexplained(observed) / unexplained(restored)))


def scored(
    case: Case, optics: Optics, *, refine_psf: Auto | bool = False, **keywords: Any
) -> float:
    observed, truth = case.stacks()
    psf = psf_from_optics(optics, case.scope.voxel, image_shape=observed.shape)
    result = restore(observed, psf, refine_psf=refine_psf, **keywords)
    return gain_db(result.image, observed, truth)


def run() -> Iterator[Row]:
    for title, cases in (("held out", HELD_OUT), ("tuning", TUNING)):
        gains, quick = [], []
        for case in cases:
            gains.append(scored(case, case.optics, refine_psf="auto"))
            quick.append(scored(case, case.optics, refine_psf="auto", effort="quick"))
            told = scored(case, case.told)
            detail = f"quick {quick[-1]:.2f}; {told:.2f} if told the medium and depth, with no fit"
            yield Row(case.name, gains[-1], "dB", detail=detail)
        yield Row(f"mean of the {title} cases", float(np.mean(gains)), "dB")
        yield Row("their quick mode's loss", float(np.mean(gains) - np.mean(quick)), "dB", None, 2)
