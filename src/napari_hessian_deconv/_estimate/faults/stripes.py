"""The offsets of a camera's rows. Those of its columns are the same, transposed.

A row's offset is the same all along it, and has nothing to do with the next row's. The specimen
differs along the row, and the PSF makes it smooth from one row to the next.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from .limits import NoiseCurve

# Rows are averaged in pieces of this many pixels, and need so many pieces to be compared.
_PIECE, _FEWEST_PIECES, _MOST_PIECES, _FEWEST_ROWS = 8, 4, 48, 24
# The fourth difference, which is blind to what the PSF passes, and what it makes of white noise.
_FINE, _FINE_VARIANCE = 4, 70
_MEDIAN_SQUARE = 0.455
# The twelfth difference must show this many times what real lines would give through the PSF.
_FINEST, _LINES_MARGIN = 12, 4
# The share of a row that is one of its ends.
_END = 0.4
MOST_BEND = 8
"""A sharper PSF lets real lines look like offsets, and hardly amplifies those."""
# Rows must agree along their length by 1 + this / sqrt(rows) times more than noise does.
_BEYOND_CHANCE = 25
# Weaker offsets than this share of the pixels' noise cost under 0.05 dB.
_WEAKEST = 0.15
# A lone row is faulty at this many standard errors.
_LONE_ERRORS = 8
# Its contrast is that of these rows, which reach beyond two real lines on either side of a gap.
_AROUND = np.array([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5])
# Tuned on simulated fibres, spots and cells: the width in rows over which the specimen's slopes are
# measured, how much its slopes count, and the share of the noise that counts against them.
_SLOPE_ROWS, _SLOPE_WEIGHT, _NOISE_WEIGHT = 2.0, 10.0, 0.2
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Rows:
    """The means of the pieces of a plane's rows, and their noise variances: infinite if hidden."""

    means: np.ndarray
    variances: np.ndarray
    pixel_variance: float

    @classmethod
    def of(cls, plane: np.ndarray, noise: NoiseCurve) -> Rows | None:
        """None if the plane is too small, or too little of it is observed."""
        pieces = min(plane.shape[1] // _PIECE, _MOST_PIECES)
        if pieces < _FEWEST_PIECES or len(plane) < _FEWEST_ROWS:
            return None
        length = plane.shape[1] // pieces
        means = plane[:, : pieces * length].reshape(len(plane), pieces, length) @ np.full(
            length, 1 / length, np.float32
        )
        seen = np.isfinite(means)
        if np.count_nonzero(seen) < _FEWEST_PIECES * _FEWEST_ROWS:
            return None
        means = np.where(seen, means, means[seen].mean()).astype(float)
        pixel = noise.variance(ndimage.uniform_filter1d(means, 5, axis=0))
        return cls(means, np.where(seen, pixel / length, np.inf), float(np.median(pixel[seen])))

    def differences(self, order: int, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From row to row, with the largest variance among the pieces that each one takes."""
        count = len(means) - order
        variances = np.maximum.reduce([self.variances[k : k + count] for k in range(order + 1)])
        return np.diff(means, order, axis=0), variances


def strength(rows: list[Rows], psf: np.ndarray) -> float:
    """The standard deviation of the offsets in these planes; zero unless it is sure and matters.

    `psf` is the focal plane's.
    """
    variance = _shared_variance(rows, _FINE)
    if variance < _WEAKEST**2 * np.mean([r.pixel_variance for r in rows]):
        return 0.0
    # They must also exceed, at the very finest scale, what real lines across the field would give.
    spread = np.pad(np.maximum(psf, 0).sum(axis=1), _FINEST)
    passed = np.sum(np.diff(spread, _FINEST) ** 2) / np.sum(np.diff(spread, 2) ** 2)
    bends = np.mean([np.mean(np.diff(r.means.mean(axis=1), 2) ** 2) for r in rows])
    lines = _LINES_MARGIN * passed * bends / math.comb(2 * _FINEST, _FINEST)
    return math.sqrt(variance) if _shared_variance(rows, _FINEST, 0) > lines else 0.0


def _shared_variance(rows: list[Rows], order: int, doubt: float = _BEYOND_CHANCE) -> float:
    """That of white offsets which would give these differences; zero if noise could."""
    fine, variances = map(
        np.concatenate, zip(*(r.differences(order, r.means) for r in rows), strict=True)
    )
    usable = np.isfinite(variances).sum(axis=1) >= _FEWEST_PIECES
    if np.count_nonzero(usable) < _FEWEST_ROWS - order:
        return 0.0
    fine, weights = fine[usable], 1 / variances[usable]
    total = weights.sum(axis=1)
    common = (weights * fine).sum(axis=1) / total
    scatter = (weights * (fine - common[:, None]) ** 2).sum(axis=1)
    chance = scatter / (np.count_nonzero(weights, axis=1) - 1) / total
    agreement = float(np.median(common**2 / (chance + 1e-30))) / _MEDIAN_SQUARE
    if agreement < 1 + doubt / math.sqrt(len(common)):
        return 0.0
    # Both ends of the rows must show it: an edge or a grating in the specimen seldom spans them.
    place = np.cumsum(weights > 0, axis=1) / np.count_nonzero(weights, axis=1)[:, None]
    ends = [
        np.average(fine, axis=1, weights=weights * part)
        for part in (place < _END, place > 1 - _END)
    ]
    shared = np.median((ends[0] + ends[1]) ** 2) - np.median((ends[0] - ends[1]) ** 2)
    return float(shared) / (4 * _MEDIAN_SQUARE * math.comb(2 * order, order))


def lone_rows(rows: Rows, bend: float) -> np.ndarray:
    """By how much each row stands out, if it does so along its length and light could not."""
    fine, variances = rows.differences(_FINE, rows.means)
    seen = np.isfinite(variances).all(axis=1)
    sizes = np.zeros(len(rows.means))
    middle = fine.shape[1] // 2
    # The middle tap of the fourth difference is 6.
    excess = np.sort(fine, axis=1)[:, middle] / 6
    error = np.sqrt(np.sort(variances, axis=1)[:, middle] * _FINE_VARIANCE / fine.shape[1]) / 6
    for row in np.flatnonzero(seen & (abs(excess) > _LONE_ERRORS * error)):
        around = rows.means[np.clip(row + 2 + _AROUND, 0, len(sizes) - 1)]
        allowed = _LONE_ERRORS * error[row] + bend * np.ptp(
            np.median(around - around.mean(axis=0), axis=1)
        )
        along = np.quantile(fine[row] / (6 * excess[row]), 0.2) > 0.5
        if along and abs(excess[row]) > max(
            allowed, 0.99 * abs(excess[max(row - 2, 0) : row + 3]).max()
        ):
            sizes[row + 2] = excess[row]
    return sizes


def offsets(rows: Rows, spread: float | np.ndarray) -> np.ndarray:
    """The likeliest offsets, given their standard deviation, which may differ by row.

    It is a least-squares fit to the first and second differences between rows, in which a piece
    counts for less where the specimen has slopes of its own.
    """
    count = len(rows.means)
    prior = 1 / (np.broadcast_to(spread, count) ** 2 + 1e-9 * rows.pixel_variance)
    found = np.zeros(count)
    for _ in range(_ROUNDS):
        bands, pull = np.zeros((3, count)), np.zeros(count)
        bands[0] = prior
        for order, taps, noise in ((1, (-1, 1), _NOISE_WEIGHT), (2, (1, -2, 1), 6)):
            steps, variances = rows.differences(order, rows.means)
            left = (steps - np.diff(found, order)[:, None]) * np.isfinite(variances)
            slopes = ndimage.gaussian_filter1d(left, _SLOPE_ROWS, axis=0) ** 2
            slopes = ndimage.uniform_filter1d(slopes, round(4 * _SLOPE_ROWS) + 1, axis=0)
            weights = 1 / (noise * variances + _SLOPE_WEIGHT * abs(slopes))
            total, asked = weights.sum(axis=1), (weights * steps).sum(axis=1)
            for i, tap in enumerate(taps):
                pull[i : count - order + i] += tap * asked
                for j in range(i, order + 1):
                    bands[j - i, i : count - order + i] += tap * taps[j] * total
        found = linalg.solveh_banded(bands, pull, lower=True)
    return found.astype(np.float32)
