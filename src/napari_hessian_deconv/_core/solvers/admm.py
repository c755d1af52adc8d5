"""Over-relaxed ADMM (Boyd et al. 2011, section 3.4.3), whose x-step is one division of spectra.

Each term f(Kx) gets a split z = Kx, a penalty rho and a scaled dual u. `Iteration` is the algorithm
in plain array code; `cpu.admm.FusedIteration` is the same in kernels, for the usual three terms.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, forward, inverse, like, numbers, spectral_sum, squared_size, squared_sum
from ..cpu.admm import RELAXATION, FusedIteration, Pull, raised
from ..functions import BOUNDS, DATA, PRIOR
from ..problem import Iterate, Problem, Term, as_change, field_sums

# A split's gap is about this share as telling of the distance to the minimum as a step of x is.
_GAP_SHARE = 0.2

Rho = Sequence[float]
"""A penalty for each term."""


class Iteration:
    """A split stores only `u + (1 - alpha) z`. `states` are those of an earlier run.

    Operators that work on spectra share the x-step's transforms, so an iteration has four FFTs.
    """

    def __init__(self, problem: Problem, x: Array, states: list[Array] | None) -> None:
        self._problem, self.x, self._spectrum = problem, x, forward(x)
        self._outputs = [term.operator(x) for term in problem.terms]
        self._powers = [like(term.operator.power(), x) for term in problem.terms]
        self._scales = [1.0] * len(problem.terms)
        self.states = states or [(1 - RELAXATION) * output for output in self._outputs]

    @property
    def blurred(self) -> Array:
        """Kx of the first term."""
        return self._outputs[0]

    def split(self, k: int, term: Term, output: Array, old: float, rescale: float) -> Any:
        """The target `z - u` less the `output` Kx, and the squared norms that `Residual` has."""
        if term.is_quadratic:  # It needs no split: its target is the image itself.
            return term.function.y - output, [0 * squared_sum(output)] * 3
        # v = alpha Kx + (1 - alpha) z + u;  z = prox of f / rho at v;  u = v - z
        u = self.states[k]
        u += RELAXATION * output
        z = term.function.prox(u, 1 / old)
        u -= z
        miss = z - output
        norms = [squared_sum(one) for one in (miss, z, u)]
        u *= rescale
        miss -= u
        z *= 1 - RELAXATION
        u += z
        return miss, norms

    def __call__(
        self,
        terms: Sequence[Term],
        old: Rho,
        new: Rho,
        growth: Rho,
        anchor: Pull | None = None,
        data: Pull | None = None,
    ) -> tuple[Any, Any]:
        """Take a step. The splits were left under `terms` and `old`, and their duals grow.

        Terms that are shared with other problems may `anchor` x, or replace the first's split.

        Returns each split's squared norms, as `Residual` has them, and `movement`'s sums.
        """
        shape, sums = self.x.shape, []
        pull, step, divisor = 0 * self.x, 0 * self._spectrum, 0 * self._powers[0]
        if anchor is not None:
            pull, divisor = anchor.rho * anchor.miss, divisor + anchor.rho
        for k, (term, rho) in enumerate(zip(terms, new, strict=True)):
            if k == 0 and data is not None:
                rho, miss, norms = data
            else:
                miss, norms = self.split(
                    k, term, self._outputs[k], old[k], growth[k] * old[k] / rho
                )
            if term.operator.is_spectral:
                step += rho * term.operator.on_spectrum(forward(miss), adjoint=True)
            else:
                pull += rho * term.operator.adjoint(miss)
            divisor = divisor + rho * self._scales[k] * self._powers[k]
            sums += norms
            del miss

        # x = argmin of the sum of rho ||Kx - (z - u)||^2. Where K'K is no convolution, one that is
        # stronger takes its place. That adds a cost to the step, which vanishes as x settles.
        step = (step + forward(pull)) / divisor
        self._spectrum += step
        before, self.x = self.x, inverse(1 * self._spectrum, shape)
        sums += field_sums(self._problem, self.x, before)
        linearised = [k for k, term in enumerate(terms) if not term.operator.is_circulant]
        for k, operator in enumerate(term.operator for term in terms):
            earlier, self._outputs[k] = self._outputs[k] if k in linearised else None, None
            if operator.is_spectral:
                self._outputs[k] = inverse(operator.on_spectrum(1 * self._spectrum), shape)
            else:
                self._outputs[k] = operator(self.x)
            if k in linearised:
                length = spectral_sum(squared_size(step) * self._powers[k], shape)
                sums += [squared_sum(self._outputs[k] - earlier), length]
        read = iter(numbers(sums))
        *splits, moved = (list(itertools.islice(read, 3)) for _ in range(len(terms) + 1))
        for k in linearised:
            self._scales[k] = raised(self._scales[k], next(read), next(read), math.prod(shape))
        return splits, [moved]


@dataclass(eq=False)
class Splits:
    """ADMM's state, under these penalties and this problem. Another tau can carry on from it."""

    problem: Problem
    states: list[Array]
    penalties: Rho

    def copy(self) -> Splits:
        return Splits(self.problem, [1 * state for state in self.states], self.penalties)

    def suit(self, problem: Problem) -> bool:
        own, other = (
            [term.operator for term in one.in_role(PRIOR)] for one in (self.problem, problem)
        )
        return own == other and self.problem.options.halves == problem.options.halves


class Admm:
    """One problem's iterations, and the penalties between them."""

    def __init__(
        self, problem: Problem, x: Array, splits: Splits | None, fuse: bool = True
    ) -> None:
        splits = splits if splits is not None and splits.suit(problem) else None
        kind = FusedIteration if fuse and FusedIteration.takes(problem) else Iteration
        self.problem, self._count = problem, 0
        self.iteration = iteration = kind(problem, x, None if splits is None else splits.states)
        del x
        self._splits = splits = splits or Splits(
            problem, iteration.states, first_penalties(problem, iteration.x)
        )
        self._gap_scales = [
            _GAP_SHARE**2 / (max(term.operator.squared_norm, 1e-12) if role == PRIOR else 1)
            for term, role in zip(problem.terms, _roles(problem), strict=True)
        ]
        # A prior's dual is proportional to its tau, so its penalty follows.
        self._growth = [
            new / old if old else 1.0
            for new, old in zip(*map(_taus, (problem, splits.problem)), strict=True)
        ]
        self.penalties: Rho = [
            rho * (factor or 1) for rho, factor in zip(splits.penalties, self._growth, strict=True)
        ]

    def data_pull(self, predicted: Array) -> Pull:
        """The data's split, for a prediction that other problems have a share in."""
        old, new = self._splits.penalties[0], self.penalties[0]
        return Pull(new, *self.iteration.split(0, self.problem.terms[0], predicted, old, old / new))

    def step(self, anchor: Pull | None = None, data: Pull | None = None) -> Iterate:
        problem, splits, new = self.problem, self._splits, self.penalties
        old, self._count = splits.penalties, self._count + 1
        norms, moved = self.iteration(splits.problem.terms, old, new, self._growth, anchor, data)
        splits.problem, splits.penalties, self._growth = problem, new, [1.0] * len(new)
        residuals = [Residual(*map(math.sqrt, squares)) for squares in norms]
        self.penalties = rebalanced(problem, old, new, residuals, self._count)
        # x can rest while a dual builds up, so the splits' gaps count as change too.
        gaps = np.dot([one.gap**2 for one in residuals], self._gap_scales)
        change = as_change(problem, moved, math.sqrt(gaps / math.prod(problem.grid.shape)))
        return Iterate(self.iteration.x, change, memory=splits)


def admm(problem: Problem, x: Array, splits: Splits | None = None) -> Iterator[Iterate]:
    solver = Admm(problem, x, splits)
    del x, splits
    while True:
        yield solver.step()


def _roles(problem: Problem) -> list[str]:
    return [term.function.role for term in problem.terms]


def _taus(problem: Problem) -> list[float]:
    return [term.function.tau if term.function.role == PRIOR else 1.0 for term in problem.terms]


# The penalties set themselves. ADMM's error bound is least when a split's penalty is the size of
# its dual divided by the size of its primal. Both are measured as the solver runs, so the rule
# holds at any scale. The factors below change how soon the minimum is reached, never where it lies.
# They were chosen for the fewest iterations over 2-D and 3-D, Gaussian and Poisson, dense and
# sparse problems.


class Schedule(NamedTuple):
    """How stiff the penalties are. The factors multiply each split's balance."""

    data: float
    rough: float
    bound: float
    first_rough: float
    """The regularizer's first penalty, over tau."""
    doubling: int
    """The iterations over which the penalties double."""
    data_share: float
    """The data penalty's ceiling, as a share of the data term's curvature."""
    bound_share: float = 0.12
    """The bounds' floor, as a share of the other penalties: their dual is zero until one is met."""


_USUAL = Schedule(data=4.0, rough=1.1, bound=5.0, first_rough=4.0, doubling=50, data_share=0.17)
# A weighted problem has to gather light where its blur says little, and the penalties alone hold
# that back. Soft ones halve the iterations.
_SOFT = Schedule(data=4.0, rough=0.2, bound=2.2, first_rough=1.0, doubling=50, data_share=0.15)
# In a stack they would also carry the edge of a tile far inwards, through what the blur loses.
_SOFT_STACK = _SOFT._replace(rough=0.38, bound_share=0.75)
# Stiffer penalties than this many times the first only slow the last iterations.
_STIFFEST = 8
# The range of the regularizer's penalty, in the data term's curvatures, that float32 can take.
_ROUGH_RANGE = 1e-7, 1e6
# A perfect fit leaves the data term no dual. Its penalty then stays above this share of the
# regularizer's, kept within this range of curvatures.
_DATA_PER_ROUGH, _DATA_FLOOR_RANGE = 0.3, (1e-5, 1e-2)
# With no bounds, their split only keeps the x-step's divisor from zero.
_UNBOUNDED_SHARE = 1e-3
# The most that a penalty changes at once, as one iteration's norms can mislead.
_LARGEST_STEP = 3


class Residual(NamedTuple):
    """The norms of one split: of Kx - z, of z, and of the dual divided by the penalty."""

    gap: float
    size: float
    dual: float

    def balance(self, penalty: float) -> float:
        return penalty * self.dual / (math.hypot(self.size, self.gap) + 1e-20)


def _schedule(problem: Problem) -> Schedule:
    if not problem.options.soft:
        return _USUAL
    return _SOFT_STACK if problem.grid.is_stack else _SOFT


def _penalties(problem: Problem, prior: Any, data: Any, bound: Any) -> Rho:
    """From a rule for each role, which takes a term's number and what the earlier roles came to."""
    roles, likelihood = _roles(problem), problem.in_role(DATA)[0].function
    # The data term's second derivative at the brightness of the structure.
    level = max(likelihood.level + likelihood.shift, likelihood.photon)
    curvature = 1 / level if likelihood.poisson else 1.0
    rho = {k: prior(k, curvature) for k, role in enumerate(roles) if role == PRIOR}
    rough = max(rho.values(), default=curvature)
    fits = {
        k: 1.0 if problem.terms[k].is_quadratic else data(k, curvature, rough)
        for k, role in enumerate(roles)
        if role == DATA
    }
    unbounded = problem.bounds == (-math.inf, math.inf)
    least = min(rough, max(fits.values())) * (
        _UNBOUNDED_SHARE if unbounded else _schedule(problem).bound_share
    )
    rho |= fits | {k: bound(k, least) for k, role in enumerate(roles) if role == BOUNDS}
    return [rho[k] for k in range(len(roles))]


def first_penalties(problem: Problem, x: Array | None = None) -> Rho:
    schedule, taus = _schedule(problem), _taus(problem)

    def prior(k: int, curvature: float) -> float:
        stiffness, term = problem.options.stiffness, problem.terms[k]
        if problem.options.soft and not stiffness and x is not None:
            # Weights can span decades, so the balance is estimated: the dual is as large as they.
            rough = squared_size(forward(x))
            rough *= like(term.operator.power(), x)
            size, dual = numbers(
                [spectral_sum(rough, x.shape), squared_sum(term.function.weights + 0 * x)]
            )
            stiffness = schedule.rough * math.sqrt(dual / (size + 1e-12 * dual))
        return max((stiffness or schedule.first_rough) * taus[k], _ROUGH_RANGE[0] * curvature)

    return _penalties(
        problem,
        prior,
        lambda k, curvature, rough: schedule.data_share * curvature,
        lambda k, least: least,
    )


def rebalanced(problem: Problem, old: Rho, now: Rho, residuals: list[Residual], count: int) -> Rho:
    """The penalties after `count` iterations. `old` are those that `residuals` were measured with.

    Changes become rarer as the run goes on, so that ADMM's convergence is undisturbed.
    """
    if count < max(problem.options.steady, 2) or count % (1 << max(count.bit_length() - 3, 0)):
        return now
    balance, schedule = (
        list(map(Residual.balance, residuals, old)),
        _schedule(problem),
    )
    # Soft penalties shape the bright structure quickly; stiff ones then settle the flat regions.
    stiffness = min(1 + count / schedule.doubling, _STIFFEST)

    def towards(k: int, target: float) -> float:
        return _within(target, (1 / _LARGEST_STEP, _LARGEST_STEP), now[k])

    def prior(k: int, curvature: float) -> float:
        return towards(k, _within(schedule.rough * stiffness * balance[k], _ROUGH_RANGE, curvature))

    def data(k: int, curvature: float, rough: float) -> float:
        wanted = min(schedule.data * balance[k], schedule.data_share * curvature) * stiffness
        least = _within(_DATA_PER_ROUGH * rough, _DATA_FLOOR_RANGE, curvature)
        return towards(k, max(wanted, least))

    def bound(k: int, least: float) -> float:
        return towards(k, max(schedule.bound * balance[k], least))

    return _penalties(problem, prior, data, bound)


def _within(value: float, limits: tuple[float, float], unit: float) -> float:
    return min(max(value, limits[0] * unit), limits[1] * unit)
