"""The regularizers' pointwise norms: their value, and the projection onto their dual ball."""

import numpy as np

from ..regularizers import GROUPS, SCHATTEN, SQUARED, Norm
from .balls import length, project_any, project_max, project_sum
from .common import BLOCK, DUAL, EIGEN, POINT, RADIUS, ROW, SPARE, TINY, f32, inlined, kernel, u64
from .eigen import join_2x2, join_3x3, split_2x2, split_3x3


@inlined
def row(base: int, k: int) -> int:
    return u64(base + k * ROW)  # type: ignore[return-value]


@kernel
def sum_squares(work: np.ndarray, first: int, last: int) -> None:
    """SPARE <- the squared length of these components of POINT."""
    for i in range(BLOCK):
        work[SPARE + i] = TINY
    for k in range(first, last):
        point = row(POINT, k)
        for i in range(BLOCK):
            work[SPARE + i] += work[point + u64(i)] * work[point + u64(i)]


@kernel
def _scale(work: np.ndarray, first: int, last: int) -> None:
    for k in range(first, last):
        point, dual = row(POINT, k), row(DUAL, k)
        for i in range(BLOCK):
            work[dual + u64(i)] = work[point + u64(i)] * work[SPARE + i]


@kernel
def project(work: np.ndarray, norm: Norm) -> None:
    """DUAL <- POINT minus its proximal point under RADIUS times the norm.

    For a true norm that is the projection onto the dual ball. A matrix is projected through its
    eigenvalues (Lefkimmiatis, Ward and Unser 2013, proposition 1).
    """
    kind, ends, p = norm
    if kind == GROUPS:
        for group in range(len(ends) - 1):
            sum_squares(work, ends[group], ends[group + 1])
            for i in range(BLOCK):
                work[SPARE + i] = min(f32(1), work[RADIUS + i] / np.sqrt(work[SPARE + i]))
            _scale(work, ends[group], ends[group + 1])
    elif kind == SQUARED:
        for i in range(BLOCK):
            work[SPARE + i] = work[RADIUS + i] / (f32(0.5) + work[RADIUS + i])
        _scale(work, ends[0], ends[-1])
    else:
        split_2x2(work) if ends[-1] == 3 else split_3x3(work)
        if p == 1:
            project_max(work)
        elif p == np.inf:
            project_sum(work)
        else:
            project_any(work, p)
        join_2x2(work) if ends[-1] == 3 else join_3x3(work)


@kernel
def _weighted_spare(work: np.ndarray, root: bool) -> float:
    total = f32(0)
    for i in range(BLOCK):
        total += work[RADIUS + i] * (np.sqrt(work[SPARE + i]) if root else work[SPARE + i])
    return float(total)


@kernel
def measure(work: np.ndarray, norm: Norm) -> float:
    """The sum over the block of RADIUS times the norm of POINT."""
    kind, ends, p = norm
    if kind != SCHATTEN:
        total = 0.0
        for group in range(len(ends) - 1):
            sum_squares(work, ends[group], ends[group + 1])
            total += _weighted_spare(work, kind == GROUPS)
        return total
    split_2x2(work) if ends[-1] == 3 else split_3x3(work)
    for i in range(BLOCK):
        a, b, c = abs(work[EIGEN + i]), abs(work[EIGEN + ROW + i]), abs(work[EIGEN + 2 * ROW + i])
        if p == 1:
            work[SPARE + i] = a + b + c
        elif p == np.inf:
            work[SPARE + i] = max(max(a, b), c)
        else:
            work[SPARE + i] = length(np.float64(a), np.float64(b), np.float64(c), p)
    return _weighted_spare(work, kind == GROUPS)
