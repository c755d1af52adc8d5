"""Problems that the papers do not have, against a convex solver."""

from dataclasses import FrozenInstanceError
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

from napari_hessian_deconv import Camera, Noise, Settings
from napari_hessian_deconv._core.functions import Interval, Likelihood, Roughness
from napari_hessian_deconv._core.operators.algebra import Grid, Identity, Sample
from napari_hessian_deconv._core.operators.filters import Convolution, Differences
from napari_hessian_deconv._core.problem import Problem, Term
from napari_hessian_deconv._core.regularizers import Regularizer, make_regularizer
from napari_hessian_deconv._core.solvers.admm import admm
from napari_hessian_deconv._core.solvers.mfista import mfista
from napari_hessian_deconv._solve.objective import make_problem
from napari_hessian_deconv._solve.start import begun
from napari_hessian_deconv._spec.result import Tuning
from tests.engine import oracle

RNG = np.random.default_rng(0)


def data(y):
    return Likelihood(y.astype(np.float32), np.ones(y.shape, bool))


def prior(grid, regularizer, tau, axes=""):
    return Term(Differences(grid, regularizer.filters, axes=axes), Roughness(regularizer, tau))


def least(problem):
    x = next(islice(admm(problem, np.zeros(problem.grid.shape, np.float32)), 600, None)).x
    return problem.objective(np.clip(x, *problem.bounds))


def test_four_axes_with_a_prior_along_time():
    grid, psf = Grid.periodic((3, 3, 3, 4)), RNG.random((3, 3, 3)).astype(np.float32)
    y = RNG.random(grid.shape)
    along_time = Regularizer((({(0,): -1.0, (1,): 1.0},),))
    problem = Problem(
        grid,
        (
            Term(Convolution(grid, psf / psf.sum()), data(y)),
            prior(grid, make_regularizer(Settings("tv"), 3), 0.002, "ZYX"),
            prior(grid, along_time, 0.005, "T"),
            Term(Identity(grid), Interval(0.2)),
        ),
    )
    x, blur = cp.Variable((3, 36)), oracle.blur_matrix(psf, (3, 3, 4))
    rough = sum(oracle.Operators((3, 3, 4)).expression(x[t], "tv") for t in range(3))
    cost = cp.sum_squares(x @ blur.T - y.reshape(3, -1)) / 2 + 0.002 * rough
    cost += 0.005 * cp.sum(cp.abs(oracle.first_difference(3, "wrap") @ x))
    assert least(problem) == pytest.approx(
        cp.Problem(cp.Minimize(cost), [x >= 0.2]).solve("CLARABEL"), rel=1e-3
    )
    with pytest.raises(ValueError, match=r"one prior term.*admm"):
        next(mfista(problem, np.zeros(grid.shape, np.float32)))


def test_two_views_that_do_not_lie_on_the_grid():
    shape, views, cost = (8, 9), [], 0
    x = cp.Variable(72)
    for samples in (np.s_[1:7, 2:8], np.s_[0:8:2, 0:9:3]):
        grid, psf = Grid(shape, np.s_[0:8, 0:9], samples), RNG.random((3, 3)).astype(np.float32)
        rows = np.arange(72).reshape(shape)[samples]
        y = RNG.random(rows.shape)
        views.append(Term(Sample(grid) @ Convolution(grid, psf / psf.sum()), data(y)))
        cost += cp.sum_squares(oracle.blur_matrix(psf, shape)[rows.ravel()] @ x - y.ravel()) / 2
    terms = (
        *views,
        prior(grid, make_regularizer(Settings(), 2), 0.01),
        Term(Identity(grid), Interval()),
    )
    cost += 0.01 * oracle.Operators(shape).expression(x, "hessian")
    assert least(Problem(grid, terms)) == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve("CLARABEL"), rel=2e-3
    )


def test_the_start_changes_nothing_in_the_problem():
    image = 100 + 2.0 * RNG.poisson(50, (12, 12))
    tuning = Tuning(
        0.01, Noise(14.0, Camera(2, 100)), adaptive=True, dark_level=100.0, brightness=99.0
    )
    problem = make_problem(image, np.full((3, 3), 1 / 9), Settings(), tuning)
    x = RNG.random(problem.grid.shape, np.float32)
    before, (weighted, _) = problem.objective(x), begun(problem, lambda: None)
    assert problem.objective(x) == before != weighted.objective(x)
    with pytest.raises(FrozenInstanceError):
        problem.terms = ()
