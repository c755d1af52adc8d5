from itertools import pairwise

import numpy as np
import pytest
from scipy import fft

from napari_hessian_deconv._core.solvers.annealing import difference_terms, sample_image
from napari_hessian_deconv._core.solvers.auxiliaries import EDGE, POSITIVITY
from napari_hessian_deconv._solve.run import Run
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.engine.tuning import tune
from tests.engine.oracle import Operators
from tests.engine.scenes import blurred_scene, isnr, restored

PSI = {EDGE: lambda b: abs(b) / (2 + 2 * abs(b)), POSITIVITY: lambda b: 1.0 * (b < 0)}


@pytest.mark.parametrize("potential", PSI)
@pytest.mark.parametrize("precision", [0.23, 2.0, 15.0, 40.0])
@pytest.mark.parametrize("u", [-30.0, -1.3, 0.0, 0.6, 4.0])
def test_auxiliaries_follow_their_exact_distribution(potential, precision, u):
    drawn = potential.sample(np.full(50_000, u, np.float32), precision, np.random.default_rng(0))
    b = u + np.linspace(-15, 15, 60_001)
    density = np.exp(-precision * ((u - b) ** 2 / 2 + PSI[potential](b)))
    empirical = np.searchsorted(np.sort(drawn), b) / drawn.size
    # Near u = -sqrt(2) positivity's two modes trade places within a few rows of the table.
    limit = 0.004 * max(precision, 6) if (potential, u) == (POSITIVITY, -1.3) else 0.025
    assert np.abs(empirical - density.cumsum() / density.sum()).max() < limit


@pytest.mark.parametrize("potential", PSI)
def test_phi_is_the_least_cost_over_the_auxiliary(potential):
    u, b = np.linspace(-6, 6, 241), np.linspace(-8, 8, 16_001)[:, None]
    least = ((u - b) ** 2 / 2 + PSI[potential](b)).min(axis=0)
    np.testing.assert_allclose(potential.phi(u.astype(np.float32)), least, atol=1e-5)


@pytest.mark.parametrize("shape", [(4, 3), (2, 3, 2)])
def test_images_follow_their_exact_gaussian(shape):
    rng = np.random.default_rng(0)
    matrix = 0.5 * np.eye(12) - Operators(shape).laplacian
    precision = fft.rfftn(matrix[0].reshape(shape)).real.astype(np.float32)
    pull = rng.standard_normal(shape, np.float32)
    drawn = np.array([sample_image(precision, pull, 0.3, rng).ravel() for _ in range(6000)])
    np.testing.assert_allclose(drawn.mean(0), np.linalg.solve(matrix, pull.ravel()), atol=0.015)
    np.testing.assert_allclose(np.cov(drawn.T), 0.3 * np.linalg.inv(matrix), atol=0.008)


def test_the_weights_are_the_papers():
    weights, scales = zip(*difference_terms("combined", 2), strict=True)
    assert weights == pytest.approx([0.77] * 2 + [0.23] * 3, abs=0.001)
    assert scales == (16, 16, 24, 24, 24)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(48, 48), (12, 24, 24)])
@pytest.mark.parametrize("order", ["first", "second", "combined"])
def test_at_zero_temperature_the_objective_falls_and_the_image_improves(shape, order):
    truth, blurred, psf = blurred_scene(shape, extent=7)
    image = blurred + 0.02 * np.random.default_rng(0).normal(size=shape)
    settings = Settings("geman-yang", order=order, deterministic=True, max_iter=40)
    run = Run(image, psf, settings, tune(image, psf, settings))
    objectives = [run.result().objective for _ in run]
    assert all(later <= earlier * (1 + 1e-5) for earlier, later in pairwise(objectives))
    assert isnr(run.image(), image, truth) > 1


def test_a_seed_repeats_a_run():
    _, image, psf = blurred_scene((24, 24))
    first, again, other = (
        restored(image, psf, solver="annealing", tau=1e-3, max_iter=10, seed=seed).image
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
