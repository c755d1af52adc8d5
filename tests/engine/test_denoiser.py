"""MFISTA gives the same result however its denoising steps are divided among threads."""

import numpy as np
import pytest

from napari_hessian_deconv import Settings
from napari_hessian_deconv._core.solvers import denoiser
from napari_hessian_deconv._solve.objective import make_problem
from napari_hessian_deconv._spec.result import Noise, Tuning


@pytest.mark.parametrize("differences", ["wrap", "neumann"])
@pytest.mark.parametrize("regularizer", ["hessian", "tv", "laplacian"])
@pytest.mark.parametrize("shape", [(131, 37), (125, 5, 6)])
def test_bands_give_the_result_of_the_whole_grid(shape, regularizer, differences, monkeypatch):
    rng = np.random.default_rng(0)
    settings = Settings(regularizer, boundary="periodic", differences=differences, inner_iter=3)
    problem = make_problem(rng.random(shape), None, settings, Tuning(1.0, Noise(1.0), (0.3, None)))
    problem = problem.weighted(0.5 + rng.random(shape, np.float32))
    both = []
    for threads in (1, 3):
        monkeypatch.setattr(denoiser, "thread_count", lambda _, threads=threads: threads)
        both.append(denoiser.Denoiser(problem))
    assert [len(one._bands) for one in both] == [0, 3]
    for _ in range(12):
        z = rng.standard_normal(shape, np.float32)
        (whole, its_value), (banded, value) = (denoise(z, 2.0) for denoise in both)
        np.testing.assert_allclose(banded, whole, atol=2e-5)
        assert value == pytest.approx(its_value, rel=1e-4)
