"""Pixels in the two arrangements that vendors use: plane by plane, or at regular strides."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._spec.result import Notice, assumed, doubtful
from ..blocks import Region, extent
from ..image import AXES, ReadError
from .arrays import Stamp
from .source import CUT_SHORT, Pixels

PlaneReader = Callable[[Any, Region], np.ndarray]
"""Takes the key of a plane and a region of it, and returns that region."""


@dataclass(eq=False)
class PlanePixels:
    """A grid of planes, which a library reads one at a time while `opener` holds the file open."""

    file: Stamp
    opener: Callable[[Stamp], AbstractContextManager[PlaneReader]]
    keys: np.ndarray
    plane: tuple[int, ...]
    dtype: np.dtype
    piece: tuple[int, ...] | None = None
    """The smallest block that is worth a read, along the last axes; by default a plane."""

    def __post_init__(self) -> None:
        self.shape = (*self.keys.shape, *self.plane)
        piece = self.piece or self.plane
        self.grain = (1,) * (len(self.shape) - len(piece)) + piece

    def read(self, region: Region) -> np.ndarray:
        self.file.check()
        outer, inner = region[: self.keys.ndim], region[self.keys.ndim :]
        block = np.empty(extent(region), self.dtype)
        with self.opener(self.file) as read:
            for index, key in np.ndenumerate(np.asarray(self.keys[outer])):
                part = read(key, inner)
                if part.shape != extent(inner):
                    raise ReadError(CUT_SHORT)
                block[index] = part
        return block


@dataclass(eq=False)
class StridedPixels:
    """Plain numbers in a file. `offsets` has, for each axis, the byte at which each index lies."""

    file: Stamp
    start: int
    dtype: np.dtype
    offsets: Sequence[Sequence[int]]

    def __post_init__(self) -> None:
        self.shape = tuple(map(len, self.offsets))
        self.grain = (1,) * len(self.shape)
        if 0 in self.shape or min(self.start, *(_ends(a)[0] for a in self.offsets)) < 0:
            raise ReadError(CUT_SHORT)
        self.span = sum(_ends(axis)[1] for axis in self.offsets) + self.dtype.itemsize
        if self.start + self.span > self.file.size:
            raise ReadError(CUT_SHORT)

    @classmethod
    def packed(cls, file: Stamp, start: int, dtype: np.dtype, shape: Sequence[int]) -> Pixels:
        """An array in row-major order, with no gaps."""
        if min(shape) < 1:
            raise ReadError(CUT_SHORT)
        strides = [math.prod(shape[i + 1 :]) * dtype.itemsize for i in range(len(shape))]
        offsets = [range(0, n * step, step) for n, step in zip(shape, strides, strict=True)]
        return cls(file, start, dtype, offsets)

    def read(self, region: Region) -> np.ndarray:
        self.file.check()
        parts = [axis[part] for axis, part in zip(self.offsets, region, strict=True)]
        # An axis with regular steps is one stride of a view; the others are walked through.
        regular = [part for part in parts if isinstance(part, range)]
        walked = [i for i, part in enumerate(parts) if not isinstance(part, range)]
        block = np.empty(extent(region), self.dtype)
        targets = np.moveaxis(block, walked, range(len(walked)))
        span = sum(part[-1] - part[0] for part in regular) + self.dtype.itemsize
        for index in np.ndindex(targets.shape[: len(walked)]):
            first = sum(parts[axis][i] for axis, i in zip(walked, index, strict=True))
            first += self.start + sum(part.start for part in regular)
            content = np.memmap(self.file.path, np.uint8, "r", first, (span,))
            strides = tuple(part.step for part in regular)
            targets[index] = np.ndarray(tuple(map(len, regular)), self.dtype, content, 0, strides)
        return block


def _ends(offsets: Sequence[int]) -> tuple[int, int]:
    values = (offsets[0], offsets[-1]) if isinstance(offsets, range) else offsets
    return min(values), max(values)


class _FoldedPixels:
    """Some axes of an array as one, which takes the place of the first of them."""

    def __init__(self, pixels: Pixels, axes: Sequence[int]) -> None:
        self.pixels, self.axes, self.dtype = pixels, tuple(axes), pixels.dtype
        self.lengths = [pixels.shape[axis] for axis in axes]
        self.others = [axis for axis in range(len(pixels.shape)) if axis not in axes]
        self.shape = self._joined(pixels.shape, math.prod(self.lengths))
        self.grain = self._joined(pixels.grain, 1)

    def _joined(self, values: Sequence[int], joint: int) -> tuple[int, ...]:
        rest = [values[axis] for axis in self.others]
        return (*rest[: self.axes[0]], joint, *rest[self.axes[0] :])

    def read(self, region: Region) -> np.ndarray:
        place = self.axes[0]
        rest = dict(zip(self.others, region[:place] + region[place + 1 :], strict=True))
        blocks = []
        for joint in range(region[place].start, region[place].stop):
            index = zip(self.axes, map(int, np.unravel_index(joint, self.lengths)), strict=True)
            parts = rest | {axis: slice(i, i + 1) for axis, i in index}
            block = self.pixels.read(tuple(parts[axis] for axis in sorted(parts)))
            blocks.append(block.squeeze(self.axes))
        return np.stack(blocks, place)


def folded(pixels: Pixels, axes: Sequence[str]) -> tuple[Pixels, str, tuple[Notice, ...]]:
    """The pixels with every axis that we have no letter for joined to the positions.

    Each of `axes` is one of our letters, or else words for its entries, such as "phases (H)".
    """
    letters = [axis if axis in tuple(AXES) else "P" for axis in axes]
    joined = [i for i, letter in enumerate(letters) if letter == "P"]
    long = [i for i in joined if pixels.shape[i] > 1]
    notices: tuple[Notice, ...] = ()
    if any(axes[i] != "P" for i in long):
        names = [f"{pixels.shape[i]} {'positions' if axes[i] == 'P' else axes[i]}" for i in long]
        text = f"The file's {' × '.join(names)} lie along the position axis (P)"
        notices = (assumed("axes-folded", f"{text}, and each is restored on its own."),)
    if len(joined) > 1:
        pixels = _FoldedPixels(pixels, joined)
        letters = [letter for i, letter in enumerate(letters) if i not in joined[1:]]
    return pixels, "".join(letters), notices


def complete_part(present: np.ndarray, letters: Sequence[str]) -> list[np.ndarray] | None:
    """The indices along each axis of a grid of planes that leave no plane of it missing.

    None if there is no such part, or it would have a gap in time or depth.
    """

    def others(axis: int) -> tuple[int, ...]:
        return tuple(other for other in range(present.ndim) if other != axis)

    kept = [np.flatnonzero(present.any(axis=others(axis))) for axis in range(present.ndim)]
    # An acquisition that was stopped ends in an incomplete time point or position.
    for axis in sorted(range(present.ndim), key=lambda axis: letters[axis] != "T"):
        whole = present[np.ix_(*kept)].all(axis=others(axis))
        if whole.any():
            kept[axis] = kept[axis][whole]
            break
    gaps = any(
        (np.diff(indices) > 1).any()
        for indices, letter in zip(kept, letters, strict=True)
        if letter in ("Z", "T")
    )
    return None if gaps or not present.any() or not present[np.ix_(*kept)].all() else kept


def acquired_part(
    present: np.ndarray, letters: Sequence[str]
) -> tuple[list[np.ndarray], tuple[Notice, ...]]:
    """The complete part of an acquisition, with a notice if that is not all that was planned."""
    if present.all():
        return [np.arange(length) for length in present.shape], ()
    kept = complete_part(present, letters)
    if kept is None:
        raise ReadError(
            f"it holds only {present.sum()} of its {present.size} planes, with gaps between them. "
            "Export the complete part from the microscope's software."
        )
    text = (
        f"The file holds {present.sum()} of {present.size} planes; the acquisition may have been "
        f"stopped early. Only the {math.prod(map(len, kept))} that form a complete part were read."
    )
    return kept, (doubtful("part-read", text),)
