"""Which axes of an array are space, and how the others divide it into frames and channels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._spec.settings import PER_CHANNEL, Settings

CHANNEL_AXES = "CS"
OTHER_AXES = "TPRIQ"
"""Time and position, and tifffile's letters for a region, a sequence and an unknown axis."""


@dataclass(frozen=True)
class Frame:
    """One 2-D or 3-D image, restored on its own."""

    number: int
    channel: int
    index: tuple[int | slice, ...]
    """Picks the frame out of the image, and out of the result."""

    def within(self, region: Sequence[slice]) -> tuple[int | slice, ...]:
        """The index of a region of this frame."""
        parts = iter(region)
        return tuple(next(parts) if isinstance(item, slice) else item for item in self.index)


@dataclass(frozen=True)
class Layout:
    """The role of each axis. An axis that is neither spatial nor a channel's counts frames."""

    shape: tuple[int, ...]
    spatial: tuple[int, ...]
    channel_axes: tuple[int, ...] = ()

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.spatial)

    @property
    def channels(self) -> int:
        return math.prod(self.shape[axis] for axis in self.channel_axes)

    @property
    def frame_count(self) -> int:
        return math.prod(self.shape) // math.prod(self.frame_shape)

    def zoomed(self, zoom: int) -> tuple[int, ...]:
        """The shape of the result."""
        return tuple(n * zoom if axis in self.spatial else n for axis, n in enumerate(self.shape))

    def frames(self) -> Iterator[Frame]:
        """Every frame, in the order of the array."""
        choices: list[Any] = [
            [slice(None)] if axis in self.spatial else range(size)
            for axis, size in enumerate(self.shape)
        ]
        return map(self.frame_at, itertools.product(*choices))

    def frame_at(self, index: Sequence[int | slice]) -> Frame:
        """The frame at an index of the array, whatever that holds for the spatial axes."""
        number = channel = 0
        picks: list[int | slice] = []
        for axis, (size, at) in enumerate(zip(self.shape, index, strict=True)):
            if axis in self.spatial or isinstance(at, slice):
                picks.append(slice(None))
                continue
            picks.append(at)
            number = number * size + at
            if axis in self.channel_axes:
                channel = channel * size + at
        return Frame(number, channel, tuple(picks))


def find_layout(
    shape: tuple[int, ...], psfs: Sequence[np.ndarray | None], settings: Settings
) -> Layout:
    """The layout that `settings.axes` names or, without it, that the PSF implies."""
    # Axes of length 1 say nothing: a (1, y, x) PSF blurs within planes.
    depths = {
        3 if any(size > 1 for size in psf.shape[:-2]) else 2 for psf in psfs if psf is not None
    }
    if settings.axes is not None:
        # Where z is not the first spatial axis, a (1, z, x) PSF is that of an xz section.
        z_first = next((letter for letter in settings.axes if letter in "ZYX"), "Z") == "Z"
        flat = z_first or all(psf is None or psf.ndim == 2 for psf in psfs)
        return _named(shape, settings.axes, planar=depths == {2} and flat)
    if depths:
        spatial = max(psf.ndim for psf in psfs if psf is not None)
    elif settings.voxel_size is not None:
        spatial = len(settings.voxel_size)
    else:
        spatial = 3 if len(shape) > 2 and shape[-3] > 1 else 2
    leading = len(shape) - min(spatial, len(shape), 3)
    each = (psfs, *(getattr(settings, name) for name in PER_CHANNEL))
    channels = max(len(values) if isinstance(values, list | tuple) else 1 for values in each)
    matching = [axis for axis in range(leading) if shape[axis] == channels > 1]
    if len(matching) > 1:
        raise ValueError(
            f"{len(matching)} axes of the image, whose shape is {shape}, could hold the "
            f'{channels} channels. Name the axes, as in axes="TCZYX".'
        )
    return Layout(shape, tuple(range(leading, len(shape))), tuple(matching))


def _named(shape: tuple[int, ...], axes: str, *, planar: bool) -> Layout:
    if len(axes) != len(shape):
        raise ValueError(
            f"axes is {axes!r}, but the image has {len(shape)} axes: its shape is {shape}. "
            "Give one letter for each."
        )
    if unknown := sorted(set(axes) - set("ZYX" + CHANNEL_AXES + OTHER_AXES)):
        raise ValueError(
            f"axes is {axes!r}, but {unknown[0]} is no known axis. "
            "Use Y, X and any of Z, T (time), C (channel), P (position) and S (RGB)."
        )

    def positions(letters: str) -> tuple[int, ...]:
        return tuple(axis for axis, letter in enumerate(axes) if letter in letters)

    return Layout(shape, positions("YX" if planar else "ZYX"), positions(CHANNEL_AXES))
