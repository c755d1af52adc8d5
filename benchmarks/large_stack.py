"""Whole default runs on large widefield stacks: their time, their memory and their first image."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
import tifffile
from skimage.restoration import richardson_lucy

from napari_hessian_deconv import Camera, Optics, Settings, psf_from_optics, simulate
from napari_hessian_deconv._solve.run import warm_up
from napari_hessian_deconv.pipeline._job import Job, calibrated
from napari_hessian_deconv.pipeline._recording import Recording

from .release import NO_DEARER, OIL, RELEASE, VOXEL_SIZE_UM, acquire, timed, widefield
from .report import Row, best_time, data_folder

SHAPE = (96, 352, 512)


def with_a_given_psf() -> Iterator[Row]:
    suite = data_folder() / "suite"
    psf = tifffile.imread(suite / "pollen_1000_psf.tif").astype(np.float32)
    scene = tifffile.imread(suite / "pollen_1000_truth.tif") - 100
    truth = np.pad(scene, [(0, more) for more in np.subtract(SHAPE, scene.shape)], "symmetric")
    image = simulate(truth, psf, photons=300, camera=Camera(2, 100, 1.5))
    ours, old = (timed(image, psf, released=old, voxel_size=(0.16, 0.065, 0.065)) for old in (0, 1))
    theirs = best_time(lambda: richardson_lucy(image.astype(np.float32), psf, 30, clip=False), 1)
    detail = (
        f"{ours.seconds:.0f} s and {ours.iterations} iterations, against {theirs:.0f} s; "
        f"{RELEASE} takes {old.seconds:.0f} s"
    )
    work = "×".join(map(str, SHAPE))
    yield Row(f"{work}: time", ours.seconds / theirs, "of scikit-image's", None, 0.5, detail)
    detail = f"{ours.memory / image.size:.0f} bytes a voxel against {old.memory / image.size:.0f}"
    yield Row(
        f"{work}: memory", ours.memory / old.memory, f"of {RELEASE}'s", None, NO_DEARER, detail
    )


def first_image() -> Row:
    """The dock's Run makes these calls."""
    image = acquire((64, 512, 512), widefield((40, 100, 100)))
    warm_up()
    begin = time.perf_counter()
    psf = psf_from_optics(Optics(**OIL), VOXEL_SIZE_UM, image_shape=image.shape)
    job = Job(Recording(image, psf, Settings()))
    assert job.sketch() is not None
    first = time.perf_counter() - begin
    job.use(calibrated(job))
    for _ in job.run():
        pass
    job.result()
    whole = time.perf_counter() - begin
    detail = f"{first:.1f} s of {whole:.0f} s"
    return Row("64×512×512: first sharpened image", first / whole, "of the run", None, 0.1, detail)


def run() -> Iterator[Row]:
    yield from with_a_given_psf()
    yield first_image()
