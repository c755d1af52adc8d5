import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from scipy import ndimage

from napari_hessian_deconv._solve.run import Run
from napari_hessian_deconv._spec.result import Noise
from napari_hessian_deconv._spec.settings import Camera, Settings
from napari_hessian_deconv.engine.tuning import tune
from napari_hessian_deconv.optics.residual import judge_residual
from napari_hessian_deconv.optics.samples import CAMERA, make_sample
from napari_hessian_deconv.optics.simulate import simulate


@given(
    shape=array_shapes(min_dims=2, max_dims=3, min_side=9, max_side=70),
    photons=st.sampled_from([0.5, 20, 5000]),
    read_noise=st.sampled_from([0, 2]),
)
def test_camera_noise_alone_looks_like_noise(shape, photons, read_noise):
    camera = Camera(3, 100, read_noise)
    light = np.broadcast_to(np.linspace(0, photons, shape[-1]), shape)
    observed = simulate(light, None, camera=camera)
    verdict = judge_residual(observed, 100 + 3 * light, Noise(1, camera))
    assert verdict.looks_like_noise
    np.testing.assert_allclose(verdict.residual, observed - 100 - 3 * light, atol=1e-9)


def test_faint_lines_and_an_offset_are_structure():
    noise = np.random.default_rng(0).normal(size=(128, 128))
    lines = 0.9 * (np.arange(128) % 31 < 3)
    for left_over in (lines, 0.3):
        verdict = judge_residual(noise + left_over, 0 * noise, Noise(1))
        assert not verdict.looks_like_noise and "Structure remains" in verdict.text


@pytest.mark.parametrize(
    ("sigma", "like_noise", "words"),
    [(0.8, True, "explains"), (0.4, False, "noise settings"), (3, True, "smooth more")],
)
def test_the_size_of_a_white_residual_is_judged(sigma, like_noise, words):
    noise = np.random.default_rng(0).normal(size=(128, 128))
    verdict = judge_residual(noise, 0 * noise, Noise(sigma))
    assert verdict.looks_like_noise == like_noise and words in verdict.text


def test_unobserved_pixels_are_left_out():
    observed = np.random.default_rng(0).normal(size=(64, 64))
    observed[:9], observed[20:30], observed[40:50] = np.nan, 99, -50
    verdict = judge_residual(observed, np.zeros((64, 64)), Noise(1, saturation=99), observed != -50)
    assert verdict.looks_like_noise and np.abs(verdict.residual).max() < 5


def test_verdicts_on_real_restorations():
    sample = make_sample("filaments-2d")
    observed = sample.observed[150:278, 100:228]
    settings = Settings(noise=CAMERA)
    tuning = tune(observed, sample.psf, settings)

    def verdict(psf, smoothing):
        run = Run(observed, psf, settings, dataclasses.replace(tuning, tau=smoothing * tuning.tau))
        for _ in run:
            pass
        return judge_residual(observed, run.predicted(), tuning.noise)

    assert verdict(sample.psf, 1).looks_like_noise
    assert not verdict(sample.psf, 50).looks_like_noise
    assert not verdict(ndimage.gaussian_filter(sample.psf, 3), 1).looks_like_noise
    overfit = verdict(sample.psf, 1 / 6).text
    assert "may be false" in overfit and "explains" not in overfit


def test_images_of_different_shapes_are_refused():
    with pytest.raises(ValueError, match="same shape"):
        judge_residual(np.ones((4, 4)), np.ones((8, 8)), Noise(1))
