"""What is wrong with one frame, and how a box of its pixels is corrected."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..._solve.pixels import check_image, percent
from ..._spec.result import Notice, done, doubtful, result_dtype
from . import borders, hot_pixels, stripes
from .limits import NoiseCurve, SpikeTest, find_saturation, unwrapped

# A row that moves by a fraction of a pixel draws on so many to each side.
_TAPS = 4
HALO = max(borders.REACH, hot_pixels.REACH) + stripes.MOST_SCAN_OFFSET // 2 + _TAPS
"""A box is read with so many more pixels round it, and is then corrected as its whole frame is."""

# Saturated pixels that fill a square of this side may be light after all.
_BLOCK = 4
_CLIPPED_BLOCK = doubtful(
    "saturated",
    "A block of saturated pixels has sharper edges than light can have, and was treated as "
    "unobserved. If it is the specimen's, turn the corrections off.",
)


class Corrected(NamedTuple):
    pixels: np.ndarray
    mask: np.ndarray | None
    notices: tuple[Notice, ...]
    ceiling: float | None
    """From which level the pixels now count as clipped; None if their values are as recorded."""


@dataclass(frozen=True, eq=False)
class Faults:
    """All arrays have the axes (z, y, x), of length 1 along those that they do not vary with."""

    noise: NoiseCurve | None = None
    offset: float = 0.0
    """The level that gains leave as it is."""
    saturation: float | None = None
    unseen_above: float | None = None
    """A ceiling above this level would have been missed so far; None if none is looked for."""
    modulus: float | None = None
    dark: np.ndarray | None = None
    flat: np.ndarray | None = None
    padding: borders.Padding | None = None
    spikes: SpikeTest | None = None
    defects: np.ndarray | None = None
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None
    gains: np.ndarray | None = None
    """NaN for a plane that is too dark to use."""
    fading: float = 1.0
    """The whole frame's gain, if a movie is evened out."""
    notices: tuple[Notice, ...] = ()
    shifts: np.ndarray | None = None
    """By how many pixels each row of a two-way scan is moved to the right."""

    @property
    def changes_values(self) -> bool:
        parts = (self.modulus, self.dark, self.flat, self.rows, self.columns, self.gains)
        return self.fading != 1 or any(part is not None for part in (*parts, self.shifts))

    def within(self, box: Sequence[slice]) -> Faults:
        """Those of a box, which is given along (z, y, x)."""
        cropped = {
            name: part[
                tuple(
                    span if n > 1 else slice(None) for span, n in zip(box, part.shape, strict=True)
                )
            ]
            for name, part in vars(self).items()
            if isinstance(part, np.ndarray)
        }
        return replace(self, **cropped)  # type: ignore[arg-type]

    def examined(self, pixels: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """The corrected planes in float32, with NaN where they are not observed."""
        pixels, mask, *_ = self.correct(pixels, mask)
        return _with_nan(pixels, mask)

    def correct(
        self, pixels: np.ndarray, mask: np.ndarray | None, inner: tuple[slice, ...] = ()
    ) -> Corrected:
        """Correct planes (z, y, x), of which only the `inner` part is wanted. None is changed."""
        notices, hidden = list(self.notices), []
        values = pixels if self.modulus is None else unwrapped(pixels, self.modulus)
        padding = None
        if self.padding and self.noise and self.padding.may_be_in(values):
            padding = borders.find_borders(_with_nan(values, mask), self.noise, self.padding)
        if padding is not None and (count := np.count_nonzero(padding[inner])):
            text = f"{percent(count / padding[inner].size)} of the pixels are padding at the border"
            notices.append(done("borders", f"{text}, and were treated as unobserved."))
        clipped = self._clipped(values) if self.changes_values else None
        if self.dark is not None or self.flat is not None:
            values = self._flattened(values)
        if self.shifts is not None:
            # Whole pixels first, since a spot that is torn in two looks like a spike.
            move = partial(_moved, steps=np.rint(self.shifts.ravel()))
            mask = move(np.ones(pixels.shape, bool) if mask is None else mask, edge=False)
            pixels, values = move(pixels), move(values)
            padding, clipped = (None if one is None else move(one) for one in (padding, clipped))
        if padding is not None and padding.any():
            hidden.append(padding)
        if self.defects is not None:
            hidden.append(np.broadcast_to(self.defects, pixels.shape))
        if self.spikes is not None:
            spikes = self._spikes(values, mask, padding)
            count = np.count_nonzero(spikes[inner])
            if count:
                hidden.append(spikes)
            if count or self.defects is not None:
                notices.append(self._hot_notice(int(count), inner))
        if hidden and self._hides_a_clipped_block(pixels, hidden, inner):
            if padding is not None and np.median(pixels[padding]) == self.saturation:
                notices = [one for one in notices if one.kind != "borders"]
            notices.append(_CLIPPED_BLOCK)
        ceiling = None
        if self.changes_values:
            values = self._levelled(values)
            hidden.append(np.isnan(values) & ~np.isnan(pixels))
        for part in hidden:
            if part.any():
                mask = ~part if mask is None else mask & ~part
        if self.shifts is not None and mask is not None:
            sound = mask & np.isfinite(values) & (True if clipped is None else ~clipped)
            values = _nudged(values, sound, (self.shifts - np.rint(self.shifts)).ravel())
            mask = None if mask[inner].all() else mask
        if self.changes_values:
            ceiling = np.inf
            if clipped is not None:
                shown = clipped if mask is None else clipped & mask
                ceiling = float(values[shown].min(initial=np.inf))
        return Corrected(
            values[inner], None if mask is None else mask[inner], tuple(notices), ceiling
        )

    mend = correct  # Its released name.

    def _clipped(self, values: np.ndarray) -> np.ndarray | None:
        level = self.saturation
        if self.unseen_above is not None and np.fmax.reduce(values, None) > self.unseen_above:
            level = find_saturation([values], any_value=True) or level
        return None if level is None else (values >= level) & np.isfinite(values)

    def _hides_a_clipped_block(
        self, pixels: np.ndarray, hidden: list[np.ndarray], inner: tuple[slice, ...]
    ) -> bool:
        level = self.saturation
        if level is None or self.modulus is not None or np.fmax.reduce(pixels, None) < level:
            return False
        both = (np.logical_or.reduce(hidden) & (pixels >= level))[inner]
        if np.count_nonzero(both) < _BLOCK**2:
            return False
        return bool(ndimage.minimum_filter(both, (1, _BLOCK, _BLOCK), mode="constant").any())

    def _flattened(self, values: np.ndarray) -> np.ndarray:
        light = np.subtract(
            values,
            self.offset if self.dark is None else self.dark,
            dtype=result_dtype(values.dtype),
        )
        if self.flat is not None:
            light /= self.flat
        light += self.offset
        return light

    def _spikes(
        self, values: np.ndarray, mask: np.ndarray | None, padding: np.ndarray | None
    ) -> np.ndarray:
        """Those besides the defects."""
        assert self.spikes is not None
        found = np.zeros(values.shape, bool)
        fixed = None if self.defects is None else np.nonzero(self.defects[0])
        shown = None if self.defects is None else hot_pixels.stand_ins(values, self.defects[0])
        for z, plane in enumerate(values):
            plane = _with_nan(plane, None if mask is None else mask[z])
            if shown is not None:
                plane[fixed] = np.where(np.isnan(plane[fixed]), np.nan, shown[z])
            if padding is not None:
                plane[padding[z]] = np.nan
            found[z] = hot_pixels.find_spikes(plane, self.spikes)
        return found if self.defects is None else found & ~self.defects

    def _hot_notice(self, spikes: int, inner: tuple[slice, ...]) -> Notice:
        fixed = 0 if self.defects is None else np.count_nonzero(self.defects[0][inner[1:]])
        parts = [f"{fixed} that are faulty in every plane"] if fixed else []
        if spikes or not fixed:
            parts.append(f"{spikes} that stand out more sharply than the PSF allows")
        return done(
            "hot-pixels", f"Hot or dead pixels were treated as unobserved: {', and '.join(parts)}."
        )

    def _levelled(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(result_dtype(values.dtype))
        for offsets in (self.rows, self.columns):
            if offsets is not None:
                values -= offsets
        if self.gains is not None or self.fading != 1:
            values -= self.offset
            values /= self.fading if self.gains is None else self.fading * self.gains
            values += self.offset
        return values


def _moved(planes: np.ndarray, steps: np.ndarray, edge: bool | None = None) -> np.ndarray:
    """Each row by its whole number of pixels. What enters is `edge`, or else the last pixel."""
    source = np.arange(planes.shape[2]) - steps.astype(int)[:, None]
    within = source.clip(0, planes.shape[2] - 1)
    moved = np.take_along_axis(planes, within[None], axis=2)
    return moved if edge is None else np.where(source == within, moved, edge)


def _nudged(values: np.ndarray, sound: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Each row by its fraction of a pixel. Pixels that are not `sound` neither give nor take.

    The filter only turns phases, so white noise stays white, where interpolation would smooth it.
    Its delay is right up to half of the highest frequency, and falls to zero at the highest.
    """
    angles = 2 * np.pi * np.fft.rfftfreq(32)
    slope = (45 * np.sin(angles) - 9 * np.sin(2 * angles) + np.sin(3 * angles)) / 30
    taps = np.fft.irfft(np.exp(-1j * np.outer(fractions, slope))).astype(values.dtype)
    known, result = np.where(sound, values, 0), values.copy()
    for step in range(1, min(_TAPS + 1, values.shape[2])):
        rise = (known[..., step:] - known[..., :-step]) * (sound[..., step:] & sound[..., :-step])
        result[..., step:] -= taps[:, step, None] * rise
        result[..., :-step] += taps[:, -step, None] * rise
    return result


def _with_nan(pixels: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    with np.errstate(over="ignore"):
        planes = pixels.astype(np.float32)
    if pixels.dtype.kind == "f":
        planes[np.isinf(planes)] = np.nan
    if mask is not None:
        planes[~mask] = np.nan
    return planes


# A pixel with less than this share of the mean response is too noisy to scale up.
_DIMMEST = 0.05


def checked_frame(what: str, frames: Any, shape: tuple[int, ...]) -> np.ndarray:
    """One frame of this shape in float32, which is the mean if several were given."""
    values = np.asarray(frames)
    try:
        check_image(values.shape, values.dtype)
    except ValueError:
        raise ValueError(
            f"The {what} holds {values.dtype} values in the shape {values.shape}. "
            f"Give a frame of the camera, with the shape {shape}."
        ) from None
    if values.shape[-2:] != shape:
        raise ValueError(
            f"The {what}'s shape is {values.shape[-2:]}, but the image's planes have {shape}. "
            "Record it with the same binning and region of the camera, or crop it alike."
        )
    frame = values.reshape(-1, *shape).mean(axis=0, dtype=np.float64).astype(np.float32)
    frame[~np.isfinite(frame)] = np.nan
    if np.isnan(frame).all():
        raise ValueError(f"The {what} is NaN or infinite everywhere. Choose another, or none.")
    return frame


def response(flat: np.ndarray, dark: np.ndarray | float) -> np.ndarray:
    """Each pixel's share of the mean response to even light; NaN where it has next to none.

    A flat field that is nowhere near as bright as the dark level has had it subtracted already.
    """
    level = float(np.nanmean(dark))
    if np.ndim(dark) and abs(np.nanmean(flat - dark)) < _DIMMEST * abs(level):
        raise ValueError(
            "The flat field is no brighter than the dark frame. Check that they are not one file."
        )
    light = flat - dark if np.nanmedian(flat) > level and not _is_relative(flat) else flat
    if not np.nanmean(light) > 0:
        raise ValueError("The flat field holds no light. Give an image of an even, bright sample.")
    light = light / np.nanmean(light)
    return np.where(light > _DIMMEST, light, np.nan).astype(np.float32)


def _is_relative(flat: np.ndarray) -> bool:
    """Whether it was scaled to a mean or a peak of 1."""
    return bool(np.nanmedian(flat) < 2)
