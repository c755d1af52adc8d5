"""A result's resolution, from its two halves, so that sharpened noise cannot improve it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from ..._solve.psf import focal_plane
from ..._spec.result import done, doubtful
from ...optics._resolution import Powers, Resolution, frequencies, read_off, spectrum

# A PSF passes a frequency if it keeps this share of its contrast.
_PASSED = 0.005
_AT_THE_LIMIT = done(
    "resolution-psf",
    "The halves agree down to the finest period that the PSF passes, which is the figure given. "
    "Anything finer comes from the smoothing, and not from the microscope.",
)
# A recording may seem to be this much finer than that by chance.
_CHANCE = 0.87
_BEYOND = doubtful(
    "resolution-beyond",
    "The recording has signal that is finer than the PSF passes. Either the PSF is too wide, or "
    "saturation or a pattern has spoilt this figure.",
)


def of_halves(
    halves: tuple[np.ndarray, np.ndarray], noise: np.ndarray, voxel: Sequence[float]
) -> Resolution:
    """The halves' shared power is the result's signal, and the rest of their mean's is its noise.

    That gives the correlation of two results from all the photons, like the figure before. But a
    correlation ignores contrast, and smoothing leaves the same faint kinks in both halves. So the
    signal must also stand out against the `noise` that the recording had.
    """
    first, second = map(spectrum, halves)
    shared = (first * second.conj()).real
    totals = np.square(np.abs(first + second)) / 4, shared + np.square(np.abs(spectrum(noise)))
    found = [read_off(Powers(shared, total, total), noise.shape, voxel) for total in totals]
    both = set(found[0].notices) & set(found[1].notices)
    axial = [one.axial_um for one in found if one.axial_um is not None]
    return Resolution(
        max(one.lateral_um for one in found),
        max(axial) if len(axial) == 2 else None,
        tuple(
            notice
            for notice in dict.fromkeys(found[0].notices + found[1].notices)
            if notice in both or notice.level == "doubtful"
        ),
    )


def within_the_psf(found: Resolution, psf: np.ndarray | None, voxel: Sequence[float]) -> Resolution:
    """No finer than the PSF passes. Both halves have one prior, and can agree on what that adds."""
    if psf is None:
        return found
    limited, lateral = found, _finest_period(focal_plane(psf), voxel[-2:])
    if lateral > found.lateral_um:
        limited = _set(limited, "resolution-pixels", lateral_um=lateral)
    if found.axial_um is not None and psf.ndim == 3:
        _, row, column = np.unravel_index(psf.argmax(), psf.shape)
        if (axial := _finest_period(psf[:, row, column], voxel[:1])) > found.axial_um:
            limited = _set(limited, "resolution-z-step", axial_um=axial)
    if limited is found:
        return found
    return replace(limited, notices=(*limited.notices, _AT_THE_LIMIT))


def checked_against(
    found: Resolution, psf: np.ndarray | None, voxel: Sequence[float]
) -> Resolution:
    """A recording's figure, with a doubt if no light through this PSF could give it."""
    if psf is None or found.lateral_um >= _CHANCE * _finest_period(focal_plane(psf), voxel[-2:]):
        return found
    return replace(found, notices=(*found.notices, _BEYOND))


def _set(found: Resolution, outdated: str, **figure: float) -> Resolution:
    notices = tuple(one for one in found.notices if one.kind != outdated)
    return replace(found, notices=notices, **figure)


def _finest_period(psf: np.ndarray, voxel: Sequence[float]) -> float:
    """0 if it passes all that the voxels can hold."""
    shape = [max(2 * size, 128) for size in psf.shape]
    contrast = np.abs(fft.rfftn(psf, shape)).ravel()
    step = max(1 / (size * length) for size, length in zip(shape, voxel, strict=True))
    radius = np.sqrt(sum(np.square(one) for one in frequencies(shape, voxel)))
    rings = np.rint(radius / step).astype(int).ravel()
    mean = np.bincount(rings, contrast) / np.maximum(np.bincount(rings), 1)
    lost = np.flatnonzero(mean[: math.floor(0.5 / max(voxel) / step)] < _PASSED * contrast[0])
    return 1 / (step * float(lost[0])) if lost.size else 0.0
