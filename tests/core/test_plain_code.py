"""The plain array code is the oracle of the kernels. It runs here in a library that has none."""

from itertools import islice

import array_api_strict as xp
import numpy as np
import pytest

from napari_hessian_deconv import Camera, Noise, Settings
from napari_hessian_deconv._core.arrays import moved
from napari_hessian_deconv._core.solvers.admm import admm
from napari_hessian_deconv._core.solvers.richardson_lucy import LightEstimate
from napari_hessian_deconv._solve.objective import make_problem
from napari_hessian_deconv._spec.result import Tuning
from tests.engine.test_whole_psf import whole_cone

CASES = {
    "poisson": {},
    "gaussian": {"noise": "gaussian"},
    "periodic": {"noise": "gaussian", "boundary": "periodic"},
    "clipped": {"saturation": 190.0},
    "tv": {"regularizer": "tv"},
    "haar": {"regularizer": "haar"},
    "squared": {"regularizer": "tikhonov-gradient"},
    "nuclear": {"p": 1},
    "spectral": {"p": np.inf},
    "any order": {"p": 1.5},
}


def problems(shape, haze=False, **keywords):
    """The same problem and start, in NumPy and in the other library."""
    rng, settings = np.random.default_rng(0), Settings(**keywords)
    image = 100 + 2.0 * rng.poisson(40 * rng.random(shape) + 10)
    camera = None if settings.noise == "gaussian" else Camera(2, 100, 1.5)
    noise = Noise(10.0, camera, keywords.get("saturation"))
    tuning = Tuning(
        0.01 if camera else 1.0, noise, (100.0, 400.0), dark_level=100.0, brightness=60.0
    )
    psf = whole_cone(shape, (2, 3, 3), (-0.5, 0, 0.5)) if haze else rng.random((3,) * len(shape))
    problem = make_problem(image, psf if haze else psf / psf.sum(), settings, tuning)
    problem = problem.weighted(rng.uniform(0.5, 2, problem.grid.shape))
    x = rng.standard_normal(problem.grid.shape, np.float32) / 3
    return (problem, x), (moved(problem, lambda a: xp.asarray(np.array(a))), xp.asarray(x))


def assert_admm_agrees(both):
    fused, plain = (next(islice(admm(*one), 5, None)) for one in both)
    np.testing.assert_allclose(np.from_dlpack(plain.x), fused.x, atol=3e-3)
    assert plain.change == pytest.approx(fused.change, rel=0.01)
    objectives = [problem.objective(x) for problem, x in both]
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-4)


@pytest.mark.parametrize("shape", [(9, 7), (4, 5, 6)])
@pytest.mark.parametrize("case", CASES)
def test_admm_takes_the_same_steps(case, shape):
    assert_admm_agrees(problems(shape, **CASES[case]))


def test_admm_takes_the_same_steps_with_haze_and_depth():
    assert_admm_agrees(problems((5, 12, 14), haze=True))


@pytest.mark.parametrize("haze", [False, True])
def test_richardson_lucy_takes_the_same_steps(haze):
    fused, plain = (
        LightEstimate(problem) for problem, _ in problems((5, 12, 14), haze, saturation=190.0)
    )
    for momentum in (0, 0.3, 0.6):
        fused.step(momentum)
        plain.step(momentum)
    np.testing.assert_allclose(np.from_dlpack(plain.light), fused.light, rtol=2e-3)
