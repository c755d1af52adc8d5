"""The finest period at which an image holds signal, by Fourier ring or shell correlation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import fft, ndimage

from .._spec.result import Notice, assumed, doubtful, doubts
from .psf import checked_voxel_size

THRESHOLD = 1 / 7
"""The correlation at which the resolution is read off (Nieuwenhuizen and others, 2013)."""

_LEAST_SIDE, _LEAST_PLANES = 24, 8
# In cycles a pixel along y: what is finer than this is taken for noise in a single image.
_NOISE_BAND = 0.4
# A ring holds signal for sure if it correlates by so many of its standard errors.
_SURE = 5
# Neighbouring rings are averaged until they hold about so many frequencies together, but over no
# more than this share of their radius.
_STEADY_COUNT, _WIDEST_AVERAGE = 1500, 0.06
# As shares of the lateral limit: the frequencies that the axial figure is taken on. A widefield
# microscope passes nothing along z at lower ones, and the planes' flicker lies there.
_AXIAL_BAND = (0.15, 0.6)
# Jitter has at most this share of the specimen's power, and shows as a floor that has been reached
# by this many cycles a plane. Anything else at the finest scale along z is the specimen.
_MOST_JITTER, _LEVEL_FROM = 0.05, 0.38
# As a share of the axial limit: the slab of frequencies that the lateral figure is taken on.
_LATERAL_SLAB = 0.25
# From this ring on, the frequencies along the x axis itself are left out.
_COLUMNS_FROM = 10
# Raw noise is as strong at the finest scale along y as just before it, to within this factor.
_EVEN = 1.6
_COARSE = assumed(
    "resolution-pixels",
    "The pixel size sets the lateral resolution: there is signal at the finest period measured.",
)
_PROCESSED = doubtful(
    "resolution-processed",
    "The noise is not that of a raw image, which it has to be for a resolution from one image. "
    "Measure the image as it was recorded, or give a repeat.",
)


class NoSignal(ValueError):
    """There is nothing in the image to measure a resolution on."""


@dataclass(frozen=True)
class Resolution:
    """The finest periods at which an image holds signal. Smaller is sharper."""

    lateral_um: float
    axial_um: float | None = None
    """None for a plane, or a stack of under eight planes."""
    notices: tuple[Notice, ...] = ()
    """Such as that the voxels' size, and not the image, sets a figure."""


@dataclass(frozen=True, eq=False)
class Powers:
    """At each frequency of a real FFT: the power that two images share, and each one's own."""

    shared: np.ndarray
    first: np.ndarray
    second: np.ndarray


def resolution(image: Any, voxel_size_um: Sequence[float], *, repeat: Any = None) -> Resolution:
    """Measure the period at which two recordings of a field correlate by 1/7.

    Parameters
    ----------
    image
        One plane (y, x) or one stack (z, y, x), as it was recorded.
    voxel_size_um
        One length for each axis.
    repeat
        A second recording of the same field, which may have drifted. Without it, the correlation
        is the one that a repeat would have, given the noise at the image's finest scale.

    Returns
    -------
    Resolution
        `lateral_um` and, for a stack, `axial_um`.

    Examples
    --------
    >>> from napari_hessian_deconv import make_sample, resolution
    >>> 0.2 < resolution(make_sample("filaments-2d").observed, (0.065, 0.065)).lateral_um < 0.4
    True
    """
    first = checked_plane_or_stack(image, "image")
    if np.size(voxel_size_um) not in (first.ndim, np.ndim(image)):
        raise ValueError(
            f"The voxel size is {voxel_size_um!r}, but the image has {np.ndim(image)} axes. "
            "Give one length in µm for each."
        )
    voxel = checked_voxel_size(voxel_size_um, first.ndim)
    if repeat is None:
        found = of_one_image(first, voxel)
    else:
        found = _of_a_pair(first, checked_plane_or_stack(repeat, "repeat"), voxel)
    for notice in doubts(found.notices):
        warnings.warn(str(notice), UserWarning, stacklevel=2)
    return found


def checked_plane_or_stack(image: Any, what: str) -> np.ndarray:
    """As floats, with gaps filled from their nearest neighbours, which adds little power."""
    values = np.asarray(image)
    if values.ndim not in (2, 3) or values.dtype.kind not in "buif":
        raise ValueError(
            f"The {what} has shape {values.shape} and holds {values.dtype}. Give one plane or one "
            "stack of real numbers, of one channel and time point."
        )
    if min(values.shape[-2:]) < _LEAST_SIDE or not values.size:
        raise NoSignal(
            f"The {what} has shape {values.shape}, which is too small for a resolution. Give "
            f"planes of at least {_LEAST_SIDE} × {_LEAST_SIDE} pixels, along the last two axes."
        )
    values = values[0] if values.ndim == 3 and len(values) == 1 else values
    gaps = ~np.isfinite(values)
    if gaps.mean() > 0.5:
        raise NoSignal(f"Most of the {what} is NaN or infinite. Give a part that was observed.")
    if gaps.any():
        nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        values = values[tuple(nearest)]
    return (values - values.mean(dtype=np.float64)).astype(np.float32)


def of_one_image(image: np.ndarray, voxel: Sequence[float]) -> Resolution:
    """A repeat would share all the power but the noise's, so their correlation is 1 − N / P."""
    power = np.square(np.abs(spectrum(image)))
    along_y = np.abs(fft.fftfreq(image.shape[-2]))
    planes = power.reshape(-1, *power.shape[-2:]).mean(axis=0)
    found = read_off(Powers(power - floor_of(power), power, power), image.shape, voxel, _NOISE_BAND)
    # In the corners of the spectrum, even an undersampled image has little but noise.
    corners = planes[:, -planes.shape[1] // 4 :]
    inner, outer = corners[abs(along_y - 0.3) < 0.05].mean(), corners[along_y > 0.42].mean()
    if inner > _EVEN * outer:
        return Resolution(found.lateral_um, found.axial_um, (*found.notices, _PROCESSED))
    return found


def floor_of(power: np.ndarray) -> np.ndarray:
    """The power that is not the specimen's, which is all that the finest scale along y holds.

    It is taken for each frequency along x and z. A scanner smears its noise along x, and a camera's
    pattern is the same in every plane, but neither ties one line to the next.
    """
    finest = np.abs(fft.fftfreq(power.shape[-2])) >= _NOISE_BAND
    return power[..., finest, :].mean(axis=-2, keepdims=True)


def _of_a_pair(first: np.ndarray, second: np.ndarray, voxel: Sequence[float]) -> Resolution:
    from skimage.registration import phase_cross_correlation

    if first.shape != second.shape:
        raise ValueError(
            f"The image has shape {first.shape} and the repeat {second.shape}. Give two recordings "
            "of the same field."
        )
    if np.array_equal(first, second):
        raise ValueError(
            "The repeat is the image itself, so their noise agrees too. Give a second recording, "
            "or no repeat."
        )
    one, other = spectrum(first), spectrum(second)
    cross = one * other.conj()
    # Both recordings have the instrument's own pattern, and a scanner's errors repeat too.
    specimen = cross - floor_of(cross)
    if cross.any():
        pair = (ndimage.gaussian_laplace(fft.irfftn(a, first.shape), 1.5) for a in (one, other))
        drift = phase_cross_correlation(*pair, upsample_factor=20, normalization=None)[0]
        for steps, waves in zip(drift, frequencies(first.shape, [1] * first.ndim), strict=True):
            cross *= (back := np.exp(2j * np.pi * steps * waves))
            specimen *= back
    powers = Powers(cross.real, np.square(np.abs(one)), np.square(np.abs(other)))
    cleared = replace(powers, shared=specimen.real)
    found = read_off(cleared, first.shape, voxel, _NOISE_BAND)
    return read_off(powers, first.shape, voxel) if _COARSE in found.notices else found


def spectrum(image: np.ndarray) -> np.ndarray:
    """White noise has its variance as its power. The edges are faded, or they would correlate."""
    tapers = (0.5, 0.25, 0.25)[-image.ndim :]
    lines = np.ix_(*map(_tukey, image.shape, tapers))
    window = reduce(np.multiply, lines).astype(np.float32)
    level = np.float32(np.average(image, weights=window))
    return fft.rfftn((image - level) * window, norm="ortho") / math.sqrt(np.square(window).mean())


def _tukey(size: int, taper: float) -> np.ndarray:
    from_edge = 0.5 - np.abs((np.arange(size) + 0.5) / size - 0.5)
    return np.sin(np.pi * np.minimum(from_edge / taper, 0.5)) ** 2


def frequencies(shape: Sequence[int], voxel: Sequence[float]) -> tuple[np.ndarray, ...]:
    """Those of a real FFT along each axis, in cycles per unit of the voxel size."""
    lines = [fft.fftfreq(size, step) for size, step in zip(shape[:-1], voxel, strict=False)]
    return np.ix_(*lines, fft.rfftfreq(shape[-1], voxel[-1]))


def read_off(
    powers: Powers, shape: Sequence[int], voxel: Sequence[float], finest: float = 0.5
) -> Resolution:
    """Where the correlation falls to the threshold; `finest` is in cycles a pixel.

    A stack's shells are cut into a slab around the plane of focus, and discs along z, because it is
    far sharper across than along the axis.
    """
    *depth, down, across = frequencies(shape, voxel)
    radius = np.hypot(down, across)
    step = max(1 / (size * length) for size, length in zip(shape[-2:], voxel[-2:], strict=True))
    height = np.abs(depth[0]) if depth else np.zeros(1)
    z_step = 1 / (shape[0] * voxel[0])
    # A camera's columns differ, which puts power all along one line of the spectrum.
    clean = (np.abs(down) * shape[-2] * voxel[-2] > 1.5) | (radius < _COLUMNS_FROM * step)

    def across_planes(reach: float) -> tuple[float, bool]:
        return _limit(powers, radius, clean & (height <= reach), step, finest / max(voxel[-2:]))

    (lateral, coarse), axial, notices = across_planes(1.01 * z_step), None, []
    if depth and shape[0] >= _LEAST_PLANES:
        band = (_AXIAL_BAND[0] * lateral <= radius) & (radius <= _AXIAL_BAND[1] * lateral)
        try:
            axial, far_apart = _along_z(powers, height, band & clean, voxel[0])
        except NoSignal:
            text = "The stack shows too little detail for an axial resolution."
            notices.append(doubtful("resolution-axial", text))
        else:
            lateral, coarse = across_planes(max(_LATERAL_SLAB * axial, 1.01 * z_step))
            if far_apart:
                text = "The z step sets the axial resolution: there is signal at two steps."
                notices.append(assumed("resolution-z-step", text))
    if coarse:
        notices.append(_COARSE)
    return Resolution(1 / lateral, None if axial is None else 1 / axial, tuple(notices))


def _along_z(
    powers: Powers, height: np.ndarray, taken: np.ndarray, z_um: float
) -> tuple[float, bool]:
    """Planes that jitter leave a faint, even floor of power along z, which is no detail."""
    step, shared = 1 / (len(height) * z_um), powers.shared
    floor = shared[height.ravel() * z_um >= _NOISE_BAND].mean(axis=0, keepdims=True)
    if floor[taken].sum() < _MOST_JITTER * shared[:1][taken].sum():
        cleared = replace(powers, shared=shared - floor)
        found, falling = _limit(cleared, height, taken, step, _LEVEL_FROM / z_um)
        if not falling:
            return found, False
    return _limit(powers, height, taken, step, 0.5 / z_um)


def _limit(
    powers: Powers, frequency: np.ndarray, taken: np.ndarray, step: float, highest: float
) -> tuple[float, bool]:
    """The frequency at which the correlation ends, and whether that is only the highest one."""
    shape, last = powers.shared.shape, int(highest / step + 1e-6)
    taken = np.broadcast_to(taken, shape)
    rings = np.broadcast_to(np.rint(frequency / step).astype(np.int32), shape)[taken]
    shared, first, second, count = (
        np.bincount(rings, None if one is None else one[taken], last + 1)[: last + 1]
        for one in (powers.shared, powers.first, powers.second, None)
    )
    correlation = shared / np.maximum(np.sqrt(first * second), 1e-300)
    # One image's 1 − N / P has no lower limit.
    correlation = np.maximum(correlation, -1)
    index = np.arange(last + 1)
    width = np.minimum(_STEADY_COUNT / 2.5 / np.maximum(count, 1), _WIDEST_AVERAGE * index) + 0.1
    weights = np.exp(-0.5 * np.square((index - index[:, None]) / width[:, None])) * (count > 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    curve, error = weights @ correlation, np.sqrt(np.square(weights) @ (1 / np.maximum(count, 1)))
    certainty = np.arctanh(curve.clip(0, 0.999)) * (curve > THRESHOLD) / np.maximum(error, 1e-9)
    if certainty.max() < _SURE:
        raise NoSignal(
            "The image shows no detail above its noise, so it has no resolution. Give a field "
            "with a specimen in it."
        )
    # The first fall counts, as a pattern of the detector can correlate again further out.
    below = np.flatnonzero((curve < THRESHOLD) & (index > certainty.argmax()))
    if not below.size:
        return highest, True
    end = int(below[0])
    return float(step * (end - (THRESHOLD - curve[end]) / (curve[end - 1] - curve[end]))), False
