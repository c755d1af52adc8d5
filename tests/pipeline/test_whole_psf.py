"""Stacks with a PSF from optics, recorded with physics that the product does not share."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import tifffile
from scipy import signal

from benchmarks.acquisitions import scenes
from benchmarks.acquisitions.cases import OIL, Case
from benchmarks.acquisitions.scoring import gain_db
from napari_hessian_deconv import Optics, Settings, psf_from_optics, restore
from napari_hessian_deconv._solve.objective import make_grid
from napari_hessian_deconv.optics.point import point_image
from napari_hessian_deconv.optics.whole import whole_psf
from napari_hessian_deconv.pipeline.frames import Frames

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NUCLEI = Case("small_nuclei", scenes.nuclei, OIL, 3000, 7, (24, 72, 72))
WET = replace(OIL, sample=1.34, first_plane=1, towards=True)
DEEP = Case("small_deep", scenes.tubules, WET, 2000, 8, (24, 56, 56))


def psf_of(case, optics=None):
    return psf_from_optics(optics or case.told, case.scope.voxel, image_shape=case.shape)


@cache
def nuclei():
    observed, truth = NUCLEI.stacks()
    frames = Frames(observed, psf_of(NUCLEI), Settings(tau=1e-4, refine_psf=False))
    return frames, frames.tune(0), truth


def solved(box=None, **changes):
    frames, tuning, _ = nuclei()
    task = frames.task(frames.cut(next(frames.layout.frames()), box), tuning)
    return replace(task, **changes).solve().image


def test_the_whole_psf_leaves_less_ghost_light_than_its_near_part():
    frames, _, truth = nuclei()
    whole, near = solved(), solved(psf=frames.psfs[0].near)
    assert gain_db(whole, frames.image, truth) > max(gain_db(near, frames.image, truth) + 2, 10)
    ends = [np.mean(image[[0, -1]] - 100) / np.mean(image - 100) for image in (whole, near)]
    assert not truth[[0, -1]].any()
    assert ends[0] < 0.08 < 0.15 < ends[1]
    assert (whole.mean() - 100) / (frames.image.mean() - 100) == pytest.approx(1, abs=0.3)


def test_a_box_sees_the_light_of_the_rest_of_its_frame():
    box, inner = np.s_[0:24, 16:56, 16:56], np.s_[:, 10:-10, 10:-10]
    whole = solved()[box][inner] - 100

    def error(image):
        return np.linalg.norm(image[inner] - 100 - whole) / np.linalg.norm(whole)

    assert error(solved(box)) < min(0.1, 0.8 * error(solved(box, around=None)))


@pytest.mark.slow
def test_a_box_knows_how_deep_it_lies():
    frames = Frames(DEEP.stacks()[0], psf_of(DEEP), Settings(tau=1e-3, refine_psf=False))
    cut = frames.cut(next(frames.layout.frames()), np.s_[10:20, 0:20, 0:20])
    run = frames.start(cut, frames.tune(0))
    assert len(frames.psfs[0].planes) > 1
    assert run._problem.blur.linear.first.grid.corner == (10, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["admm", "richardson-lucy"])
def test_the_true_depth_and_direction_restore_a_deep_stack_best(solver):
    observed, truth = DEEP.stacks()
    how = {"tau": 2e-4} if solver == "admm" else {"max_iter": 120}
    true, upside_down = (
        gain_db(
            restore(observed, psf_of(DEEP, optics), solver=solver, refine_psf=False, **how).image,
            observed,
            truth,
        )
        for optics in (DEEP.told, replace(DEEP.told, direction="away"))
    )
    assert true > upside_down + 0.7


@pytest.mark.parametrize("how", [{"boundary": "periodic"}, {"solver": "annealing"}])
def test_a_run_that_cannot_use_the_whole_psf_says_so(how):
    image = NUCLEI.stacks()[0][:8, :24, :24]
    result = restore(image, psf_of(NUCLEI), tau=1e-3, max_iter=2, refine_psf=False, **how)
    assert "psf-not-whole" in [notice.kind for notice in result.notices]


@pytest.mark.slow
def test_an_acquired_nucleus_has_no_ghosts(data_dir):
    image = tifffile.imread(data_dir / "real" / "deconwolf_dapi_zyx.tif")
    optics = Optics("widefield", 1.45, 461, immersion_index=1.512)
    psf = psf_from_optics(optics, (0.3, 0.13, 0.13), image_shape=image.shape)
    restored = restore(image, psf).image
    planes = restored[:, 70:130, 35:65].mean(axis=(1, 2)) - np.percentile(restored, 5)
    assert max(planes[0], planes[-1]) < 0.2 * planes.max()


@pytest.mark.parametrize("pixel_um", [0.05, 0.13, 0.5])
def test_the_split_psf_is_the_uncut_one_however_coarse_the_pixels(pixel_um):
    shape, voxel = (20, 48, 48), (0.4, pixel_um, pixel_um)
    optics = Optics("widefield", 1.2, 460, immersion_index=1.333).completed()[0]
    psf = whole_psf(optics, voxel, shape)
    scene = np.zeros(shape, np.float32)
    scene[3:9, 6:20, 25:40], scene[15, 30, 12] = 1, 200
    exact = signal.fftconvolve(scene, point_image(optics, voxel, np.subtract(shape, 1)), "same")
    grid = make_grid(shape, psf.shape, Settings())
    x = np.zeros(grid.shape, np.float32)
    x[grid.field] = scene
    light = psf.operator(grid)(x)[grid.field]
    assert psf.binning >= 5
    assert np.linalg.norm(light * exact.sum() / light.sum() - exact) < 0.03 * np.linalg.norm(exact)
