from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from napari_hessian_deconv import calibrate
from napari_hessian_deconv._solve.run import Run, solve
from napari_hessian_deconv._spec.settings import Camera, Settings
from napari_hessian_deconv.engine.tuning import tune
from tests.engine.scenes import blobs, blurred_scene, gaussian_psf, isnr, record

FIXED = Settings(tau=1.0)


@pytest.fixture(scope="module")
def scene():
    return blurred_scene((256, 256))


def loss_against_the_best_tau(image, psf, truth, settings):
    tuning = tune(image, psf, settings)
    scores = [
        isnr(
            solve(image, psf, settings, replace(tuning, tau=tuning.tau * 2**k)).image, image, truth
        )
        for k in (0, -2, -1, 1, 2)
    ]
    return max(scores) - scores[0]


@pytest.mark.parametrize("camera", [(1, 0, 0), (2, 100, 1.5), (0.5, 400, 2), (30, 5000, 1)])
@pytest.mark.parametrize("photons", [10, 300])
def test_the_camera_is_recovered(scene, camera, photons):
    gain, offset, read_noise = camera
    found = tune(record(photons * scene[1], camera), None, FIXED)
    assert found.noise.camera.gain == pytest.approx(gain, rel=0.2 if photons < 50 else 0.08)
    assert offset - 4 * gain < found.noise.camera.offset < offset + 0.6 * gain
    # The image fixes only the sum of the offset and the read noise's share.
    zero = Camera(*camera).zero
    assert found.noise.camera.zero == pytest.approx(zero, abs=(1.2 + read_noise**2 / 4) * gain)
    assert found.noise.camera.read_noise < read_noise + 0.6
    assert "read noise" not in str(found.noise)
    assert found.adaptive
    assert found.bounds == (found.noise.camera.offset, None)


@pytest.mark.parametrize("level", [0.5, -3.0])
def test_even_noise_is_gaussian(scene, level):
    image = level + scene[1] + 0.02 * np.random.default_rng(0).normal(size=scene[1].shape)
    found = tune(image, None, FIXED)
    assert (found.noise.camera, found.adaptive) == (None, False)
    assert found.noise.sigma == pytest.approx(0.02, rel=0.05)
    assert found.bounds == (0 if level > 0 else None, None)


def test_a_subtracted_level_moves_the_offset_and_padding_rules_a_camera_out(scene):
    image = record(100 * scene[1], (2, 100, 1.5))
    plain, lower = (tune(image - level, None, FIXED).noise.camera for level in (0.0, 110.0))
    assert (lower.gain, lower.offset) == pytest.approx((plain.gain, plain.offset - 110))
    padded = tune(np.pad(image, 24), None, FIXED)
    assert (padded.noise.camera, padded.bounds) == (None, (0, None))


def test_poisson_on_plain_counts_means_gain_one(scene):
    image = record(50 * scene[1], (1, 0, 0))
    assert tune(image, None, replace(FIXED, noise="poisson")).noise.camera == Camera(1, 0, 0)


def test_a_drawing_is_not_taken_for_a_saturated_image():
    drawing = np.pad(np.ones((40, 40)), 30)
    for image in (drawing, ndimage.gaussian_filter(drawing, 2), (255 * drawing).astype(np.uint8)):
        assert tune(image, None, FIXED).notices == ()


def test_an_image_with_no_usable_pixel_is_refused():
    with pytest.raises(ValueError, match="No pixel is usable"):
        tune(np.full((16, 16), np.nan), None, FIXED)


@pytest.mark.slow
@pytest.mark.parametrize("regularizer", ["hessian", "tv", "haar", "laplacian", "tikhonov-gradient"])
@pytest.mark.parametrize("noise", ["camera", "gaussian"])
def test_the_automatic_tau_is_near_the_best(regularizer, noise):
    truth, blurred, psf = blurred_scene((160, 160), seed=3)
    if noise == "camera":
        image, truth = record(5 + 60 * blurred, (3, 200, 1)), 215 + 180 * truth
    else:
        image = blurred + 0.03 * np.random.default_rng(1).normal(size=truth.shape)
    assert loss_against_the_best_tau(image, psf, truth, Settings(regularizer)) < 0.6


def test_the_automatic_tau_of_a_stack_is_near_the_best():
    truth, blurred, psf = blurred_scene((20, 44, 44), sigma=(2, 1.2, 1.2), extent=9, seed=5)
    image, truth = record(3 + 100 * blurred, (2, 100, 1.5)), 106 + 200 * truth
    assert loss_against_the_best_tau(image, psf, truth, Settings()) < 0.3


def test_a_stated_read_noise_is_shown(scene):
    image = record(100 * scene[1], (2, 100, 1.5))
    assert "read noise 1.5 e" in str(tune(image, None, replace(FIXED, noise=(2, 100, 1.5))).noise)


def test_the_automatic_tau_denoises():
    truth = blobs((160, 160))
    image = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
    assert loss_against_the_best_tau(image, None, truth, Settings()) < 1.2


def test_the_automatic_tau_survives_correlated_noise(scene):
    truth, blurred, psf = scene
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 0.6)
    assert (
        loss_against_the_best_tau(blurred + 0.08 * noise, psf, truth, Settings()) < 1.5
    )  # Taking it for white noise loses over 7 dB.


def test_the_automatic_tau_does_not_chase_a_psf_that_is_too_wide():
    points = 1e5 * (np.random.default_rng(0).random((160, 160)) < 0.003)
    image = record(ndimage.gaussian_filter(points, 1.5), (1, 100, 1))
    right, wrong = (tune(image, gaussian_psf(width, (15, 15)), Settings()) for width in (1.5, 2))
    assert wrong.tau > right.tau


def test_richardson_lucy_stops_near_its_best_iteration(scene):
    truth, blurred, psf = scene
    image, truth = record(500 * blurred, (2, 100, 1.5)), 100 + 1000 * truth
    settings = Settings(solver="richardson-lucy")
    tuning = tune(image, psf, settings)
    run = Run(image, psf, replace(settings, max_iter=60), tuning)
    scores = [isnr(run.image(), image, truth) for _ in run]
    assert scores[tuning.max_iter - 1] > max(scores) - 0.4


@pytest.mark.slow
def test_the_search_repeats_and_finds_the_structure_in_a_large_lazy_image(scene):
    _, blurred, psf = scene
    photons = np.full((1100, 1000), 2.0)
    photons[700:956, 100:356] += 100 * blurred
    image = record(photons, (2, 100, 1.5))
    whole = tune(image, psf, Settings())
    assert tune(da.from_array(image, 300), psf, Settings()) == whole
    part = tune(image[700:956, 100:356], psf, Settings(noise=whole.noise.camera))
    assert 0.5 < whole.tau * whole.brightness / (part.tau * part.brightness) < 2


def test_hot_pixels_do_not_move_the_automatic_tau(scene):
    _, blurred, psf = scene
    image = record(200 * blurred, (2, 100, 1.5))
    clean = calibrate(image, psf)
    image[[10, 90, 200], [30, 170, 5]] = 30000, 9000, 2000
    assert calibrate(image, psf).tau == pytest.approx(clean.tau, rel=0.2)


def test_a_tiny_image_is_not_undersmoothed(scene):
    truth, blurred, psf = (part[:20, :20] for part in scene)
    image = blurred + 0.02 * np.random.default_rng(0).normal(size=blurred.shape)
    assert isnr(solve(image, psf, Settings(), tune(image, psf, Settings())).image, image, truth) > 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"noise": (2, 5000, 1)}, "below the camera's offset"), ({"bounds": (0, 1)}, "own units")],
)
def test_settings_in_other_units_get_a_notice(scene, keywords, message):
    image = record(200 * scene[1], (2, 100, 1.5))
    assert message in tune(image, None, replace(FIXED, **keywords)).notices[0]
    assert tune(image, None, replace(FIXED, noise=(2, 100, 1.5), bounds=(100, 900))).notices == ()
