"""Iteratively reweighted least squares, with preconditioned conjugate gradients.

Lefkimmiatis, Bourquard and Unser, "Hessian-based norm regularization for image restoration with
biomedical applications" (2012), table III; and their 3-D paper of the same year.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count, islice

import numpy as np

from ..arrays import filtered
from ..cpu import sweeps
from ..problem import Iterate, Problem, dot, relative_change

INNER_ITERATIONS = 20
# The floor under |Lx|, in spreads of the image. It starts high, which keeps the first systems well
# conditioned, and halves. Then it falls only as fast as the inner iterations can follow, down to
# what float32 resolves. Chosen for the fewest iterations to the convex solver's minimum.
_FIRST_FLOOR, _SLOW_FLOOR, _SLOW_FALL, _LAST_FLOOR = 0.02, 1e-3, 1.3, 3e-6
Operator = Callable[[np.ndarray], np.ndarray]


class Majorizer:
    """The system `(A'S'SA + L'WL) x = A'S'y` of the quadratic that touches the objective at x.

    Eq. 37. `floor` keeps the weights finite where Lx vanishes (eq. 48).
    """

    def __init__(self, problem: Problem, x: np.ndarray, floor: float) -> None:
        self.problem, self.stencil = problem, problem.stencil
        self.weights = self.stencil.new_field()
        regularizer = (self.stencil.taps, problem.regularizer.norm, problem.weight)
        haloed, step = self.stencil.haloed(x), (problem.tau, floor)
        self.stencil.read(sweeps.reweight, haloed, *regularizer, self.weights, step)
        self._power = problem.blur.power()

    def _rough(self, x: np.ndarray) -> np.ndarray:
        stencil, summed = self.stencil, self.stencil.new_haloed()
        stencil.write(sweeps.weighted_normal, stencil.haloed(x), stencil.taps, self.weights, summed)
        return stencil.fold_halo(summed)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        blur = self.problem.blur.linear
        if self.problem.data_term.is_complete:
            return filtered(x, self._power) + self._rough(x)
        return blur.adjoint(blur(x) * self.problem.data.observed) + self._rough(x)

    def residual(self, x: np.ndarray) -> np.ndarray:
        blur = self.problem.blur
        return -blur.adjoint(self.problem.data.gradient(blur(x))) - self._rough(x)

    def preconditioner(self, kind: str) -> Operator:
        problem, observed = self.problem, self.problem.data.observed
        if kind == "circulant":  # The nearest circulant matrix: eq. 47.
            means = self.weights.sum(axis=(0, 2), dtype=np.float64) / observed.size
            spectrum = self._power * np.float32(observed.mean()) + self.stencil.symbol(list(means))
            inverse = 1 / (spectrum + np.float32(1e-7))
            return lambda residual: filtered(residual, inverse)
        if kind == "diagonal":  # The 3-D paper's eq. 20.
            seen = problem.blur.squared().adjoint(observed.astype(np.float32))
            diagonal = np.maximum(seen, 1e-5 * seen.max()) + self.stencil.adjoint(self.weights, 2)
            return lambda residual: residual / diagonal
        return np.copy


def conjugate_gradients(system: Majorizer, x: np.ndarray, kind: str) -> Iterator[np.ndarray]:
    """Improve x in place, and yield each step that was added to it."""
    precondition = system.preconditioner(kind)
    residual = system.residual(x)
    direction = precondition(residual)
    energy = first = dot(residual, direction)
    while energy > 1e-16 * first:
        product = system(direction)
        curvature = dot(direction, product)
        if not curvature > 0:
            return
        length = np.float32(energy / curvature)
        step = length * direction
        x += step
        yield step
        residual -= length * product
        smoothed = precondition(residual)
        previous, energy = energy, dot(residual, smoothed)
        direction = smoothed + np.float32(energy / previous) * direction


def irls(problem: Problem, x: np.ndarray, memory: None = None) -> Iterator[Iterate]:
    options = problem.options
    for done in count():
        floor = max(_FIRST_FLOOR * 0.5**done, _SLOW_FLOOR / (done + 1) ** _SLOW_FALL, _LAST_FLOOR)
        previous, x = x, x.copy()
        steps = conjugate_gradients(Majorizer(problem, x, floor), x, options.preconditioner)
        for _ in islice(steps, options.inner_iter or INNER_ITERATIONS):
            pass
        yield Iterate(x, relative_change(problem, x, previous))
