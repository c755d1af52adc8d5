"""The STED model and its fit, against the benchmarks' scalar microscope."""

import numpy as np
import pytest

from benchmarks._instruments import gain_db, record_sted, sted_optics, sted_psf
from napari_hessian_deconv import Calibration, Optics, calibrate, psf_from_optics, restore
from napari_hessian_deconv._solve.psf import cut_to
from napari_hessian_deconv.io.image import Channel, ImageData, Metadata
from napari_hessian_deconv.optics._fit.saturation import fit_saturation
from napari_hessian_deconv.optics.width import fwhm
from napari_hessian_deconv.pipeline._prepare import make_recording
from napari_hessian_deconv.pipeline.recipe import Recipe

PIXEL = (0.02, 0.02)


def foot(psf):
    """The share of the light beyond 0.1 µm."""
    y, x = np.indices(psf.shape) - len(psf) // 2
    return psf[np.hypot(y, x) > 5].sum() / psf.sum()


@pytest.mark.parametrize("factor", [4, 25])
def test_the_peak_and_the_foot_are_those_of_other_physics(factor):
    made = cut_to(psf_from_optics(sted_optics(saturation_factor=factor), PIXEL).data, (32, 32))
    other = sted_psf(factor)
    assert fwhm(made) == pytest.approx(fwhm(other), rel=0.15)
    # Scalar physics has none of the light that is polarised along the axis, which is in the foot.
    assert 0 < foot(made) - foot(other) < 0.1


def test_with_no_depletion_it_is_a_confocal():
    confocal = psf_from_optics(Optics("confocal", 1.4, 670, 640, 1.515), PIXEL).data
    made = psf_from_optics(sted_optics(saturation_factor=0), PIXEL).data
    np.testing.assert_allclose(made, confocal, atol=0.01 * confocal.max())


def test_only_a_z_doughnut_shortens_the_spot():
    voxel, planes = (0.05, 0.02, 0.02), np.arange(-10, 11) * 0.05
    flat, both = (
        psf_from_optics(sted_optics(saturation_factor=15, z_doughnut_share=share), voxel).data
        for share in (0, 0.6)
    )
    assert fwhm(flat, voxel)[0] > 0.5
    other = sted_psf(15, share=0.6, defocus=planes)
    assert fwhm(both, voxel) == pytest.approx(fwhm(other, voxel), rel=0.15)


@pytest.mark.parametrize("widths", [(0.07, 0.07), (0.2, 0.09, 0.09)])
def test_a_given_fwhm_sets_the_depletion(widths):
    voxel = np.divide(widths, 6)
    made = psf_from_optics(sted_optics(fwhm_um=widths), voxel, image_shape=(30,) * len(widths))
    assert fwhm(made.data, voxel) == pytest.approx(widths, rel=0.04)


def test_impossible_depletion_is_refused():
    with pytest.raises(ValueError, match="Give one from"):
        psf_from_optics(sted_optics(fwhm_um=0.4), PIXEL)
    with pytest.raises(ValueError, match="Give only one"):
        sted_optics(fwhm_um=0.06, saturation_factor=10)


@pytest.mark.parametrize("factor", [2, 12, 50])
def test_the_spectrum_tells_the_factor_to_within_about_two(factor):
    image, _ = record_sted(sted_psf(factor), 256, 100, seed=100 + factor)
    found = fit_saturation(image, None, sted_optics(), PIXEL)
    assert 1 / 2.2 < (1 + found.factor) / (1 + factor) < 2.2


def test_noise_alone_tells_nothing_and_that_is_said():
    image = np.random.default_rng(0).poisson(20, (96, 96))
    result = restore(image, psf_from_optics(sted_optics(), PIXEL), tau=0.1, max_iter=1)
    assert ("psf-kept", "assumed") in [(one.kind, one.level) for one in result.notices]


@pytest.mark.slow
def test_a_fitted_psf_restores_like_the_true_one_and_is_kept_in_a_calibration(tmp_path):
    true, psf = sted_psf(45), psf_from_optics(sted_optics(), PIXEL)
    image, truth = record_sted(true, 128, 80, seed=7)
    calibrate(image, psf).save(tmp_path / "sted.json")
    assert Calibration.load(tmp_path / "sted.json").optics[0].saturation_factor > 20
    fitted = restore(image, psf, calibration=tmp_path / "sted.json").image
    assert gain_db(fitted, image, truth) > gain_db(restore(image, true).image, image, truth) - 0.5


def test_a_sted_channel_gets_the_model_and_a_confocal_one_beside_it_does_not():
    channels = (Channel(emission_nm=520), Channel(emission_nm=660, technique="STED"))
    sizes = dict.fromkeys("YX", 0.03)
    metadata = Metadata("CYX", sizes, None, channels, 1.4, modality="confocal")
    recording = make_recording(ImageData(np.ones((2, 64, 64)), metadata), Recipe())
    assert [psf.optics.model for psf in recording.models] == ["confocal", "sted"]
