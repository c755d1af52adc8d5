"""The quick mode, and what a run says of the time that it will take."""

import numpy as np
import pytest

from benchmarks.acquisitions.cases import HELD_OUT
from benchmarks.acquisitions.scoring import gain_db, scored
from napari_hessian_deconv import (
    FileNotice,
    PsfSource,
    Recipe,
    Settings,
    calibrate,
    restore,
    run_batch,
)
from napari_hessian_deconv._core.cpu.fourier import Workspace
from napari_hessian_deconv.pipeline import progress
from napari_hessian_deconv.pipeline._job import Job
from napari_hessian_deconv.pipeline._recording import Recording
from tests.pipeline.scenes import acquire, gaussian, save
from tests.pipeline.test_whole_psf import NUCLEI, psf_of

PSF = gaussian(1.3, 1.3)


@pytest.mark.slow
def test_quick_comes_near_the_default_with_a_fraction_of_its_transforms(monkeypatch):
    (image, truth), voxels, forward = NUCLEI.stacks(), [], Workspace.forward
    monkeypatch.setattr(
        Workspace, "forward", lambda self, *a: voxels.append(self.image.size) or forward(self, *a)
    )
    full = restore(image, psf_of(NUCLEI), refine_psf=False)
    work = sum(voxels)
    quick = restore(image, psf_of(NUCLEI), refine_psf=False, effort="quick")
    assert sum(voxels) - work < 0.35 * work
    assert gain_db(quick.image, image, truth) > gain_db(full.image, image, truth) - 2
    assert quick.converged and "quick" in [one.kind for one in quick.notices]


@pytest.mark.slow
def test_quick_gathers_the_light_of_sparse_structure_too():
    tubules = HELD_OUT[0]
    full, quick = (scored(tubules, tubules.optics, effort=one) for one in ("full", "quick"))
    assert quick > full - 2


@pytest.mark.parametrize(
    "how",
    [
        {"noise": "gaussian"},
        {"regularizer": "tv"},
        {"solver": "mfista"},
        {"solver": "richardson-lucy"},
    ],
    ids=str,
)
def test_quick_serves_every_method(how):
    image = acquire((48, 48))
    full, quick = (restore(image, PSF, effort=one, **how).image for one in ("full", "quick"))
    assert np.std(quick - full) < 0.6 * np.std(image - full)


def test_the_progress_of_a_stack_moves_evenly_from_its_first_step():
    psf = gaussian(1.2, 1.3, 1.3)
    job = Job(Recording(image := acquire((20, 124, 124), psf), psf, Settings(tau=2e-3)))
    job.use(calibrate(image[:, :30, :30], psf, tau=2e-3).channels)
    fractions = np.array([one.fraction for one in job.run()])
    assert np.abs(fractions - np.linspace(0, 1, len(fractions))).max() < 0.12


@pytest.fixture
def slow_machine(monkeypatch):
    monkeypatch.setattr(progress, "_seconds_per_voxel", lambda _: 1e-3)
    monkeypatch.setattr(progress, "_LITTLE_WORK", 0)


def test_a_long_run_says_so_and_names_the_quick_mode_and_the_gpu(slow_machine):
    with pytest.warns(UserWarning, match=r"about \d+ minutes.*quick.*GPU"):
        restore(acquire((150, 150)), PSF)


@pytest.mark.parametrize(("files", "long"), [(1, False), (12, True)])
def test_a_batch_counts_all_its_files(slow_machine, tmp_path, files, long):
    paths = [save(tmp_path / f"{number}.tif", acquire((40, 40))) for number in range(files)]
    recipe = Recipe(Settings(tau=2e-3), PsfSource("none"))
    first = next(
        one
        for one in run_batch(paths, tmp_path / "out", recipe)
        if isinstance(one, FileNotice) and one.notice.kind in ("long-run", "tuned")
    )
    assert (first.notice.kind == "long-run") == long


def test_the_estimate_grows_with_the_image_and_is_a_time():
    small, large = (
        progress.Timeline(Job(Recording(np.ones((n, 400, 400), "u1"), PSF, Settings())))
        for n in (1, 50)
    )
    assert 0 < small._work < large._work / 10 and large.seconds() > 0
