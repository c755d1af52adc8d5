"""The regularizers. Each is a list of difference filters and a pointwise norm of their outputs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations, product
from typing import Protocol

import numpy as np

GROUPS, SCHATTEN, SQUARED = range(3)
"""The kinds of norm: the sum of the Euclidean lengths of consecutive groups of components, the lp
norm of a matrix's eigenvalues, and the squared length."""
Norm = tuple[int, np.ndarray, float]
"""A kind, where the groups end, and p."""
Filter = dict[tuple[int, ...], float]
"""Offset of a neighbour -> its coefficient."""


@dataclass(frozen=True)
class Regularizer:
    groups: tuple[tuple[Filter, ...], ...]
    kind: int = GROUPS
    p: float = 2.0

    @property
    def filters(self) -> list[Filter]:
        return [taps for group in self.groups for taps in group]

    @property
    def degree(self) -> int:
        """R(c x) = c ** degree * R(x)."""
        return 2 if self.kind == SQUARED else 1

    @property
    def norm(self) -> Norm:
        return self.kind, np.cumsum([0, *map(len, self.groups)], dtype=np.int64), self.p


def _sum(terms: Iterable[tuple[float, Filter]]) -> Filter:
    total: Filter = defaultdict(float)
    for factor, taps in terms:
        for offset, coefficient in taps.items():
            total[offset] += factor * coefficient
    return dict(total)


def _chain(first: Filter, second: Filter) -> Filter:
    return _sum(
        (a * b, {tuple(i + j for i, j in zip(u, v, strict=True)): 1.0})
        for (u, a), (v, b) in product(first.items(), second.items())
    )


class Differences:
    """Finite differences on voxels of a given size. The shortest side counts as 1.

    They look forward, as in the papers. `centred` second differences treat both ways alike.
    On a sheared grid, the voxel above another lies `lean` pixels aside in the next plane.
    """

    def __init__(
        self, voxel_size: tuple[float, ...], centred: bool = False, lean: tuple[int, ...] = ()
    ) -> None:
        self.centred, self.lean = centred, lean
        self.spacing = [length / min(voxel_size) for length in voxel_size]
        self.axes = range(len(voxel_size))

    def along(self, axis: int, taps: dict[int, float]) -> Filter:
        way = (1, *self.lean) if self.lean and axis == 0 else [int(i == axis) for i in self.axes]
        return {tuple(step * n for n in way): c for step, c in taps.items()}

    def first(self, axis: int) -> Filter:
        return self.along(axis, {0: -1 / self.spacing[axis], 1: 1 / self.spacing[axis]})

    def second(self, i: int, j: int, factor: float = 1.0) -> Filter:
        if not self.centred:
            return _sum([(factor, _chain(self.first(i), self.first(j)))])
        scale = factor / (self.spacing[i] * self.spacing[j])
        if i == j:
            return _sum([(scale, self.along(i, {-1: 1, 0: -2, 1: 1}))])
        return _sum([(scale, _chain(*(self.along(k, {-1: -0.5, 1: 0.5}) for k in (i, j))))])

    def gradient(self) -> tuple[Filter, ...]:
        return tuple(self.first(axis) for axis in self.axes)

    def hessian(self, off_diagonal: float = math.sqrt(2)) -> tuple[Filter, ...]:
        diagonal = [self.second(i, i) for i in self.axes]
        return (
            *diagonal,
            *(self.second(i, j, off_diagonal) for i, j in combinations(self.axes, 2)),
        )

    def laplacian(self) -> Filter:
        """The central stencil, which restores better than the forward one (2012, section IV-B)."""
        return _sum((self.spacing[i] ** -2, self.along(i, {-1: 1, 0: -2, 1: 1})) for i in self.axes)


def _hessian(d: Differences, p: float) -> Regularizer:
    if math.isinf(p) and len(d.axes) == 2:
        # 2012, eq. 19: as two Euclidean groups it needs no eigenvalues, and IRLS can take it.
        yy, xx = d.second(0, 0), d.second(1, 1)
        trace, skew = _sum([(0.5, yy), (0.5, xx)]), _sum([(0.5, yy), (-0.5, xx)])
        return Regularizer(((trace,), (skew, d.second(0, 1))))
    return Regularizer((d.hessian(),), GROUPS if p == 2 else SCHATTEN, p)


def _haar(d: Differences, p: float) -> Regularizer:
    """The detail bands of one level of the undecimated Haar transform, a tight frame."""
    pairs = [(d.along(i, {0: 0.5, 1: 0.5}), _sum([(0.5, d.first(i))])) for i in d.axes]
    bands = [reduce(_chain, choice) for choice in product(*pairs)]
    return Regularizer(tuple((band,) for band in bands[1:]))


_TABLE: dict[str, Callable[[Differences, float], Regularizer]] = {
    "hessian": _hessian,
    "tv": lambda d, p: Regularizer((d.gradient(),)),
    "laplacian": lambda d, p: Regularizer(((d.laplacian(),),)),
    "modified-laplacian": lambda d, p: Regularizer(tuple((d.second(i, i),) for i in d.axes)),
    "affine-tv": lambda d, p: Regularizer(
        tuple(tuple(d.second(i, j) for j in d.axes) for i in d.axes)
    ),
    "haar": _haar,
    "tikhonov-gradient": lambda d, p: Regularizer((d.gradient(),), SQUARED),
    "tikhonov-laplacian": lambda d, p: Regularizer(((d.laplacian(),),), SQUARED),
    # Only its differences: annealing applies the non-convex penalty itself.
    "geman-yang": lambda d, p: Regularizer(tuple((f,) for f in (*d.gradient(), *d.hessian(1.0)))),
}
REGULARIZERS = tuple(_TABLE)


class Smoothing(Protocol):
    """The settings that decide the regularizer."""

    @property
    def regularizer(self) -> str: ...
    @property
    def p(self) -> float: ...
    @property
    def voxel_size(self) -> tuple[float, ...] | None: ...


def make_regularizer(
    settings: Smoothing, ndim: int, centred: bool = False, lean: tuple[int, ...] = ()
) -> Regularizer:
    differences = Differences(settings.voxel_size or (1.0,) * ndim, centred, lean)
    return _TABLE[settings.regularizer](differences, settings.p)


@cache
def component_count(name: str, ndim: int) -> int:
    """How many values Lx has at each voxel."""
    return len(_TABLE[name](Differences((1.0,) * ndim), 2.0).filters)
