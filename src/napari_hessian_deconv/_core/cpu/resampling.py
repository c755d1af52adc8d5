"""The kernel of `operators.displacement.Resampling`."""

from __future__ import annotations

import numpy as np

from .common import kernel

# Six pixels pass a fifth of a cycle per pixel within 1%, and a blurred image has little beyond.
TAPS = range(-2, 4)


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
    size = columns if along_x else rows
    weights, sources = np.empty((columns, 6), np.float32), np.empty((columns, 6), np.uint32)
    for y in range(rows):
        for x in range(columns):
            below = np.floor(offsets[y, x])
            f = offsets[y, x] - below
            a, b, c = (f + 2) * (f + 1), f * (f - 1), (f - 2) * (f - 3)
            weights[x, 0], weights[x, 1] = (f + 1) * b * c / -120, (f + 2) * b * c / 24
            weights[x, 2], weights[x, 3] = a * (f - 1) * c / -12, a * f * c / 12
            weights[x, 4], weights[x, 5] = a * b * (f - 3) / -24, a * b * (f - 2) / 120
            at = ((x if along_x else y) + int(below) - 2) % size
            for k in range(6):
                sources[x, k] = y * columns + at if along_x else at * columns + x
                at = at + 1 if at + 1 < size else 0
        for z in range(begin, end):
            plane, row = planes[z], slice(y * columns, (y + 1) * columns)
            if adjoint:
                values, total = plane[row], out[z]
                for x in range(columns):
                    for k in range(6):
                        total[sources[x, k]] += weights[x, k] * values[x]
            else:
                values = out[z][row]
                for x in range(columns):
                    value = np.float32(0)
                    for k in range(6):
                        value += weights[x, k] * plane[sources[x, k]]
                    values[x] = value
