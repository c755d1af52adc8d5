"""An array with its PSFs, mask and settings: checked once, then handed out frame by frame."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.result import Noise, Tuning, result_dtype
from ..engine.settings import Settings
from ..engine.validation import check_frame, check_image, check_mask, check_psf
from .arrays import any_observed, observed_in, sliceable
from .layout import Frame, Layout, find_layout

# How many frames of a channel are looked at to tune it, and about how many voxels of each.
_SAMPLED_FRAMES = 6
_SAMPLED_VOXELS = 250_000
# Frames whose contrasts differ by more than this factor are hardly of one channel.
_UNEVEN = 20


class Experiment:
    """The checked arguments of `restore`. Making one reads no pixels of a lazy image."""

    def __init__(self, image: Any, psf: Any, settings: Settings, mask: Any = None) -> None:
        if isinstance(image, np.ma.MaskedArray) and mask is None:
            mask = ~np.ma.getmaskarray(image)
        self.image = sliceable(image, "image")
        shape = tuple(self.image.shape)
        check_image(shape, self.image.dtype)
        given = list(psf) if _is_list_of_psfs(psf) else [psf]
        psfs = [None if one is None else _checked_psf(one) for one in given]
        self.layout = find_layout(shape, psfs, settings)
        self.settings = settings
        ndim = len(self.layout.spatial)
        self.psfs = [_fit(one, ndim) for one in _per_channel("PSFs", psfs, self.layout)]
        taus = settings.tau if isinstance(settings.tau, tuple) else (settings.tau,)
        voxel_size = _voxel_size(settings, self.layout)
        self.channel_settings = [
            replace(settings, tau=tau, voxel_size=voxel_size, axes=None)
            for tau in _per_channel("values of tau", taus, self.layout)
        ]
        self._uneven = False
        self.mask = None if mask is None else _checked_mask(mask, self.layout)
        for one, its_settings in zip(self.psfs, self.channel_settings, strict=True):
            check_frame(self.layout.frame_shape, self.image.dtype, one, its_settings)
        in_memory = isinstance(self.image, np.ndarray) and not hasattr(self.mask, "dask")
        if in_memory and not any_observed(self.image, self.mask):
            raise ValueError(
                "Every pixel is NaN, infinite or masked. Check the image and the mask."
            )

    @property
    def result_shape(self) -> tuple[int, ...]:
        return self.layout.zoomed(self.settings.zoom)

    @property
    def result_dtype(self) -> np.dtype:
        return result_dtype(self.image.dtype)

    def cut(self, index: tuple[int | slice, ...]) -> tuple[Any, Any]:
        """A part of the image and of the mask, still lazy if they are."""
        return self.image[index], None if self.mask is None else self.mask[index]

    def doubts(self) -> list[str]:
        """Notices about axes that were not named, and may be something other than was assumed."""
        shape = self.layout.shape
        if self.settings.axes is not None or len(shape) == 2:
            return []
        if shape[-1] <= 4 and min(shape[-3:-1]) > 8:
            return [
                f"The last axis, of length {shape[-1]}, was taken for X. "
                'If it holds colours or channels, name the axes, as in axes="YXS".'
            ]
        if self._uneven and "auto" in (self.settings.tau, self.settings.noise):
            return [
                "The frames differ greatly in contrast, but share one tau and one noise model. "
                'If they are channels, name the axes, as in axes="CYX".'
            ]
        return []

    def tune(
        self,
        channel: int,
        cancelled: Callable[[], bool] | None = None,
        progress: Callable[[float], None] = lambda _: None,
    ) -> Tuning:
        """One Tuning for every frame of a channel, from the frame that shows the most."""
        from ..engine.tuning import tune

        frames = [frame for frame in self.layout.frames() if frame.channel == channel]
        best, *others = self._telling(frames) if len(frames) > 1 else frames
        image, mask = self.cut(best.index)
        # Hidden pixels may hold anything, and the engine takes no masks for these.
        more = [self.image[frame.index] for frame in others] if mask is None else []
        psf, settings = self.psfs[channel], self.channel_settings[channel]
        if self.layout.channels > 1 and not any(
            any_observed(*self.cut(one.index)) for one in frames
        ):
            return Tuning(
                0.0 if isinstance(settings.tau, str | tuple) else settings.tau, Noise(0.0)
            )
        return tune(image, psf, settings, mask, others=more, cancelled=cancelled, progress=progress)

    def _telling(self, frames: list[Frame]) -> list[Frame]:
        """A few frames from all over the series that are not blank, the highest contrast first."""
        stride = math.ceil(len(frames) / _SAMPLED_FRAMES)
        seen: list[Frame] = []
        for shift in range(stride):
            spreads = {frame.number: self._spread(frame) for frame in frames[shift::stride]}
            ranked = sorted(frames[shift::stride], key=lambda frame: -spreads[frame.number])
            if telling := [frame for frame in ranked if spreads[frame.number] > 0]:
                self._uneven |= spreads[telling[0].number] > _UNEVEN * spreads[telling[-1].number]
                return telling
            seen += [frame for frame in ranked if spreads[frame.number] == 0]
        return (seen or frames)[:1]

    def _spread(self, frame: Frame) -> float:
        """The standard deviation of a sample of the observed pixels; -1 if there are none."""
        shape = self.layout.frame_shape
        step = math.ceil((math.prod(shape) / _SAMPLED_VOXELS) ** (1 / len(shape)))
        image, mask = self.cut(frame.within([slice(None, None, step)] * len(shape)))
        values = np.asarray(image, dtype=np.float64)
        values = values[np.asarray(observed_in(values, mask))]
        return float(values.std()) if values.size else -1.0


def _is_list_of_psfs(psf: Any) -> bool:
    """A list of arrays is one PSF per channel; nested lists of numbers are one PSF."""
    return isinstance(psf, list | tuple) and any(
        one is None or getattr(one, "ndim", 0) >= 2 for one in psf
    )


def _checked_psf(psf: Any) -> np.ndarray:
    return check_psf(sliceable(psf, "PSF"))


def _fit(psf: np.ndarray | None, ndim: int) -> np.ndarray | None:
    """The PSF with leading axes of length 1 added or dropped to suit the frames."""
    if psf is None or math.prod(psf.shape[:-ndim]) > 1:
        return psf
    return psf.reshape(((1,) * ndim + psf.shape)[-ndim:])


def _per_channel(what: str, values: Sequence[Any], layout: Layout) -> list[Any]:
    if len(values) == 1:
        return list(values) * layout.channels
    if len(values) != layout.channels:
        has = f"{layout.channels} channels" if layout.channel_axes else "no axis of channels"
        raise ValueError(
            f"There are {len(values)} {what}, but the image, whose shape is {layout.shape}, has "
            f"{has}. Give one for all channels or one for each, or name the axes."
        )
    return list(values)


def _voxel_size(settings: Settings, layout: Layout) -> tuple[float, ...] | None:
    """The lengths of the frames' axes: without the z step if a stack is taken plane by plane."""
    lengths = settings.voxel_size
    if lengths is None or len(lengths) <= len(layout.spatial) or len(layout.shape) < 3:
        return lengths
    letters = [letter for letter in settings.axes or "ZYX" if letter in "ZYX"]
    if len(letters) != len(lengths):
        return lengths
    return tuple(length for length, letter in zip(lengths, letters, strict=True) if letter != "Z")


def _checked_mask(mask: Any, layout: Layout) -> Any:
    """The mask as booleans of the image's shape. One of a frame's shape serves every frame."""
    mask = sliceable(mask, "mask")
    if mask.dtype.kind not in "buif":
        raise ValueError(f"The mask holds {mask.dtype} values. Give a boolean array.")
    given, shape = tuple(mask.shape), layout.shape
    spread = None
    if len(given) == len(shape):
        spread = given
    elif given in (layout.frame_shape, layout.frame_shape[-2:]):
        sizes = dict(zip(layout.spatial[::-1], given[::-1], strict=False))
        spread = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    elif given == shape[-len(given) :] and len(given) > 2:
        spread = (1,) * (len(shape) - len(given)) + given
    if spread is None or any(
        size != full and (size != 1 or axis in layout.spatial[-2:])
        for axis, (size, full) in enumerate(zip(spread, shape, strict=True))
    ):
        raise ValueError(
            f"The mask's shape is {given} but the image's is {shape}. "
            "Give a mask of the image's shape, or of one frame's."
        )
    if isinstance(mask, np.ndarray):
        if mask.dtype.kind == "f" and not np.isin(mask, (0, 1)).all():
            raise ValueError("The mask holds values other than 0 and 1. Give a boolean array.")
        check_mask(mask, given)
    return np.broadcast_to(mask.astype(bool, copy=False).reshape(spread), shape)
