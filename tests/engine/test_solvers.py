"""Every solver against an interior-point solver, on problems small enough for dense matrices."""

from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage, special
from skimage.restoration import richardson_lucy

from napari_hessian_deconv._solve.objective import make_grid, make_problem
from napari_hessian_deconv._solve.run import Run, solve
from napari_hessian_deconv._solve.start import begun
from napari_hessian_deconv._spec.methods import check_combination
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.engine.tuning import tune
from tests.engine import oracle
from tests.engine.scenes import blobs, blurred_scene, gaussian_psf, record, restored

BASE = {"tau": 0.02, "noise": "gaussian", "adaptive": False, "boundary": "periodic", "bounds": None}
CAMERA = {"noise": (0.02, -0.1, 1.5), "tau": 0.5}
OTHERS = [
    "laplacian",
    "modified-laplacian",
    "affine-tv",
    "haar",
    "tikhonov-gradient",
    "tikhonov-laplacian",
]
CASES = [
    *[(ndim, {"p": p}) for ndim in (2, 3) for p in (1, 2, np.inf)],
    *[(ndim, {"regularizer": name}) for ndim in (2, 3) for name in ("tv", *OTHERS)],
    *[(ndim, {"differences": "neumann"}) for ndim in (2, 3)],
    *[(ndim, {"bounds": (0.1, 0.5)}) for ndim in (2, 3)],
    *[(ndim, {**CAMERA, "bounds": (-0.1, None)}) for ndim in (2, 3)],
    (2, {"p": 1.5}),
    (2, {"p": 4, "bounds": (0, None)}),
    (2, {"boundary": "free"}),
    (2, {"boundary": "free", "regularizer": "tv", "bounds": (0, None)}),
    (2, {"boundary": "free", **CAMERA, "bounds": (0, None)}),
    (3, {"boundary": "free", "differences": "neumann"}),
    (2, {"masked": True}),
    (3, {"masked": True, "p": 1, "bounds": (None, 0.5)}),
    (2, {"zoom": 2}),
    (2, {"tau": 5.0}),
    (2, {"tau": 1e-3}),
    *[(ndim, {"saturation": 0.25}) for ndim in (2, 3)],
    (2, {**CAMERA, "saturation": 0.25, "boundary": "free", "bounds": (-0.1, None)}),
]


@cache
def case(number):
    ndim, keywords = CASES[number]
    keywords, rng = dict(keywords), np.random.default_rng(number)
    shape, psf_shape = ((9, 8), (3, 4)) if ndim == 2 else ((4, 5, 4), (3, 2, 3))
    psf = rng.random(psf_shape) ** 3
    image = ndimage.convolve(blobs(shape, number, 1), psf / psf.sum(), mode="wrap")
    image += 0.05 * rng.normal(size=shape)
    mask = rng.random(shape) < 0.6 if keywords.pop("masked", False) else None
    settings = Settings(**{**BASE, **keywords}, voxel_size=(2.0, 1.0, 1.3)[-ndim:])
    return image, psf, settings, mask


@cache
def minimum(number):
    image, psf, settings, mask = case(number)
    return oracle.minimum(image, psf, settings, make_grid(image.shape, psf.shape, settings), mask)


def solvable():
    for number, (ndim, keywords) in enumerate(CASES):
        for solver in ("admm", "mfista", "irls"):
            try:
                check_combination(replace(case(number)[2], solver=solver), ndim)
            except ValueError:
                continue
            yield pytest.param(number, solver, id=f"{solver}-{ndim}d-{keywords}")


def test_no_solver_refuses_a_case_that_it_should_take():
    taken = Counter(one.values[1] for one in solvable())
    # ADMM has no Neumann differences. IRLS has no bounds, and few orders of the Hessian.
    assert taken == {"mfista": len(CASES), "admm": len(CASES) - 3, "irls": len(CASES) - 13}


@pytest.mark.slow
@pytest.mark.parametrize(("number", "solver"), list(solvable()))
def test_every_solver_reaches_the_minimum(number, solver):
    image, psf, settings, mask = case(number)
    limit = {"admm": 1200, "mfista": 600, "irls": 150}[solver]
    inner = 100 if solver == "irls" else None
    settings = replace(settings, solver=solver, tol=1e-7, max_iter=limit, inner_iter=inner)
    result = solve(image, psf, settings, tune(image, psf, settings, mask), mask)
    least, minimiser = minimum(number)
    assert result.objective == pytest.approx(least, rel=3e-4)
    if mask is None and settings.zoom == 1:
        np.testing.assert_allclose(result.image, minimiser, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["circulant", "diagonal", "none"])
def test_every_preconditioner_reaches_the_minimum(preconditioner):
    image, psf, settings, _ = case(1)
    settings = replace(settings, solver="irls", preconditioner=preconditioner, tol=0, max_iter=150)
    result = solve(image, psf, settings, tune(image, psf, settings))
    assert result.objective == pytest.approx(minimum(1)[0], rel=1e-3)


@pytest.mark.parametrize("tau", [0.02, 0.3])
@pytest.mark.parametrize("inner_iter", [1, 3, 10])
@pytest.mark.parametrize("continuation", [False, True])
def test_the_objective_of_mfista_never_rises(tau, inner_iter, continuation):
    image, psf, settings, _ = case(1)
    settings = replace(settings, solver="mfista", tol=0, max_iter=40, tau=tau)
    settings = replace(settings, inner_iter=inner_iter, continuation=continuation)
    run = Run(image, psf, settings, tune(image, psf, settings))
    blur = oracle.blur_matrix(psf, image.shape)
    operators = oracle.Operators(image.shape, settings.voxel_size)
    objectives = [
        np.sum((blur @ x.ravel() - image.ravel()) ** 2) / 2 + tau * operators.value(x, "hessian")
        for x in (run.image() for _ in run)
    ]
    assert len(objectives) == 40
    assert all(later <= earlier * (1 + 1e-5) for earlier, later in pairwise(objectives))
    assert objectives[-1] < 0.9 * objectives[0]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["admm", "mfista"])
@pytest.mark.parametrize("shape", [(9, 8), (4, 5, 4)])
def test_the_default_objective_with_its_weights_reaches_the_minimum(shape, solver):
    psf = gaussian_psf(0.8, (3,) * len(shape))
    image = record(ndimage.convolve(0.2 + 40 * blobs(shape, 1, 1), psf), (2, 100, 1.3))
    settings = Settings(noise=(2, 100, 1.3), tau=0.02, solver=solver, tol=1e-7, max_iter=1500)
    settings = replace(settings, boundary="free" if len(shape) == 2 else "periodic")
    tuning = tune(image, psf, settings)
    problem, _ = begun(make_problem(image, psf, settings, tuning), lambda: None)
    weights = problem.terms[1].function.weights
    assert weights.max() > 1.2 * weights.min()
    bounded = replace(settings, bounds=(100, None))
    least, minimiser = oracle.minimum(
        image.astype(float), psf, bounded, problem.grid, None, weights
    )
    result = solve(image, psf, settings, tuning)
    assert result.objective == pytest.approx(least, rel=5e-4)
    np.testing.assert_allclose(result.image, minimiser, atol=0.03 * np.ptp(minimiser))


@pytest.mark.parametrize("shape", [(16, 18), (6, 8, 8)])
def test_the_default_objective_is_that_of_the_reported_image(shape):
    psf, settings = (
        gaussian_psf(0.9, (5,) * len(shape)),
        Settings(boundary="periodic", noise=(2, 100, 1.5)),
    )
    spots = 3000 * (np.random.default_rng(0).random(shape) < 0.02)
    image = record(ndimage.convolve(5 + spots, psf, output=float, mode="wrap"), (2, 100, 1.5))
    tuning = tune(image, psf, settings)
    weights = (
        begun(make_problem(image, psf, settings, tuning), lambda: None)[0].terms[1].function.weights
    )
    x = (result := solve(image, psf, settings, tuning)).image.ravel().astype(float)
    seen, expected = (
        (one - 100.0) / 2 + 1.5**2 for one in (image.ravel(), oracle.blur_matrix(psf, shape) @ x)
    )
    hessian = [one @ x for one in oracle.Operators(shape, centred=True).hessian.values()]
    roughness = weights.ravel() @ np.linalg.norm(hessian, axis=0)
    misfit = special.kl_div(seen.clip(0), expected).sum()
    assert result.objective == pytest.approx(misfit + result.tau * roughness, rel=1e-3)


@pytest.mark.parametrize("solver", ["admm", "mfista", "irls"])
def test_the_reported_objective_is_that_of_the_reported_image(solver):
    image, psf, settings, _ = case(1)
    settings = replace(settings, solver=solver, max_iter=3)
    result = solve(100 * image + 500, psf, settings, tune(100 * image + 500, psf, settings))
    miss = oracle.blur_matrix(psf, image.shape) @ result.image.ravel() - (100 * image + 500).ravel()
    roughness = oracle.Operators(image.shape, settings.voxel_size).value(result.image, "hessian")
    assert result.objective == pytest.approx(miss @ miss / 2 + settings.tau * roughness, rel=1e-4)


@pytest.mark.slow
def test_the_solvers_agree_under_adaptive_weights():
    _, blurred, psf = blurred_scene((40, 40))
    image = record(20 + 300 * blurred, (2, 100, 1.5))
    common = {"noise": (2, 100, 1.5), "tau": 0.003, "tol": 0}
    fast = restored(image, psf, max_iter=600, **common)
    slow = restored(image, psf, max_iter=1200, solver="mfista", **common)
    assert slow.objective == pytest.approx(fast.objective, rel=1e-3)
    assert fast.objective != pytest.approx(
        restored(image, psf, max_iter=600, adaptive=False, **common).objective, rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("tau", [1e-4, 1e-3, 0.1, 100])
@pytest.mark.parametrize("regularizer", ["hessian", "tv"])
def test_admm_stops_only_near_the_minimum(tau, regularizer):
    _, blurred, psf = blurred_scene((64, 64))
    image = blurred + 0.01 * np.random.default_rng(0).normal(size=blurred.shape)
    common = {"tau": tau, "regularizer": regularizer, "noise": "gaussian"}
    stopped = restored(image, psf, max_iter=2000, **common)
    final = restored(image, psf, tol=0, max_iter=2500, **common)
    assert stopped.converged
    assert np.std(stopped.image - final.image) < 0.04 * image.std()


def test_richardson_lucy_matches_scikit_image_away_from_the_border():
    psf = gaussian_psf(1.2, (7, 7))
    truth = np.pad(blobs((30, 30)) * 100, 40) + 10
    image = ndimage.convolve(truth, psf)
    result = restored(image, psf, solver="richardson-lucy", noise=(1, 0, 0), max_iter=5)
    expected = richardson_lucy(image, psf, 5, clip=False)
    np.testing.assert_allclose(result.image[35:-35, 35:-35], expected[35:-35, 35:-35], rtol=1e-3)
    np.testing.assert_allclose(result.image[0], 10, rtol=0.01)


@pytest.mark.parametrize("regularizer", ["hessian", "tv"])
def test_continuation_gets_closer_to_the_minimum_from_few_pixels(regularizer):
    truth = blobs((96, 96), size=4)
    mask = np.random.default_rng(0).random(truth.shape) < 0.02
    keywords = {**BASE, "tau": 2e-5, "solver": "mfista", "regularizer": regularizer}
    stepped, direct = (
        restored(truth, None, mask, continuation=c, **keywords) for c in (True, False)
    )
    assert stepped.objective < direct.objective
