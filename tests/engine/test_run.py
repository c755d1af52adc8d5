import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_hessian_deconv._solve.objective import memory_needed
from napari_hessian_deconv._solve.run import Run, solve
from napari_hessian_deconv._spec.result import Cancelled
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.engine.tuning import tune
from tests.engine.scenes import blobs, blurred_scene, gaussian_psf, isnr, record, restored

SOLVERS = ["admm", "mfista", "irls", "richardson-lucy", "annealing"]


@pytest.fixture(scope="module")
def scene():
    truth, blurred, psf = blurred_scene()
    return 100 + 2 * 200 * truth, record(200 * blurred, (2, 100, 1.5)), psf


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_defaults_improve_the_image_up_to_its_border(scene, solver):
    truth, image, psf = scene
    before = image.copy()
    result = restored(image, psf, solver=solver)
    assert result.image.dtype == np.float32
    # Annealing's Gaussian term does not suit a camera's noise.
    assert isnr(result.image, image, truth) > (3.7 if solver == "annealing" else 5.2)
    assert result.image.mean() == pytest.approx(truth.mean(), rel=0.01)
    rim = np.pad(np.zeros((124, 124), bool), 2, constant_values=True)
    assert isnr(result.image[rim], image[rim], truth[rim]) > 0
    np.testing.assert_array_equal(image, before)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-12, 1 / 65535, 1e9])
@pytest.mark.parametrize("noise", ["auto", "gaussian"])
def test_the_result_does_not_depend_on_the_units(scene, scale, noise):
    _, image, psf = scene
    plain, scaled = restored(image, psf, noise=noise), restored(image * scale, psf, noise=noise)
    assert scaled.image.dtype == np.float64
    assert abs(scaled.iterations - plain.iterations) <= 1
    np.testing.assert_allclose(scaled.image / scale, plain.image, rtol=3e-3)


@pytest.mark.parametrize("solver", SOLVERS[:4])
@pytest.mark.parametrize("level", [0, 7, -3.5])
def test_a_blank_image_stays_as_it_is(solver, level):
    result = restored(np.full((20, 24), level), gaussian_psf(1, (5, 5)), solver=solver)
    np.testing.assert_allclose(result.image, level, atol=1e-3)


@pytest.mark.slow
@given(
    st.lists(st.integers(1, 11), min_size=2, max_size=3),
    st.integers(1, 14),
    st.sampled_from(SOLVERS),
    st.sampled_from(["free", "periodic"]),
    st.sampled_from(["u1", "i2", ">u2", "f2", "f4", "f8", "?"]),
)
def test_any_small_image_and_psf_give_a_finite_result(shape, extent, solver, boundary, dtype):
    rng = np.random.default_rng(0)
    image, psf = rng.poisson(3, shape).astype(dtype), rng.random((extent,) * len(shape))
    result = restored(image, psf, solver=solver, boundary=boundary, max_iter=3)
    assert result.image.shape == tuple(shape)
    assert np.isfinite(result.image).all()


@pytest.mark.parametrize("fault", [np.nan, np.inf, -np.inf])
def test_bad_pixels_are_masked_ones(scene, fault):
    _, image, psf = scene
    mask = np.random.default_rng(0).random(image.shape) > 0.002
    mask[40:44, 60:66] = False
    damaged = restored(np.where(mask, image, fault), psf, tau=0.003)
    masked = restored(np.where(mask, image, 9999.0), psf, mask, tau=0.003)
    np.testing.assert_allclose(damaged.image, masked.image, rtol=1e-4)
    assert "NaN or infinite" in damaged.notices[0]


def test_clipped_peaks_are_rebuilt(scene):
    truth, image, psf = scene
    result = restored(np.minimum(image, 340), psf)
    assert "saturated (at 340)" in result.notices[0]
    ignored = restored(np.minimum(image, 340), psf, saturation=None)
    assert isnr(result.image, ignored.image, truth) > 0.3


def test_zoom_puts_each_sample_on_its_own_index():
    truth = blobs((60, 60), size=5)
    result = restored(truth[::3, ::3], None, zoom=3, tau=1e-5, noise="gaussian")
    np.testing.assert_allclose(result.image[::3, ::3], truth[::3, ::3], atol=2e-3)
    assert np.abs(result.image - truth)[:57, :57].mean() < 0.01


@pytest.mark.parametrize("change", [{"tau": 0.01}, {"tau": 0.001}, {"regularizer": "tv"}, {"p": 1}])
def test_a_warm_start_ends_where_a_cold_one_does(scene, change):
    _, image, psf = scene
    settings = Settings(tau=0.003)
    first = Run(image, psf, settings, tune(image, psf, settings))
    list(first)
    settings = replace(settings, **change)
    tuning = tune(image, psf, settings)
    warm = Run(image, psf, settings, tuning, warm=first)
    list(warm)
    cold = solve(image, psf, settings, tuning)
    assert np.std(warm.image() - cold.image) < 0.025 * cold.image.std()


def test_a_warm_start_at_the_same_tau_is_already_there(scene):
    _, image, psf = scene
    settings = Settings(tau=0.003)
    tuning = tune(image, psf, settings)
    first = Run(image, psf, settings, tuning)
    assert len(list(first)) > 15
    assert len(list(Run(image, psf, settings, tuning, warm=first))) <= 10


def test_no_tolerance_runs_every_iteration_and_progress_never_falls(scene):
    _, image, psf = scene
    settings = Settings(tau=0.003, tol=0, max_iter=150)
    run = Run(image, psf, settings, tune(image, psf, settings))
    fractions = [progress.fraction for progress in run]
    assert fractions == sorted(fractions)
    assert (len(fractions), fractions[-1], run.result().converged) == (150, 1, False)


def test_tuning_and_setting_up_can_be_cancelled(scene):
    _, image, psf = scene
    with pytest.raises(Cancelled):
        tune(image, psf, Settings(), cancelled=lambda: True)
    with pytest.raises(Cancelled):
        Run(image, psf, Settings(), tune(image, psf, Settings(tau=1)), cancelled=lambda: True)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(500, 500), (30, 80, 80)])
def test_the_memory_estimate_is_an_upper_bound(solver, shape):
    _, blurred, psf = blurred_scene(shape, extent=5)
    image = record(100 * blurred, (2, 100, 1.5))
    settings = Settings(solver=solver, tau=0 if solver == "richardson-lucy" else 0.01, max_iter=3)
    tuning = tune(image, psf, settings)
    solve(image, psf, settings, tuning)
    tracemalloc.start()
    solve(image, psf, settings, tuning)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.6 < peak / memory_needed(shape, psf.shape, settings) <= 1
