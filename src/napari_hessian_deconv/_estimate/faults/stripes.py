"""Faults of rows: a camera's offsets, and the shift between the rows of a two-way scan.

A row's offset is the same all along it, and has nothing to do with the next row's. The specimen
differs along the row, and the PSF makes it smooth from one row to the next. The offsets of columns
are the same, transposed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg, ndimage

from .. import holdout
from .limits import NoiseCurve, faded_in, proved

# Rows are averaged in pieces of this many pixels, and need so many pieces to be compared.
_PIECE, _FEWEST_PIECES, _MOST_PIECES, _FEWEST_ROWS = 8, 4, 48, 24
# The fourth difference, which is blind to what the PSF passes, and what it makes of white noise.
_FINE, _FINE_VARIANCE = 4, 70
_MEDIAN_SQUARE = 0.455
# A frequency with this many times the power of those round it is a grating's, of which so many go.
_PEAK, _MOST_PEAKS = 10, 12
# The twelfth difference must show this many times what real lines would give through the PSF.
_FINEST, _LINES_MARGIN = 12, 4
# The share of a row that is one of its ends, and in how many standard deviations an offset lies.
_END, _OUTLYING = 0.45, 3
MOST_BEND = 8
"""A sharper PSF lets real lines look like offsets, and hardly amplifies those."""
# Weaker offsets than this share of the pixels' noise cost under 0.05 dB.
_WEAKEST = 0.12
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

    def without_gratings(self, psf: np.ndarray) -> Rows:
        """Less the waves across the rows that stand out, if light could make them through `psf`."""
        count, means = len(self.means), self.means.copy()
        taper, row = np.hanning(count), np.arange(count)
        passed = abs(fft.rfft(psf.sum(axis=1), 16 * max(count, len(psf)))) / psf.sum()
        waves, free = [], np.ones(len(passed), bool)
        frequencies = np.linspace(0, np.pi, len(passed))
        for _ in range(_MOST_PEAKS):
            steps = np.diff(means.mean(axis=1), prepend=means[0].mean())
            size = abs(fft.rfft((steps - steps.mean()) * taper, 2 * len(passed) - 2))
            usual = ndimage.median_filter(size[::8], len(passed) // 16 | 1, mode="mirror")
            excess = size**2 / (usual.repeat(8)[: len(size)] ** 2 + 1e-30)
            # Light is never negative, so a wave is at most twice its mean. The PSF may be too wide.
            possible = 2 * abs(means).mean() * np.sqrt(passed)
            free &= size < possible * np.sin(frequencies / 2) * taper.sum()
            peaks = free & (excess > _PEAK) & (size == ndimage.maximum_filter1d(size, 3))
            if not peaks.any():
                break
            phases = frequencies[np.argmax(size * peaks)] * row
            # The second pair lets the wave's strength and period be a little off.
            waves += [wave(phases) * tilt for wave in (np.cos, np.sin) for tilt in (1, row / count)]
            design = np.column_stack(waves)
            fit = np.linalg.lstsq(np.diff(design, 2, 0), np.diff(self.means, 2, 0), rcond=1e-3)[0]
            means = self.means - design @ fit
        return replace(self, means=means)


def strength(rows: list[Rows], psf: np.ndarray) -> float:
    """The standard deviation of the offsets in these planes, as far as it is proved and matters.

    `psf` is the focal plane's.
    """
    variance, lead = _shared_variance(rows, _FINE)
    noise = math.sqrt(np.mean([r.pixel_variance for r in rows]))
    if not (share := proved(lead) * faded_in(math.sqrt(variance), _WEAKEST * noise + 1e-30)):
        return 0.0
    # They must also exceed, at the very finest scale, what real lines across the field would give.
    spread = np.pad(np.maximum(psf, 0).sum(axis=1), _FINEST)
    passed = np.sum(np.diff(spread, _FINEST) ** 2) / np.sum(np.diff(spread, 2) ** 2)
    bends = np.mean([np.mean(np.diff(r.means.mean(axis=1), 2) ** 2) for r in rows])
    lines = _LINES_MARGIN * passed * bends / math.comb(2 * _FINEST, _FINEST)
    finest, lead = _shared_variance(rows, _FINEST)
    return math.sqrt(variance) * share * faded_in(finest, lines + 1e-30) * proved(lead)


def _shared_variance(rows: list[Rows], order: int) -> tuple[float, float]:
    """That of white offsets which would give these differences, and their held-out lead.

    Each end of a row is predicted from the other, since an edge in the specimen seldom spans both.
    """
    fine, variances = map(
        np.concatenate, zip(*(r.differences(order, r.means) for r in rows), strict=True)
    )
    usable = np.isfinite(variances).sum(axis=1) >= _FEWEST_PIECES
    if np.count_nonzero(usable) < _FEWEST_ROWS - order:
        return 0.0, 0.0
    fine, weights = fine[usable], 1 / variances[usable]
    place = (np.cumsum(weights > 0, axis=1) - 0.5) / np.count_nonzero(weights, axis=1)[:, None]
    parts = place < _END, place > 1 - _END
    ends = [np.average(fine, axis=1, weights=weights * part) for part in parts]
    same, opposite = (np.median((ends[0] + sign * ends[1]) ** 2) for sign in (1, -1))
    if same <= opposite:
        return 0.0, 0.0
    predicted = np.where(parts[0], ends[1][:, None], ends[0][:, None])
    # An end with a spike or a real line in it says nothing of the other.
    predicted *= predicted**2 < _OUTLYING**2 * (same + opposite) / (4 * _MEDIAN_SQUARE)
    predicted *= (same - opposite) / (same + opposite)
    held = (parts[0] | parts[1]) & (weights > 0)
    lead = holdout.lead(*(((fine - one) ** 2 * weights)[held] for one in (predicted, 0)))
    return float(same - opposite) / (4 * _MEDIAN_SQUARE * math.comb(2 * order, order)), lead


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


MOST_SCAN_OFFSET = 8
"""In pixels. More is not corrected."""
# Less than this is not worth resampling. It is measured in about so many pixels, in rows this long.
_LEAST_SCAN_OFFSET, _SCAN_PIXELS, _SHORTEST_SCAN = 0.1, 1 << 17, 32


def scan_offset(planes: np.ndarray) -> tuple[float, float]:
    """By how many pixels the odd rows lie right of the even ones, and the share that is proved.

    Each row is compared with the mean of its two neighbours, in which slanted lines lie where they
    should. Each half of the rows is held out in turn, and judges the shift that the other chose.
    """
    if min(planes.shape[1:]) < _SHORTEST_SCAN:
        return 0.0, 0.0
    planes = planes[:: -(-planes.size // _SCAN_PIXELS)]
    planes = planes[:, : max(_SCAN_PIXELS // planes.shape[2], 8 * _SHORTEST_SCAN)]
    seen, width = np.isfinite(planes), planes.shape[2]
    slopes = np.diff(np.where(seen, planes, 0), axis=2) * (seen[..., 1:] & seen[..., :-1])
    slopes *= np.minimum(np.hanning(width - 1) * 4, 1).astype(np.float32)
    spectra = fft.rfft(slopes, width)
    # Row 1 is odd. An even row is mirrored, so that it is off in the same direction.
    spectra = np.array([spectra[:, 1:-1], (spectra[:, :-2] + spectra[:, 2:]) / 2])
    spectra[:, :, 1::2] = spectra[:, :, 1::2].conj()
    # A slanted grating can pass for a shift, so peaks go. So does the finest detail: it is noise.
    angles, power = 2 * np.pi * fft.rfftfreq(width), np.mean(abs(spectra[0]) ** 2, axis=(0, 1))
    peaks = power > 3 * ndimage.median_filter(power, max(len(power) // 4, 15), mode="mirror")
    weights = np.cos(angles / 2) ** 4 * ~ndimage.maximum_filter1d(peaks, 3)
    own, between = spectra * weights.astype(np.float32)
    shared = (own * between.conj()).sum(axis=0)
    # Bands of three rows take turns. With a row between them, no pair of rows serves in both.
    bands = np.arange(0, len(shared) - 2, 4)[:, None] + np.arange(3)
    leads = []
    for kept, held in ((bands[::2], bands[1::2]), (bands[1::2], bands[::2])):
        chosen, runs = _best_shift(shared[kept].sum(axis=(0, 1)), angles), []
        for turn in np.exp(1j * np.outer([chosen, 0], angles)):
            misfits = np.sum(fft.irfft(own[:, held] * turn - between[:, held], width) ** 2, axis=2)
            runs.append(misfits[..., : width // _PIECE * _PIECE].reshape(-1, _PIECE).sum(axis=1))
        # Empty runs would set the scale by which the judge tames the rest.
        lit = runs[0] + runs[1] > np.mean(runs) / 100
        leads.append(holdout.lead(runs[0][lit], runs[1][lit]) if lit.any() else 0.0)
    best = _best_shift(shared.sum(axis=0), angles)
    return best, proved(min(leads)) * faded_in(abs(best), _LEAST_SCAN_OFFSET)


def _best_shift(shared: np.ndarray, angles: np.ndarray) -> float:
    """Where the correlation with this spectrum peaks, to a quarter of a pixel and then finely."""
    best = 0.0
    for reach in (2 * MOST_SCAN_OFFSET, 0.25):
        tried = best + np.linspace(-reach, reach, 129)
        best = float(tried[(np.exp(1j * np.outer(tried, angles)) @ shared).real.argmax()])
    return best
