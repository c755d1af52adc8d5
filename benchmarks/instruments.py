"""Stage-scanned light sheets, STED and colours: what their models gain, and what they cost.

The constants of the STED fit were chosen on the scenes `molecules`, `filaments` and `vesicles` with
factors of 0, 3, 10, 30 and 80. The cases here have other factors and seeds.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from napari_hessian_deconv import (
    Optics,
    alignment_from_beads,
    crosstalk_from_controls,
    make_sample,
    psf_from_optics,
    restore,
)
from napari_hessian_deconv.optics import scenes
from napari_hessian_deconv.optics.width import fwhm

from ._instruments import Scan, gain_db, molecules, record_sted, sted_optics, sted_psf
from .report import Row

PIXEL = (0.02, 0.02)


def cpu_ratio(work: Callable[[], object], plain: Callable[[], object]) -> float:
    """The least CPU time of each, in two turns."""

    def seconds(one: Callable[[], object]) -> float:
        begin = time.process_time()
        one()
        return time.process_time() - begin

    own, other = zip(*((seconds(work), seconds(plain)) for _ in range(2)), strict=True)
    return min(own) / min(other)


def from_optics(image, optics, voxel, **keywords):
    psf = psf_from_optics(optics, voxel, image_shape=image.shape)
    return restore(image, psf, threads=1, **keywords).image


def stage_scans() -> Iterator[Row]:
    for scan, draw in (
        (Scan(31.8, "+y", 0.4), scenes.filaments),
        (Scan(30, "-y", 0.2, 0.11), scenes.vesicles),
        (Scan(45, "-x", 0.3), scenes.filaments),
    ):
        image, truth = scan.record(draw=draw, seed=11)
        upright = restore(image, scan.psf(), voxel_size=scan.upright_voxel).image
        yield Row(
            f"stage scan at {scan.angle}° along {scan.scan}",
            gain_db(from_optics(image, scan.optics, scan.voxel), image, truth),
            "dB",
            at_least=3,
            detail=f"with an upright PSF {gain_db(upright, image, truth):.1f}",
        )
    scan = Scan(31.5, "-x", 0.3)
    image, _ = scan.record((48, 96, 192), seed=12)
    plain = replace(scan.optics, sheet_angle_deg=None, scan=None)
    ratio = cpu_ratio(
        partial(from_optics, image, scan.optics, scan.voxel, deskew="coverslip"),
        partial(from_optics, image, plain, scan.upright_voxel, refine_psf=False),
    )
    yield Row(
        "a deskewed stage scan over an upright stack, with no fit", ratio, "times", at_most=1.3
    )


def sted() -> Iterator[Row]:
    for factor, draw in ((5, scenes.vesicles), (18, molecules), (50, scenes.filaments)):
        true = sted_psf(factor)
        image, truth = record_sted(true, 192, draw=draw, seed=13)
        best = gain_db(restore(image, true).image, image, truth)
        gaussian = from_optics(image, Optics("gaussian", fwhm_um=fwhm(true, PIXEL)), PIXEL)
        yield Row(
            f"STED with a factor of {factor}, which is fitted",
            gain_db(from_optics(image, sted_optics(), PIXEL), image, truth),
            "dB",
            at_least=round(best - 0.5, 1),
            detail=f"true PSF {best:.1f}, Gaussian {gain_db(gaussian, image, truth):.1f}",
        )
    image, _ = record_sted(sted_psf(18), 512, draw=scenes.filaments, seed=14)
    ratio = cpu_ratio(
        partial(from_optics, image, sted_optics(), PIXEL),
        partial(from_optics, image, Optics("confocal", 1.4, 670, 640, 1.515), PIXEL),
    )
    yield Row("STED with its fit over the confocal model", ratio, "times", at_most=1.3)


def colours() -> Iterator[Row]:
    sample = make_sample("colours-2d", seed=15)
    beads, *controls = sample.companions.values()
    alignment = alignment_from_beads(beads, sample.voxel_size_um)
    given = {"alignment": alignment, "crosstalk": crosstalk_from_controls(controls)}
    yield Row("the error that the beads' alignment leaves", alignment.errors_nm[1], "nm")
    plain = partial(restore, psf=sample.psf, axes="CYX", threads=1)
    observed, truth = (one[1, 8:-8, 8:-8] for one in (sample.observed, sample.truth))
    for names in ((), ("alignment",), ("alignment", "crosstalk")):
        result = plain(sample.observed, **{name: given[name] for name in names}).image
        likeness = np.corrcoef(result[1, 8:-8, 8:-8].ravel(), truth.ravel())[0, 1]
        recorded = f"recorded {np.corrcoef(observed.ravel(), truth.ravel())[0, 1]:.2f}"
        work = (
            f"the second dye's correlation with the truth, with {' and '.join(names) or 'neither'}"
        )
        yield Row(work, likeness, "", detail=recorded)
    large = np.tile(sample.observed, (1, 4, 4))
    given["alignment"] = replace(alignment, plane_um=())
    for name, value in given.items():
        ratio = cpu_ratio(partial(plain, large, **{name: value}), partial(plain, large))
        yield Row(f"2×768×768 with its {name} over without", ratio, "times", at_most=1.3)


def run() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield from stage_scans()
        yield from sted()
        yield from colours()
