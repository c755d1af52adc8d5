"""Frames that are solved together, against a convex solver."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

from napari_hessian_deconv import Settings
from napari_hessian_deconv._core.functions import Interval
from napari_hessian_deconv._core.operators.algebra import Grid, Identity
from napari_hessian_deconv._core.operators.filters import Convolution
from napari_hessian_deconv._core.problem import Iterate, Problem, Term
from napari_hessian_deconv._core.regularizers import make_regularizer
from napari_hessian_deconv._core.solvers.together import Mixing, Steadiness, together
from tests.core.test_terms import data, prior
from tests.engine import oracle

SHAPE, TAU = (5, 7), 0.004
GRID, SIZE = Grid.periodic(SHAPE), 35


class Frames:
    """Random problems, and the same for the convex solver without their data terms."""

    def __init__(self, count):
        self.rng = rng = np.random.default_rng(count)
        self.y, psfs = rng.random((count, SIZE)), rng.random((count, 3, 3)).astype(np.float32)
        rough = prior(GRID, make_regularizer(Settings(), 2), TAU)
        self.problems = [
            Problem(
                GRID,
                (
                    Term(Convolution(GRID, psf / psf.sum()), data(y.reshape(SHAPE))),
                    rough,
                    Term(Identity(GRID), Interval(0.1)),
                ),
            )
            for psf, y in zip(psfs, self.y, strict=True)
        ]
        self.units = tuple(rng.uniform(0.5, 2, count).tolist())
        self.x = cp.Variable((count, SIZE))
        self.blurred = [oracle.blur_matrix(psf, SHAPE) @ self.x[n] for n, psf in enumerate(psfs)]

    def assert_minimised(self, tie, predicted, more=0):
        cost = more
        for n, unit in enumerate(self.units):
            rough = oracle.Operators(SHAPE).expression(self.x[n], "hessian")
            cost += unit * (cp.sum_squares(predicted[n] - self.y[n]) / 2 + TAU * rough)
        least = cp.Problem(cp.Minimize(cost), [self.x >= 0.1]).solve("CLARABEL")
        starts = [Iterate(np.zeros(SHAPE, np.float32), np.inf) for _ in self.units]
        steps = next(islice(together(self.problems, starts, [tie], [[]]), 1500, None))
        xs = [step.x.clip(0.1) for step in steps]
        own = [problem.objective(x) for problem, x in zip(self.problems, xs, strict=True)]
        assert np.add(own, tie.values(self.problems, xs)) @ self.units == pytest.approx(least, 2e-3)


def test_a_weighted_term_along_time_on_a_drifting_stage():
    frames, drift = Frames(4), np.array([(0, 0), (1, 0), (1, -2), (2, -3)], float)
    rows = np.array([(1, -2, 1), (0.5, -1.5, 1)], float)
    weights = tuple(frames.rng.uniform(0, 3, (2, *SHAPE)).astype(np.float32))
    index = np.arange(SIZE).reshape(SHAPE)
    still = [
        frames.x[n][np.roll(index, -shift.astype(int), (0, 1)).ravel()] - 0.1
        for n, shift in enumerate(drift)
    ]
    changes = (sum(c * one for c, one in zip(rows[r], still[r:], strict=False)) for r in (0, 1))
    more = sum(w.ravel() @ cp.square(d) / 2 for w, d in zip(weights, changes, strict=True))
    tie = Steadiness((0, 1, 2, 3), rows, weights, drift, 0.1, frames.units)
    frames.assert_minimised(tie, frames.blurred, more)


def test_three_channels_that_bleed_into_each_other():
    frames, matrix = Frames(3), np.array([(1, 0.1, 0), (0.4, 1, 0.2), (0.05, 0.3, 1)])
    mixed = [sum(m * one for m, one in zip(row, frames.blurred, strict=True)) for row in matrix]
    frames.assert_minimised(Mixing((0, 1, 2), matrix, frames.units), mixed)
