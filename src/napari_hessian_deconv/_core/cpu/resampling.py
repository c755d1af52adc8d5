"""The kernel of `operators.displacement.Resampling`."""

from __future__ import annotations

import numpy as np

from .common import kernel

# Six pixels pass a fifth of a cycle per pixel within 1%, and a blurred image has little beyond.
TAPS = range(-2, 4)


@kernel
def _add_product(total: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
    for x in range(len(total)):
        total[x] += weights[x] * values[x]


@kernel
def resample(
    planes: np.ndarray,
    offsets: np.ndarray,
    along_x: bool,
    adjoint: bool,
    out: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """The planes are flat, and `out` begins as zero. Each row's weights serve all planes."""
    rows, columns = offsets.shape
    weights, below = np.empty((6, columns), np.float32), np.empty(columns, np.float32)
    one, two, three = np.float32(1), np.float32(2), np.float32(3)
    outer, middle, inner = np.float32(1 / 120), np.float32(1 / 24), np.float32(1 / 12)
    for y in range(rows):
        for x in range(columns):
            below[x] = np.floor(offsets[y, x])
            f = offsets[y, x] - below[x]
            a, b, c = (f + two) * (f + one), f * (f - one), (f - two) * (f - three)
            weights[0, x], weights[1, x] = -outer * (f + one) * b * c, middle * (f + two) * b * c
            weights[2, x], weights[3, x] = -inner * a * (f - one) * c, inner * a * f * c
            weights[4, x], weights[5, x] = -middle * a * b * (f - three), outer * a * b * (f - two)
        # Pixels with the same whole offset read a stretch of neighbours, which goes much faster.
        stop = 0
        while stop < columns:
            start = stop
            while stop < columns and below[stop] == below[start]:
                stop += 1
            for k in range(6):
                x, step = start, int(below[start]) + k - 2
                while x < stop:
                    row, column = (y, (x + step) % columns) if along_x else ((y + step) % rows, x)
                    count = min(stop - x, columns - column)
                    here, there = y * columns + x, row * columns + column
                    to, of = (there, here) if adjoint else (here, there)
                    for z in range(begin, end):
                        _add_product(
                            out[z, to : to + count],
                            weights[k, x : x + count],
                            planes[z, of : of + count],
                        )
                    x += count
