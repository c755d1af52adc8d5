"""ADMM for several problems on one grid, with terms that tie their unknowns to each other.

A tie is one more split. Each problem keeps its own x-step, in which the tie's operator counts as
its diagonal bound, so the frames still take the fast kernels one at a time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, namespace
from ..cpu.admm import RELAXATION, Pull
from ..operators.algebra import Operator
from ..operators.displacement import shifted
from ..problem import Iterate, Problem
from ..threads import each
from .admm import Admm

# The penalty of the split along time is at most the data's, and so many times what the blur leaves
# of that at an average frequency. A stiffer one would hold back the detail of a widefield stack.
_PENALTY = 100.0

Pulls = Iterator[list[dict[str, Pull]]]
"""For each iteration, the keywords of each member's `Admm.step`."""


@dataclass(frozen=True, eq=False)
class Steadiness:
    """Half the sum, over rows r and voxels, of `w_r (sum_k c_rk S_(r+k) (x_(r+k) - dark))^2`.

    The coefficients c take a difference along time, and S undoes a frame's drift.
    """

    members: tuple[int, ...]
    coefficients: np.ndarray
    weights: tuple[Array, ...]
    drift: np.ndarray
    """Of each member, in voxels."""
    dark: float
    units: tuple[float, ...]
    """What each member's objective is multiplied by in the sum of all."""

    def _light(self, number: int, x: Array) -> Array:
        return shifted(x - self.dark, -self.drift[number])

    def values(self, problems: Sequence[Problem], xs: Sequence[Array]) -> list[float]:
        """What it adds to each member's objective: the row that is centred on it."""
        light, values = [self._light(*pair) for pair in enumerate(xs)], [0.0] * len(xs)
        for r, (row, weight) in enumerate(
            zip(self.coefficients.tolist(), self.weights, strict=True)
        ):
            change = sum(c * one for c, one in zip(row, light[r:], strict=False))
            values[r + len(row) // 2] = float(namespace(weight).sum(weight * change**2)) / 2
        return [value / unit for value, unit in zip(values, self.units, strict=True)]

    def _factors(self, rho: float) -> tuple[list[Array], list[dict[int, Array]]]:
        """`1 + C'WC / rho = L D L'` at each voxel: 1 / D, and each row of L by its columns."""
        rows, reach = self.coefficients.tolist(), self.coefficients.shape[1] - 1
        inverse: list[Array] = []
        lower: list[dict[int, Array]] = []
        for i in range(len(self.members)):
            row: dict[int, Array] = {}
            for j in range(max(i - reach, 0), i + 1):
                entry = float(i == j) + sum(
                    (rows[r][i - r] * rows[r][j - r] / rho) * self.weights[r]
                    for r in range(max(i - reach, 0), min(j + 1, len(rows)))
                )
                other = row if i == j else lower[j]
                entry -= sum(row[k] * other[k] / inverse[k] for k in row if k in other)
                if i == j:
                    inverse.append(1 / entry)
                else:
                    row[j] = entry * inverse[j]
            lower.append(row)
        return inverse, lower

    def pulls(self, solvers: Sequence[Admm], states: list[Array]) -> Pulls:
        """`states` holds `u + (1 - alpha) z` from one run to the next, after its penalty."""
        count = len(solvers)
        penalties = np.multiply([one.penalties[0] for one in solvers], self.units)
        power = solvers[0].problem.blur.power()
        share = min(_PENALTY * float(namespace(power).mean(power)), 1.0)
        rho = states[0] if states else share * float(np.median(penalties))
        inverse, lower = self._factors(rho)
        voxels = math.prod(solvers[0].problem.grid.shape)
        while True:
            light = each(lambda n: self._light(n, solvers[n].iteration.x), count, voxels)
            states[:] = states or [rho, *((1 - RELAXATION) * one for one in light)]
            # v = alpha Kx + (1 - alpha) z + u;  z = (1 + C'WC / rho)^-1 v
            z: list[Array] = []
            for v, one, row in zip(states[1:], light, lower, strict=True):
                v += RELAXATION * one
                z.append(1 * v)
                for j, factor in row.items():
                    z[-1] -= factor * z[j]
            for one, factor in zip(z, inverse, strict=True):
                one *= factor
            for i in reversed(range(count)):
                for j, factor in lower[i].items():
                    z[j] -= factor * z[i]

            def pull(n: int, z: list[Array] = z, light: list[Array] = light) -> dict[str, Pull]:
                u, miss = states[n + 1], light[n]
                u -= z[n]
                miss -= z[n]
                miss += u
                miss *= -1
                u += (1 - RELAXATION) * z[n]
                return {"anchor": Pull(rho / self.units[n], shifted(miss, self.drift[n]))}

            yield each(pull, count, voxels)


@dataclass(frozen=True, eq=False)
class Mixing:
    """Member c's data see `dark_c + sum_d m_cd S_cd (A_d x_d - dark_d)`, in place of `A x`."""

    members: tuple[int, ...]
    matrix: np.ndarray
    units: tuple[float, ...]
    """What each member's objective is multiplied by in the sum of all."""

    moves: Mapping[tuple[int, int], Operator] = field(default_factory=dict)
    """Each S that is not the identity."""

    def _moved(self, c: int, d: int, x: Array, *, back: bool = False) -> Array:
        if (move := self.moves.get((c, d))) is None:
            return x
        return move.adjoint(x) if back else move(x)

    @cached_property
    def _others(self) -> list[dict[int, float]]:
        rows = enumerate(self.matrix.tolist())
        return [{d: m for d, m in enumerate(row) if m and d != c} for c, row in rows]

    def predicted(self, problems: Sequence[Problem], blurred: Sequence[Array]) -> list[Array]:
        return [
            sum(
                (
                    m * self._moved(c, d, blurred[d] - problems[d].data.dark)
                    for d, m in others.items()
                ),
                own,
            )
            for c, (own, others) in enumerate(zip(blurred, self._others, strict=True))
        ]

    def values(self, problems: Sequence[Problem], xs: Sequence[Array]) -> list[float]:
        own = [problem.blur(x) for problem, x in zip(problems, xs, strict=True)]
        triples = zip(problems, own, self.predicted(problems, own), strict=True)
        return [one.data.value(mixed) - one.data.value(alone) for one, alone, mixed in triples]

    def pulls(self, solvers: Sequence[Admm], states: list[Array]) -> Pulls:
        problems, sums = [one.problem for one in solvers], self.matrix.sum(axis=1)
        while True:
            predicted = self.predicted(problems, [one.iteration.blurred for one in solvers])
            pulls = [one.data_pull(its) for one, its in zip(solvers, predicted, strict=True)]
            del predicted
            # M' rho miss, over Schur's bound of M' rho M.
            weighted = (np.array([pull.rho for pull in pulls]) * self.units)[:, None] * self.matrix
            bounds = sums @ weighted
            misses = (
                sum(
                    m * self._moved(c, d, pulls[c].miss, back=True)
                    for c, m in enumerate(column)
                    if m
                )
                for d, column in enumerate((weighted / bounds).T.tolist())
            )
            yield [
                {"data": Pull(float(bound / unit), miss, pull.norms)}
                for pull, bound, unit, miss in zip(pulls, bounds, self.units, misses, strict=True)
            ]


Tie = Steadiness | Mixing


def together(
    problems: Sequence[Problem],
    starts: list[Iterate],
    ties: Sequence[Tie],
    states: Sequence[list[Any]],
) -> Iterator[list[Iterate]]:
    """It empties `starts`. `states` has a list for each tie, in which another run can carry on."""
    mixed = {number for tie in ties if isinstance(tie, Mixing) for number in tie.members}
    solvers = []
    for number, problem in enumerate(problems):
        start, splits_data = starts.pop(0), not problem.data_term.is_quadratic
        solvers.append(Admm(problem, start.x, start.memory, splits_data or number not in mixed))
    del start
    tied = [
        (tie.members, tie.pulls([solvers[number] for number in tie.members], state))
        for tie, state in zip(ties, states, strict=True)
    ]
    while True:
        keywords: list[dict[str, Pull]] = [{} for _ in solvers]
        for members, pulls in tied:
            for number, more in zip(members, next(pulls), strict=True):
                keywords[number] |= more
        yield each(
            lambda n, keywords=keywords: solvers[n].step(**keywords[n]),
            len(solvers),
            math.prod(problems[0].grid.shape),
        )
