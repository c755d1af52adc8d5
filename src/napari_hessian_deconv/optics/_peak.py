"""The width of the peak in a line profile."""

from __future__ import annotations

import numpy as np

# Each end's level is the mean of this share of the line.
_END = 0.1
# A peak stands this many times as high as the ends scatter.
_CLEAR = 3.0


def profile_fwhm(distance: np.ndarray, values: np.ndarray) -> float | None:
    """The full width of the highest peak, halfway between its top and the background.

    The background is the straight line between the two ends. There is no width unless the line
    crosses a peak from side to side.
    """
    seen = np.isfinite(values)
    x, y = np.asarray(distance, float)[seen], np.asarray(values, float)[seen]
    count = max(round(_END * len(x)), 1)
    if len(x) < 5 or x[-1] <= x[0]:
        return None
    places, levels = ([one[:count].mean(), one[-count:].mean()] for one in (x, y))
    y = y - levels[0] - (x - places[0]) * (levels[1] - levels[0]) / (places[1] - places[0])
    top = int(y.argmax())
    half, scatter = y[top] / 2, np.concatenate([y[:count], y[-count:]]).std()
    low = np.flatnonzero(y < half)
    left, right = low[low < top], low[low > top]
    # Where the ends differ by more than the peak's height, the line crosses an edge.
    least = max(_CLEAR * scatter, abs(levels[1] - levels[0]), 1e-6 * np.abs(levels).max())
    if y[top] <= least or not left.size or not right.size:
        return None
    rise, fall = (
        np.interp(half, y[[outer, inner]], x[[outer, inner]])
        for outer, inner in ((left[-1], left[-1] + 1), (right[0], right[0] - 1))
    )
    return float(fall - rise)
