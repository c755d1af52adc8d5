"""The stage's drift: the motion that all parts of the field share, from frame to frame.

Each frame is correlated with some before it, and the path is the one that best explains all of
these shifts. Their errors come from how much the parts of the field disagree, so things that move
by themselves, such as vesicles, do not count as drift.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable
from itertools import product

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import spsolve

from .._core.arrays import frequencies, taper
from .._core.operators.displacement import shifted_spectrum

_LAGS = (1, 2, 4, 8)
# In pixels: the detail between these two sizes is compared.
_FINEST, _COARSEST = 1.2, 7.0
# A peak of the correlation counts if it is so many times the correlation's spread.
_CLEAR = 4.5
# The field is cut into so many parts along y and along x, to see how well they agree.
_PARTS = 5
# An axis has drift if the shifts' squares average more than so many times their variance. A stage
# whose shifts are all below so many voxels stands still.
_SIGNIFICANT, _STILL = 4.0, 0.15
# In voxels: no shift is known better than this.
_LEAST_ERROR = 0.02
# A stack needs so many planes to show a drift along z.
_FEWEST_PLANES = 5


def _detail(channels: np.ndarray) -> np.ndarray:
    """The spectrum of each channel's detail, which fades towards the edges. NaN is unobserved."""
    spectra, shape = [], channels.shape[1:]
    waves = frequencies(shape)
    squared = -2 * np.pi**2 * (waves[-1] ** 2 + waves[-2] ** 2)
    band = (np.exp(squared * _FINEST**2) - np.exp(squared * _COARSEST**2)).astype(np.float32)
    for image in channels:
        seen = np.isfinite(image)
        image = np.where(seen, image - (np.median(image[seen]) if seen.any() else 0), 0)
        # A hot pixel stays where it is, and would hold the frames there.
        around = [np.roll(image, step, axis) for step, axis in product((1, -1), (-1, -2))]
        image = np.minimum(image, np.max(around, axis=0))
        image -= image.mean()
        image *= taper(shape, np.maximum(np.array(shape) // 8, 1)) / (image.std() + 1e-30)
        spectra.append(band * fft.rfftn(image.astype(np.float32)))
    return np.array(spectra)


def _shift(after: np.ndarray, before: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """How far the detail has moved and the variance of that, or None if the two are unlike."""
    correlation = fft.irfftn((after * before.conj()).sum(axis=0), shape)
    peak = np.array(np.unravel_index(correlation.argmax(), shape))
    if not correlation.max() > _CLEAR * correlation.std():
        return None
    shift, bends = np.zeros(len(shape)), np.zeros(len(shape))
    for axis, step in enumerate(np.eye(len(shape), dtype=int)):
        below, top, above = (correlation[tuple((peak + n * step) % shape)] for n in (-1, 0, 1))
        bends[axis] = 2 * top - below - above + 1e-9 * top
        whole = (peak[axis] + shape[axis] // 2) % shape[axis] - shape[axis] // 2
        shift[axis] = whole + (above - below) / (2 * bends[axis])
    # Each part's own pull on the shift: the slope of its share of the correlation.
    axes = range(-len(shape), 0)
    first = fft.irfftn(after, shape, axes)
    second = fft.irfftn(shifted_spectrum(before.copy(), shape, shift), shape, axes)
    variances = []
    for axis, bend in zip(axes, bends, strict=True):
        pulls = (first - second) * (
            np.roll(first + second, 1, axis) - np.roll(first + second, -1, axis)
        )
        pulls = pulls.reshape(-1, *shape[-2:]).sum(axis=0, dtype=float) / 4
        for along, size in enumerate(shape[-2:]):
            pulls = np.add.reduceat(pulls, np.unique(np.arange(_PARTS) * size // _PARTS), along)
        variances.append(pulls.var() * pulls.size / bend**2 + _LEAST_ERROR**2)
    return np.array([shift, variances])


def _path(pairs: np.ndarray, shifts: np.ndarray, variances: np.ndarray, count: int) -> np.ndarray:
    """Along one axis, from the first frame. One that matches none lies between its neighbours."""
    steps = np.stack([np.arange(1, count), np.arange(count - 1)], axis=1)
    ends, wanted = np.concatenate([pairs, steps]), np.pad(shifts, (0, count - 1))
    entries = np.tile([1.0, -1.0], len(ends)), (np.arange(len(ends)).repeat(2), ends.ravel())
    differences = sparse.csc_array(entries)[:, 1:]
    weights = first = np.pad(1 / variances, (0, count - 1), constant_values=1e-4)
    for _ in range(8):  # A false match loses its say.
        weighted = differences.T @ sparse.diags_array(weights)
        path = np.atleast_1d(spsolve((weighted @ differences).tocsc(), weighted @ wanted))
        weights = first / (1 + first * (differences @ path - wanted) ** 2 / 9)
    fitted = (differences @ path)[: len(pairs)]
    evidence = float(np.mean(fitted**2 / variances))
    share = max(1 - (_SIGNIFICANT / (evidence + 1e-12)) ** 2, 0) * (abs(fitted).max() > _STILL)
    return share * np.pad(path, (1, 0))


def drift_of(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Each frame's place, less that of the first. A frame has a first axis of channels."""
    recent: deque[np.ndarray] = deque(maxlen=max(_LAGS))
    pairs, found, count, shape = [], [], 0, (0, 0)
    for count, frame in enumerate(frames, 1):
        ndim = frame.ndim - 1
        frame = frame.sum(axis=1) if ndim == 3 and frame.shape[1] < _FEWEST_PLANES else frame
        detail, shape = _detail(frame), frame.shape[1:]
        for lag in (lag for lag in _LAGS if lag <= len(recent)):
            if (one := _shift(detail, recent[-lag], shape)) is not None:
                pairs.append((count - 1, count - 1 - lag))
                found.append(one)
        recent.append(detail)
    drift = np.zeros((count, ndim))
    if pairs and math.prod(shape[-2:]) >= (2 * _PARTS) ** 2:
        for axis, (shifts, variances) in enumerate(np.transpose(found), ndim - len(shape)):
            drift[:, axis] = _path(np.array(pairs), shifts, variances, count)
    return drift
