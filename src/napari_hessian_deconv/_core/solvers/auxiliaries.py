"""The auxiliary arrays of half-quadratic regularization (Geman and Yang 1995, sections III, IV-D).

Each difference u has a partner b, at the cost `(u - b)^2 / 2 + psi(b)`. The least cost over b is
the non-convex penalty phi(u); for fixed b the cost is quadratic in the image.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

_ROWS, _OFFSETS, _QUANTILES = 385, 192, 128


@dataclass(frozen=True)
class Potential:
    psi: Callable[[np.ndarray], np.ndarray]
    best: Callable[[np.ndarray], np.ndarray]
    """The b of least cost for each u."""
    flat_beyond: float
    """The |u| beyond which psi hardly pulls b away from u."""

    def phi(self, u: np.ndarray) -> np.ndarray:
        b = self.best(u)
        return 0.5 * (u - b) ** 2 + self.psi(b)

    def sample(self, u: np.ndarray, precision: float, rng: np.random.Generator) -> np.ndarray:
        """Draw each b with density `exp(-precision * cost)`."""
        table, reach = _table(self, precision)
        row = np.clip((np.arcsinh(u) + reach) * ((_ROWS - 1) / (2 * reach)) + 0.5, 0, _ROWS - 1)
        return (
            u + table[row.astype(np.intp), rng.integers(_QUANTILES, size=u.shape, dtype=np.uint8)]
        )


@lru_cache(maxsize=4)
def _table(potential: Potential, precision: float) -> tuple[np.ndarray, float]:
    """The quantiles of b - u, in rows equally spaced in arcsinh(u), and the largest arcsinh(u)."""
    width = precision**-0.5
    reach = math.asinh(potential.flat_beyond + 4 * width)
    u = np.sinh(np.linspace(-reach, reach, _ROWS))[:, None]
    span = 1.5 + 5 * width
    step = 2 * span / _OFFSETS
    # psi has its corner or jump at b = 0, so that is made an edge of the cells.
    edges = np.linspace(-span, span, _OFFSETS + 1) - u % step
    offsets = edges[:, 1:] - step / 2
    density = np.exp(-precision * (0.5 * offsets**2 + potential.psi(u + offsets)))
    cumulative = np.cumsum(np.pad(density, ((0, 0), (1, 0))), axis=1)
    # Row r's distribution is lifted to [r, r + 1], so that one interpolation inverts them all.
    rows = np.arange(_ROWS)[:, None]
    table = np.interp(
        rows + (np.arange(_QUANTILES) + 0.5) / _QUANTILES,
        (rows + cumulative / cumulative[:, -1:]).ravel(),
        edges.ravel(),
    )
    return table.astype(np.float32), reach


def _best_edge(u: np.ndarray) -> np.ndarray:
    """Zero up to |u| = 1/2; beyond, the root of `b + 1 / (2 (1 + b)^2) = |u|`, by Newton."""
    excess = np.maximum(np.abs(u) - 0.5, 0)
    b = excess + np.minimum(np.sqrt(excess / 1.5), 0.5)
    for _ in range(3):
        # Written so that nothing cancels near b = 0, where the root is double.
        miss = b * b * (b + 1.5) / (1 + b) ** 2 - excess
        b = b - miss * (1 + b) ** 3 / (b * (3 + b * (3 + b)) + 1e-20)
    return np.copysign(b, u)


EDGE = Potential(lambda b: np.abs(b) / (2 * (1 + np.abs(b))), _best_edge, 12.0)
"""The paper's example 3."""

POSITIVITY = Potential(
    lambda b: (b < 0).astype(b.dtype), lambda u: np.where((u < 0) & (u * u < 2), 0, u), 1.5
)
"""Eq. 12."""
