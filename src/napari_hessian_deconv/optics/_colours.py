"""Measures the channels' chromatic shift from beads, and their bleed-through from controls."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft, ndimage, spatial

from .._spec.colours import Alignment, checked_crosstalk
from .._spec.values import checked_number, items_of

FEWEST_BEADS = 4
# In voxels, along z and across: a bead is located at the peak of the image smoothed by this.
_SMOOTHING = 1.0, 1.5
# A bead stands out by so many deviations of the smoothed noise, and by this share of bright ones.
_CLEAR, _OF_BRIGHT = 8, 0.15
# In pixels: beads are at least this far from each other, and their images this near after a shift.
_APART, _NEAR = 9, 4.0
# A magnification and a rotation count once they are so many of their standard errors.
_PROOF = 3.5
# Controls are compared in squares of this side, in which a chromatic shift hardly matters.
_BLOCK = 8
# In its own channel, two halves of a control's pixels must correlate at least this well.
_STAINED = 0.7


def _channels(image: Any, what: str) -> np.ndarray:
    values = np.asarray(image)
    if values.dtype.kind not in "uif" or values.ndim not in (3, 4) or not 1 < len(values) <= 32:
        raise ValueError(
            f"{what} has the shape {values.shape} and the type {values.dtype}. Give numbers with "
            "two or more channels first, and then (z, y, x) or (y, x)."
        )
    return values


def _peaks(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the beads that lie alone, in voxels, and the image of all from above."""
    widths = (_SMOOTHING[0], _SMOOTHING[1], _SMOOTHING[1])[-image.ndim :]
    image = np.nan_to_num(image.astype(np.float32), nan=np.nanmedian(image), posinf=0, neginf=0)
    image = np.minimum(image, ndimage.maximum_filter(image, footprint=_ring(image.ndim)))
    smooth = ndimage.gaussian_filter(image, widths, mode="nearest")
    smooth -= np.median(smooth.ravel()[::7])
    flat = smooth.reshape(-1, *smooth.shape[-2:]).max(axis=0)
    noise = 1.48 * np.median(np.abs(smooth.ravel()[::7]))
    tops = np.argwhere((flat == ndimage.maximum_filter(flat, 5)) & (flat > _CLEAR * noise))
    if len(tops):
        heights = flat[tuple(tops.T)]
        tops = tops[heights > _OF_BRIGHT * np.quantile(heights, 0.8)]
        tops = tops[spatial.KDTree(tops).query(tops, 2)[0][:, 1] >= _APART]
    if image.ndim == 3:
        tops = np.column_stack([smooth[:, tops[:, 0], tops[:, 1]].argmax(axis=0), tops])
    rim = np.ceil(np.multiply(widths, (1, 3, 3)[-image.ndim :]))
    tops = tops[((tops >= rim) & (tops < smooth.shape - rim)).all(axis=1)]
    places = tops.astype(float)
    for axis, step in enumerate(np.eye(image.ndim, dtype=int)):
        below, top, above = (
            np.log(np.maximum(smooth[tuple((tops + n * step).T)], 1e-9)) for n in (-1, 0, 1)
        )
        places[:, axis] += (above - below) / (2 * (2 * top - below - above) + 1e-12)
    return places, np.maximum(flat, 0)


def _ring(ndim: int) -> np.ndarray:
    """A pixel's four neighbours, which a hot pixel towers over and a bead does not."""
    return np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], bool)[(None,) * (ndim - 2)]


def _similarity(places: np.ndarray, moves: np.ndarray) -> tuple[complex, complex, np.ndarray]:
    """Fits `move = shift + factor place`, of points x + iy. Each miss is as if it were left out."""
    centred = places - places.mean()
    spread = float(np.sum(abs(centred) ** 2))
    factor, leverage = np.vdot(centred, moves) / spread, abs(centred) ** 2 / spread
    misses = moves - moves.mean() - factor * centred
    error = math.sqrt(np.sum(abs(misses) ** 2) / (2 * len(places) - 4) / spread)
    if abs(factor) < _PROOF * error:
        factor, leverage, misses = 0j, 0.0, moves - moves.mean()
    shift = moves.mean() - factor * places.mean()
    return shift, factor, misses / (1 - 1 / len(places) - leverage + 1e-9)


def _fitted(
    first: tuple[np.ndarray, np.ndarray], own: tuple[np.ndarray, np.ndarray], voxel: np.ndarray
) -> tuple[list[float], complex, float, int] | int:
    """One channel's shift, factor, error and number of beads; only that number if it is too low."""
    if min(len(first[0]), len(own[0])) < FEWEST_BEADS:
        return min(len(first[0]), len(own[0]))
    shape, scale = np.array(first[1].shape), voxel[-2:] * (1j, 1)
    correlation = fft.irfft2(fft.rfft2(own[1]) * fft.rfft2(first[1]).conj(), tuple(shape))
    peak = np.array(np.unravel_index(correlation.argmax(), tuple(shape)))
    shift, factor = ((peak + shape // 2) % shape - shape // 2) @ scale, 0j
    places, seen = ((one[0][:, -2:] - (shape - 1) / 2) @ scale for one in (first, own))
    for _ in range(6):  # Each fit finds the partners of beads that lie farther out.
        distances = abs(seen - (places + shift + factor * places)[:, None])
        partners, beads = distances.argmin(axis=1), distances.min(axis=1) < _NEAR * voxel[-1]
        for trimmed in (False, True):
            if (count := int(beads.sum())) < FEWEST_BEADS:
                return count
            shift, factor, misses = _similarity(places[beads], (seen[partners] - places)[beads])
            # A clump or a speck of dirt misses by far more than the beads do.
            if not trimmed and count > FEWEST_BEADS + 1:
                beads[beads] = abs(misses) <= 5 * np.median(abs(misses)) + 0.05 * voxel[-1]
    lengths, squares = [shift.imag, shift.real], abs(misses) ** 2
    if len(voxel) == 3:
        along_z = (own[0][partners, 0] - first[0][:, 0])[beads] * voxel[0]
        lengths.insert(0, np.median(along_z))
        squares = squares + ((along_z - lengths[0]) * count / (count - 1)) ** 2
    return [float(one) for one in lengths], 1 + factor, 1000 * math.sqrt(squares.mean()), count


def alignment_from_beads(stack: Any, voxel_size_um: Sequence[float]) -> Alignment:
    """Measure each channel's shift, magnification and rotation against the first.

    Parameters
    ----------
    stack
        An image of multicolour beads, with its channels first and then (z, y, x) or (y, x).
    voxel_size_um
        One length for each spatial axis.

    Returns
    -------
    Alignment
        What `alignment=` takes. Its `errors_nm` says what is left, and `save` writes it.
    """
    channels = _channels(stack, "The image of beads")
    sizes = items_of(voxel_size_um) or ()
    if len(sizes) != channels.ndim - 1:
        raise ValueError(
            f"voxel_size_um is {voxel_size_um!r}, but the beads' channels have {channels.ndim - 1} "
            "axes. Give one length for each, and put the channels first."
        )
    voxel = np.array([checked_number("A length in voxel_size_um", one, above=0) for one in sizes])
    if channels.ndim == 4 and channels.shape[1] == 1:
        channels, voxel = channels[:, 0], voxel[1:]
    first, fits = _peaks(channels[0]), []
    for number, channel in enumerate(channels[1:], 1):
        if isinstance(fit := _fitted(first, _peaks(channel), voxel), int):
            raise ValueError(
                f"Channels 0 and {number} share {fit} beads that lie alone and wholly inside the "
                f"image, and {FEWEST_BEADS} are needed. Record a sparse field of multicolour "
                "beads, with planes above and below them."
            )
        fits.append(fit)
    shifts, factors, errors, counts = zip(*fits, strict=True)
    found = Alignment(
        ((0.0,) * len(voxel), *shifts),
        tuple(voxel),
        (1.0, *map(abs, factors)),
        (0.0, *np.angle(factors, deg=True)),
        (0.0, *errors),
        tuple(channels.shape[-2:] * voxel[-2:]),
        min(counts),
    )
    if max(errors) > 1000 * voxel.max():
        warnings.warn(
            f"The alignment leaves an error of {max(errors):.0f} nm, which is over a voxel. Record "
            "brighter beads, or more of them.",
            UserWarning,
            stacklevel=2,
        )
    return found


def _halves(control: np.ndarray) -> np.ndarray:
    """Means over squares, of each colour of a chequerboard: (half, channel, square)."""
    rows, columns = (size // _BLOCK * _BLOCK for size in control.shape[-2:])
    values = control[..., :rows, :columns].astype(np.float32)
    for channel in values:  # Clipped pixels would bend the line.
        if np.count_nonzero(clipped := channel == np.nanmax(channel, initial=0)) > 4:
            channel[clipped] = np.nan
    values = values.reshape(len(values), -1, _BLOCK, columns // _BLOCK, _BLOCK)
    black = np.add.outer(range(_BLOCK), range(_BLOCK)) % 2
    halves = np.array(
        [np.einsum("cyixj,ij->cyx", values, one / one.sum()) for one in (black, 1 - black)]
    )
    halves = halves.reshape(2, len(values), -1)
    return halves[..., np.isfinite(halves).all(axis=(0, 1))]


def crosstalk_from_controls(images: Sequence[Any]) -> np.ndarray:
    """Measure the bleed-through from single-stain controls.

    Parameters
    ----------
    images
        One for each dye, in the order of the channels, and recorded as the experiment is. Each has
        all channels first, and then (z, y, x) or (y, x).

    Returns
    -------
    numpy.ndarray
        What `crosstalk=` takes. Entry [c, d] is dye d's light in channel c over that in its own.
    """
    controls = [_channels(one, f"Control {number}") for number, one in enumerate(images)]
    if {len(one) for one in controls} != {len(controls)}:
        raise ValueError(
            f"There are {len(controls)} controls, with {[len(one) for one in controls]} channels. "
            "Give one control for each dye, each with all the channels first."
        )
    matrix = np.eye(len(controls))
    for dye, control in enumerate(controls):
        if min(control.shape[-2:]) < 3 * _BLOCK or (halves := _halves(control)).shape[-1] < 9:
            raise ValueError(
                f"Control {dye} has too few pixels that are not clipped. Give a larger image, or a "
                "dimmer one."
            )
        first, second = halves - halves.mean(axis=-1, keepdims=True)
        # The noise of one half is unrelated to the other's, so it does not flatten the slope.
        shared = first @ second[dye] + second @ first[dye]
        if not shared[dye] > _STAINED * (first[dye] @ first[dye] + second[dye] @ second[dye]):
            raise ValueError(
                f"Control {dye} shows nothing in channel {dye}. Give the controls in the order of "
                "their channels, and record them brightly."
            )
        matrix[:, dye] = np.maximum(shared / shared[dye], 0).round(4)
        if matrix[:, dye].max() > 1:
            warnings.warn(
                f"Control {dye} is brighter in channel {matrix[:, dye].argmax()} than in its own. "
                "Check the order of the controls.",
                UserWarning,
                stacklevel=2,
            )
    return np.array(checked_crosstalk(matrix))
