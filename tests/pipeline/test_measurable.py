"""What a scientist measures in a result depends on the photons there, and on nothing else."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_hessian_deconv import calibrate, restore
from tests.engine.scenes import blobs, blurred_scene, gaussian_psf, isnr, record

CAMERA, PSF = (1.7, 210, 1.2), gaussian_psf(1.6, (15, 15))


def photons(result):
    return (result.image - CAMERA[1]) / CAMERA[0]


def exposed(light, seed=0):
    return record(ndimage.gaussian_filter(light, 1.6), CAMERA, seed)


def spots(light, shape=(96, 144), ground=8.0):
    points = np.zeros(shape)
    points[12::24, 12:70:24] = light
    return ndimage.gaussian_filter(points, 0.9) + ground


def kinds(result):
    return {one.kind for one in result.notices}


@pytest.mark.parametrize("level", [60, 4000])
def test_under_one_calibration_a_bright_neighbour_changes_no_spot(level):
    alone = exposed(spots(2000))
    beside = exposed(spots(2000) + level * blobs(alone.shape, 2, 4) * (np.arange(144) > 100))
    beside[:, :85] = alone[:, :85]
    calibration = calibrate(alone, PSF)
    peaks = [
        photons(restore(one, PSF, calibration=calibration))[12::24, 12:70:24]
        for one in (alone, beside)
    ]
    np.testing.assert_allclose(*peaks, rtol=0.03)


def test_the_light_in_an_aperture_is_kept_over_a_hundredfold_range():
    light = np.zeros((160, 160))
    light[16::32, 16::32] = sent = np.geomspace(1000, 100_000, 5)[:, None] * np.ones(5)
    result = restore(exposed(ndimage.gaussian_filter(light, 0.9) + 8), PSF)
    cells = photons(result).reshape(5, 32, 5, 32).transpose(0, 2, 1, 3)
    radius = np.hypot(*np.ogrid[-16:16, -16:16])
    ground = cells[..., radius > 12].mean(axis=-1, keepdims=True)
    found = (cells[..., radius <= 7] - ground).sum(axis=-1)
    np.testing.assert_allclose(found.mean(axis=1), sent[:, 0], rtol=0.05)


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([(0,), (1,), (0, 1)]))
def test_it_does_not_matter_which_way_up_the_image_lies(seed, axes):
    image, how = (
        exposed(10 + 500 * blobs((52, 60), seed, 1.5)),
        {"tau": 2e-3, "noise": CAMERA, "brightness": 300},
    )
    plain, turned = restore(image, PSF, **how), restore(np.flip(image, axes), PSF, **how)
    assert np.std(plain.image - np.flip(turned.image, axes)) < 0.01 * plain.image.std()


@pytest.mark.slow
def test_a_small_change_of_the_image_is_a_small_change_of_the_result():
    """The read noise grows until it hides the photons' noise, and the term becomes Gaussian."""
    _, blurred, psf = blurred_scene((96, 96))
    rng = np.random.default_rng(0)
    counts, hiss = rng.poisson(20 + 300 * blurred), rng.normal(size=blurred.shape)
    results = [restore(500 + counts + sigma * hiss, psf) for sigma in np.geomspace(3, 24, 19)]
    assert results[0].noise.camera and not results[-1].noise.camera
    steps = np.diff([one.image for one in results], axis=0).std(axis=(1, 2))
    assert steps.max() < 0.08 * results[0].image.std()


def test_strength_multiplies_the_automatic_tau():
    image = exposed(spots(2000))
    usual, smoother = restore(image, PSF), restore(image, PSF, strength=4)
    assert smoother.tau == pytest.approx(4 * usual.tau) and smoother.image.max() < usual.image.max()
    again = restore(image, PSF, calibration=calibrate(image, PSF), strength=4)
    np.testing.assert_array_equal(again.image, smoother.image)
    with pytest.raises(ValueError, match="tau is given"):
        restore(image, PSF, strength=2, tau=0.1)


def test_each_channel_may_have_a_camera_of_its_own():
    cameras = [CAMERA, (6, 40, 2)]
    image = np.stack([record(ndimage.gaussian_filter(spots(2000), 1.6), one) for one in cameras])
    result = restore(image, PSF, axes="CYX", noise=cameras, tau=1e-3, max_iter=2)
    assert [(one.camera.gain, one.camera.offset) for one in result.noise] == [
        one[:2] for one in cameras
    ]


@pytest.mark.parametrize("place", [0, 7, 29])
def test_a_series_is_calibrated_on_the_one_frame_that_holds_the_specimen(place):
    frames = np.stack([exposed(np.full((48, 48), 8.0), seed) for seed in range(30)])
    frames[place] = exposed(8 + 600 * blobs((48, 48)))
    assert calibrate(frames, PSF).tau == pytest.approx(calibrate(frames[place], PSF).tau, rel=0.4)


def test_a_result_that_is_mostly_amplified_noise_gets_a_warning():
    image = exposed(200 + 60 * blobs((96, 96), size=5))
    usual = restore(image, PSF)
    with pytest.warns(UserWarning, match="amplified noise"):
        assert restore(image, PSF, tau=usual.tau / 3000).image.std() > 2 * image.std()
    assert "amplified-noise" not in kinds(usual)


def test_sharpened_points_are_not_taken_for_amplified_noise():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "amplified-noise" not in kinds(restore(exposed(spots(20_000)), PSF, strength=0.05))


def test_fine_periodic_structure_is_not_smoothed_away_as_noise():
    wave = np.cos(2 * np.pi * (np.arange(96) * 0.11 + np.arange(96)[:, None] * 0.13))
    truth = 900 * (1 + 0.8 * wave) * (1 + blobs((96, 96), size=6))
    image = exposed(truth)
    assert isnr(photons(restore(image, PSF)), (image - CAMERA[1]) / CAMERA[0], truth) > 3
