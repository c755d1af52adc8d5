"""How a fit reaches jobs, files and settings. The fit itself is tested with the optics."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_hessian_deconv import restore
from napari_hessian_deconv._spec.result import done
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.cli.main import main
from napari_hessian_deconv.io.image import Channel, Metadata
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.io.write import write_image
from napari_hessian_deconv.optics._fit import fit
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.models import psf_from_optics
from napari_hessian_deconv.optics.psf import Bead
from napari_hessian_deconv.pipeline.frames import Frames
from napari_hessian_deconv.pipeline.settings_file import load_recipe

OPTICS, VOXEL, SHAPE = Optics("confocal", 1.4, 520), (0.25, 0.1, 0.1), (12, 40, 40)
FOUND = {"sample_index": 1.37, "depth_um": 5.0, "direction": "towards"}
QUICK = {"tau": 0.01, "max_iter": 2, "corrections": False}
IMAGE = np.random.default_rng(0).poisson(50, (2, *SHAPE)).astype(np.uint16)


@pytest.fixture
def fits(monkeypatch):
    """The fit always finds `FOUND`, and this lists its calls."""
    calls = []

    def found(image, optics, *_, **__):
        calls.append(image.shape)
        return fit.Fit(replace(optics, **FOUND), FOUND, done("psf-refined", "Found."), (1.2, 1.1))

    monkeypatch.setattr(fit, "fit_optics", found)
    return calls


def modelled(optics=OPTICS, shape=SHAPE):
    return psf_from_optics(optics, VOXEL, image_shape=shape)


@pytest.mark.slow
def test_one_fit_serves_all_time_points(fits):
    result = restore(IMAGE, modelled(), axes="TZYX", **QUICK)
    told = restore(
        IMAGE, modelled(replace(OPTICS, **FOUND)), axes="TZYX", refine_psf=False, **QUICK
    )
    assert fits == [SHAPE]
    assert_array_equal(result.image, told.image)
    assert {"psf-refined", "axial-scale"} <= {one.kind for one in result.notices}


@pytest.mark.filterwarnings("ignore:The image is sharper")
def test_an_array_is_never_fitted_and_a_tiny_stack_says_so(fits):
    restore(IMAGE[0], modelled().data, refine_psf=True, **QUICK)
    tiny = restore(IMAGE[0, :6], modelled(shape=(6, 40, 40)), **QUICK)
    assert not fits and "psf-kept" in [one.kind for one in tiny.notices]


def test_copies_share_the_fit_unless_it_is_turned_off(fits):
    frames = Frames(IMAGE[0], modelled(), Settings())
    ideal = frames.psfs[0]
    frames.tune(0, search=False)
    assert not fits
    frames.with_settings(Settings(regularizer="tv")).prepare(0)
    frames.prepare(0)
    assert len(fits) == 1 and frames.refinements[0].fitted == FOUND and frames.psfs[0] is not ideal
    assert frames.with_settings(Settings(refine_psf=False)).psfs[0] is ideal


def test_the_command_records_the_fit_and_saves_it_for_other_files(fits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps, channels = dict(zip("ZYX", VOXEL, strict=True)), (Channel(emission_nm=520),)
    write_image(
        "in.ome.tif", IMAGE[0], Metadata("ZYX", steps, None, channels, 1.4, None, "confocal")
    )
    first = "restore in.ome.tif -o a.ome.tif --tau 0.01 --max-iter 2 --save-settings s.toml"
    assert main(first.split()) == main(first.split()) == 0
    result, saved = read_image("a.ome.tif"), load_recipe("s.toml")
    assert result.provenance["fitted_optics"] == [FOUND] == list(saved.psf.optics)
    assert main(["restore", "in.ome.tif", "-o", "b.ome.tif", "--settings", "s.toml"]) == 0
    assert len(fits) == 1
    assert_array_equal(read_image("b.ome.tif").data, result.data)

    assert main(["psf", "--like", "in.ome.tif", "--refine-psf", "-o", "psf.ome.tif"]) == 0
    assert_array_equal(read_image("psf.ome.tif").data, modelled(replace(OPTICS, **FOUND)).data)


def test_a_psf_that_was_fitted_to_beads_is_not_fitted_again(fits):
    restore(IMAGE[0], replace(modelled(), beads=(Bead((1, 2, 3)),)), **QUICK)
    assert not fits
