"""How a fit reaches jobs, files and settings. The fit itself is tested with the optics."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_hessian_deconv import calibrate, restore
from napari_hessian_deconv._spec.result import done, doubtful
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.cli.main import main
from napari_hessian_deconv.io.image import Channel, Metadata
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.io.write import write_image
from napari_hessian_deconv.optics._fit import fit
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.models import psf_from_optics
from napari_hessian_deconv.optics.psf import Bead
from napari_hessian_deconv.pipeline._memo import Memo
from napari_hessian_deconv.pipeline._recording import Recording
from napari_hessian_deconv.pipeline._steps import FAULTS, FIT, Study, calibrate_channel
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


@pytest.fixture
def slide(monkeypatch):
    """The PSFs of four channels, which find different things by themselves; and the fits made."""
    said, calls = done("psf-refined", "Found."), []
    own = {
        450: ({}, fit.kept("fits"), None),
        520: ({"spherical_rad": 0.3, "astigmatism_rad": 0.2, "coma_x_rad": 0.2}, said, (1.2, 1.19)),
        600: (FOUND, said, (1.2, 1.1)),
        680: (FOUND | {"depth_um": 90.0}, doubtful("psf-refined", "Too much."), (9, 2)),
    }

    def found(image, optics, *_, **__):
        calls.append(optics.emission_nm)
        fitted, *rest = own[optics.emission_nm]
        return fit.Fit(replace(optics, **fitted), fitted, *rest)

    monkeypatch.setattr(fit, "fit_optics", found)
    return [modelled(replace(OPTICS, emission_nm=nm)) for nm in own], calls


@pytest.mark.slow
def test_channels_share_the_clearest_medium_in_whichever_order_they_are_fitted(slide):
    (psfs, calls), image = slide, IMAGE[[0, 1, 0, 1]]
    fits = [one.fit for one in calibrate(image, psfs, axes="CZYX", **QUICK).channels]
    turned = FOUND | {"astigmatism_rad": -0.2, "coma_x_rad": 0.2}
    assert [one.fitted for one in fits] == [FOUND, turned, FOUND, FOUND]
    assert "taken from channel 2" in fits[0].notice and len(calls) == 4
    recording, memo = Recording(image, psfs, Settings(axes="CZYX", **QUICK)), Memo()
    for channel in (3, 1, 0, 2):
        known = calibrate_channel(Study([recording], channel), (FAULTS, FIT), memo=memo)
        assert known.fit == fits[channel]
    assert len(calls) == 8


def test_a_medium_that_was_given_for_one_channel_stays(slide):
    psfs = [modelled(replace(OPTICS, emission_nm=450, sample_index=1.45)), slide[0][2]]
    recording = Recording(IMAGE, psfs, Settings(axes="CZYX", **QUICK))
    assert not calibrate_channel(Study([recording], 0), (FAULTS, FIT)).fit.fitted
