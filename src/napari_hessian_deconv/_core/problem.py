"""A problem is a list of terms: minimise the sum of f(Kx) over an unknown on a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Array, namespace, numbers, on_cpu, squared_sum
from .cpu import sweeps
from .cpu.stencil import Stencil
from .functions import BOUNDS, DATA, PRIOR, Interval, Likelihood
from .operators.algebra import Grid
from .regularizers import Regularizer
from .threads import LIGHT, share


@dataclass(frozen=True, eq=False)
class Term:
    """f(Kx), of an `Operator` K and a `Function` f."""

    operator: Any
    function: Any

    @cached_property
    def is_complete(self) -> bool:
        """Whether it is data that observe every voxel of a convolution's output exactly."""
        data = self.function
        if data.role != DATA or not self.operator.is_circulant or data.ceiling < math.inf:
            return False
        return bool(namespace(data.observed).all(data.observed))

    @property
    def is_quadratic(self) -> bool:
        """Whether the Fourier transform diagonalises it."""
        return self.is_complete and not self.function.poisson


@dataclass(frozen=True)
class Options:
    """How solvers go about it. Only annealing's change where they end."""

    max_iter: int = 200
    inner_iter: int | None = None
    soft: bool = False
    """Whether ADMM takes the softer penalties that suit a weighted prior."""
    stiffness: float = 0.0
    """The prior's first penalty over its tau, if a good one is known."""
    steady: int = 0
    """For so many iterations the penalties stay as they began, and so do not depend on the data."""
    spread: float = math.inf
    """The most that a change is measured against, so that a bright neighbour ends no run early."""
    halves: bool = False
    """Whether ADMM may keep its splits in 16 bits."""
    continuation: bool = False
    preconditioner: str = "circulant"
    order: str = "combined"
    deterministic: bool = False
    seed: int | None = 0
    peak: float = 1.0
    """The brightest structure, which sets the scales of annealing's penalty."""


@dataclass(frozen=True, eq=False)
class Problem:
    """It never changes. Its values are float32, and should be of order 1.

    ADMM takes any terms. The other solvers follow papers whose problem has one term of each role,
    and read its parts by the papers' names below.
    """

    grid: Grid
    terms: tuple[Term, ...]
    options: Options = field(default_factory=Options)

    def objective(self, x: Array) -> float:
        if self.fits_kernels:  # They need no array of all the differences.
            return self.data.value(self.blur(x)) + self.tau * self.roughness(self.stencil.haloed(x))
        return sum(term.function.value(term.operator(x)) for term in self.terms)

    def in_role(self, role: str) -> list[Term]:
        return [term for term in self.terms if term.function.role == role]

    def _only(self, role: str) -> Term:
        if len(terms := self.in_role(role)) != 1:
            raise ValueError(
                f"This solver takes one {role} term, but the problem has {len(terms)}. "
                "Use the admm solver."
            )
        return terms[0]

    @property
    def fits_kernels(self) -> bool:
        """Whether it is the papers' problem, on NumPy arrays of two or three axes."""
        usual = [term.function.role for term in self.terms] == [DATA, PRIOR, BOUNDS]
        return usual and on_cpu(self.data.y) and len(self.grid.shape) in (2, 3)

    @property
    def data_term(self) -> Term:
        return self._only(DATA)

    @property
    def blur(self) -> Any:
        return self.data_term.operator

    @property
    def data(self) -> Likelihood:
        return self.data_term.function

    @property
    def regularizer(self) -> Regularizer:
        return self._only(PRIOR).function.regularizer

    @property
    def tau(self) -> float:
        return self._only(PRIOR).function.tau

    @property
    def differences(self) -> Any:
        return self._only(PRIOR).operator

    @property
    def bounds(self) -> tuple[float, float]:
        interval = self._only(BOUNDS).function if self.in_role(BOUNDS) else Interval()
        return interval.lower, interval.upper

    @property
    def stencil(self) -> Stencil:
        return self.differences.stencil

    @cached_property
    def weight(self) -> np.ndarray:
        """R's weights, laid out for the stencil's kernels."""
        return self.stencil.sites_of(self._only(PRIOR).function.weights)

    def roughness(self, haloed: np.ndarray) -> float:
        """R of an image that carries the stencil's halo."""
        taps, norm = self.stencil.taps, self.regularizer.norm
        return sum(self.stencil.read(sweeps.value, haloed, taps, norm, self.weight))


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a solver yields."""

    x: Array
    """On the solve grid, and perhaps a little outside the bounds. The next iteration reuses it."""
    change: float
    """How far this iteration moved, as a share of the image's spread."""
    objective: float | None = None
    """In the solver's units, if the solver had to compute it anyway."""
    memory: Any = None
    """What the same solver can start from, beyond x."""


def field_limits(problem: Problem) -> np.ndarray:
    """The field of view's start and stop along three axes, as the kernels take it."""
    limits = [(part.start, part.stop) for part in problem.grid.field]
    return np.array([(0, 1)] * (3 - len(limits)) + limits, np.int64)


def movement(problem: Problem, new: Array, old: Array) -> list[Any]:
    """Within the field of view: the squared change, and the new values' sum and sum of squares."""
    if on_cpu(new) and new.ndim < 4:
        shape, lines = (1,) * (3 - new.ndim) + new.shape, new.size // new.shape[-1]
        arguments = (new.ravel(), old.ravel(), shape, field_limits(problem))
        return share(sweeps.movement, lines, LIGHT * new.size, *arguments)
    return [numbers(field_sums(problem, new, old))]


def field_sums(problem: Problem, new: Array, old: Array) -> list[Array]:
    new, old = new[problem.grid.field], old[problem.grid.field]
    return [squared_sum(new - old), namespace(new).sum(new), squared_sum(new)]


def as_change(problem: Problem, sums: Sequence[Any], at_least: float = 0.0) -> float:
    """The RMS change within the field of view, over the spread there, from `movement`'s sums.

    Noise counts as spread too, so that a blank image converges.
    """
    voxels = math.prod(part.stop - part.start for part in problem.grid.field)
    moved, mean, square = (sum(column) / voxels for column in zip(*sums, strict=True))
    noise = problem.in_role(DATA)[0].function.noise
    return math.sqrt(
        max(moved, at_least**2)
        / (min(max(square - mean**2, 0), problem.options.spread**2) + noise**2 + 1e-8)
    )


def relative_change(problem: Problem, new: Array, old: Array) -> float:
    return as_change(problem, movement(problem, new, old))


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """An accurate inner product. BLAS would leave its threads spinning on the kernels' cores."""
    return float((a * b).sum())
