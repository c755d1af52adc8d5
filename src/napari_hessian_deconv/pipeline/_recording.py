"""What was recorded, and through which PSF: the checked arguments of `restore`."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.devices import WORTH_A_GPU, resolved, working
from .._estimate.faults.correction import checked_frame
from .._solve.pixels import (
    any_observed,
    check_frame,
    check_image,
    check_mask,
    check_psf,
    takes_whole_psf,
)
from .._solve.psf import AnyPsf, WholePsf, without_padding
from .._spec.methods import check_ties, wanted_corrections
from .._spec.result import Notice, result_dtype
from .._spec.settings import PER_CHANNEL, Region, Settings
from ..optics._stage import StageScan
from ..optics.microscope import Optics
from ..optics.psf import Psf
from .layout import Frame, Layout, find_layout

if TYPE_CHECKING:
    from .._spec.colours import Alignment, Matrix
    from ..io.image import Metadata
    from ..optics._fit.fit import Fit
    from ._calibration import Calibration

# Voxels whose proportions differ by less than this share are the same.
_SAME_VOXELS = 0.02


@dataclass(frozen=True, eq=False)
class Account:
    """What a recipe made of an image from a file or a layer."""

    metadata: Metadata
    """Of the result."""
    notices: tuple[Notice, ...]
    psf_notices: tuple[tuple[Notice, ...], ...]
    """For each PSF, what was done or assumed to make it. They are among `notices` too."""
    optics: tuple[Mapping[str, Any], ...]
    """What the user gave of each channel's optics."""
    chosen: tuple[int, int] | None = None
    """If channels were left out: the number of the first that was not, and of all there are."""


class Recording:
    """Making one reads no pixels of a lazy image, and reading one corrects nothing.

    Its spatial axes are in the order Z, Y, X, whatever order they came in.
    """

    account: Account
    """It has one if it came from a recipe."""
    calibration: Calibration | None = None
    """One that was given for it, in place of finding its own."""

    def __init__(
        self,
        image: Any,
        psf: Any,
        settings: Settings,
        mask: Any = None,
        *,
        dark: Any = None,
        flat: Any = None,
        passed_through: Sequence[int] = (),
        models: Sequence[Psf | None] = (),
        labels: Sequence[str] = (),
        stage: StageScan | None = None,
    ) -> None:
        if isinstance(image, np.ma.MaskedArray) and mask is None:
            mask = ~np.ma.getmaskarray(image)
        psfs = list(psf) if _is_list_of_psfs(psf) else [psf]
        self.given = image, psfs, mask
        image = sliceable(image, "image")
        check_image(tuple(image.shape), image.dtype)
        models = models or [one if isinstance(one, Psf) else None for one in psfs]
        # A PSF that the package made is along (z, y, x). An array has the image's order.
        own = [isinstance(one, Psf) and bool(one.optics or one.beads or one.stage) for one in psfs]
        psfs = [_checked_psf(one.data if isinstance(one, Psf) else one) for one in psfs]
        self._laid_out = layout = find_layout(tuple(image.shape), psfs, settings)
        letters = [settings.axes[axis] for axis in layout.spatial] if settings.axes else ()
        self._turn = sorted(
            range(len(layout.spatial)), key=lambda n: -ord(letters[n]) if letters else n
        )
        self._order = list(range(image.ndim))
        for axis, source in zip(layout.spatial, self._turn, strict=True):
            self._order[axis] = layout.spatial[source]

        self.image = self._inward(image)
        self.layout = replace(layout, shape=tuple(self.image.shape))
        self.axes = settings.axes and "".join(settings.axes[axis] for axis in self._order)
        self.mask = None if mask is None else self._inward(_checked_mask(mask, layout))
        psfs = [
            _fitted_to(one, self._turn, in_order) for one, in_order in zip(psfs, own, strict=True)
        ]
        self.arrays: list[np.ndarray | None] = _per_channel("PSFs", psfs, layout)
        """Each channel's PSF as it was given."""
        self.models: list[Psf | None] = _per_channel("PSFs", models, layout)
        """For each channel, the `Psf` that its array came from, if there is one."""
        self.labels = list(labels) or [f"Channel {n}" for n in range(layout.channels)]
        """What each channel is called in notices."""
        self.passed_through = tuple(passed_through)
        """The channels that are copied as they were recorded."""
        self.stage = stage or _stage_of(self.models)
        """If the frames are sheared by a stage scan, its geometry on the result's voxels."""
        self._settle(settings)
        in_memory = isinstance(self.image, np.ndarray) and not hasattr(self.mask, "dask")
        if in_memory and not any_observed(self.image, self.mask):
            raise ValueError(
                "Every pixel is NaN, infinite or masked. Check the image and the mask."
            )
        self.dark, self.flat = map(self._camera_frames, ("dark frame", "flat field"), (dark, flat))
        self.seen: dict[Any, Any] = {}
        """What was worked out from these pixels and PSFs, so that it is done once."""

    def _settle(self, settings: Settings) -> None:
        self.settings = settings
        lengths = _voxel_size(settings, self._laid_out)
        if lengths and len(lengths) == len(self._turn):
            lengths = tuple(lengths[axis] for axis in self._turn)
        elif (
            not lengths
            and self.models[0]
            and len(self.models[0].voxel_size_um or ()) == len(self._turn)
        ):
            lengths = self.models[0].voxel_size_um
        if self.stage:
            _check_voxels(lengths, self.stage)
            lengths = self.stage.upright_voxel_um
        elif settings.deskew:
            raise ValueError(
                "deskew is for a stage-scanned stack that is restored in 3-D, and this is not "
                "known to be one. Give sheet_angle_deg and scan with the optics or to prepare_psf, "
                "or leave deskew out."
            )
        self.region = _region(settings.region, self.layout.frame_shape, self._turn)
        """The part of each frame that is wanted."""
        each = {
            name: _per_channel(
                f"values of {name}",
                values if isinstance(values := getattr(settings, name), tuple) else [values],
                self.layout,
            )
            for name in PER_CHANNEL
        }
        shared: dict[str, Any] = {"voxel_size": lengths, "axes": None}
        if settings.device == "auto" and math.prod(self.layout.zoomed(settings.zoom)) < WORTH_A_GPU:
            shared["device"] = "cpu"
        shared["corrections"] = wanted_corrections(settings) or False
        self.channel_settings = [
            replace(
                settings, **shared, **own, strength=settings.strength if own["tau"] == "auto" else 1
            )
            for own in (
                dict(zip(each, values, strict=True)) for values in zip(*each.values(), strict=True)
            )
        ]
        resolved(self.channel_settings[0].device)
        for psf, its_settings in zip(self.arrays, self.channel_settings, strict=True):
            check_frame(self.layout.frame_shape, self.image.dtype, psf, its_settings)

    def _camera_frames(self, what: str, given: Any) -> list[np.ndarray | None]:
        """A list or tuple has one for each channel. An array's planes are averaged."""
        if any(
            isinstance(one, str | os.PathLike)
            for one in (given if isinstance(given, list | tuple) else [given])
        ):
            from .camera_frames import loaded

            given = loaded(given)
        each = isinstance(given, list | tuple) and all(
            one is None or np.ndim(one) > 1 for one in given
        )
        frames, channels = list(given) if each else [given], self.layout.channels
        if len(frames) not in (1, channels):
            raise ValueError(
                f"There are {len(frames)} {what}s, but the image has {channels} "
                f"channel{'s' if channels > 1 else ''}. Give one for all channels, or one for each."
            )
        step, plane = 1 if self._turn[-2] < self._turn[-1] else -1, self.layout.frame_shape[-2:]
        checked = [
            None
            if one is None
            else checked_frame(what, one, plane[::step]).transpose((0, 1)[::step])
            for one in frames
        ]
        return checked * (channels // len(checked))

    def with_settings(self, settings: Settings) -> Recording:
        """For other settings with the same axes and zoom."""
        other = copy.copy(self)
        other._settle(settings)
        return other

    @property
    def is_whole(self) -> bool:
        """Whether the region is all of a frame."""
        return self.region == tuple(slice(0, size) for size in self.layout.frame_shape)

    @property
    def spatial_axes(self) -> list[int]:
        """Where Z, Y and X lie among the axes that the image came with."""
        return [self._order[axis] for axis in self.layout.spatial]

    @property
    def time_axis(self) -> int | None:
        """The axis named T, or else the first that counts frames and is not one of positions."""
        layout, letters = self.layout, self.axes
        if letters is not None and "T" in letters:
            return letters.index("T")
        taken = (*layout.spatial, *layout.channel_axes)
        counting = (n for n, size in enumerate(layout.shape) if n not in taken and size > 1)
        return next((n for n in counting if letters is None or letters[n] not in "PZ"), None)

    @property
    def duration(self) -> int:
        """The number of time points."""
        return 1 if (axis := self.time_axis) is None else self.layout.shape[axis]

    @property
    def chosen(self) -> tuple[int, int]:
        """The image's number for the recording's first channel, and how many the image has."""
        account = getattr(self, "account", None)
        return (account and account.chosen) or (0, self.layout.channels)

    @property
    def alignment(self) -> Alignment | None:
        return self._of_colours("alignment")

    @property
    def crosstalk(self) -> Matrix | None:
        return self._of_colours("crosstalk")

    def check_colours(self) -> None:
        """Raise a ValueError if either of those does not fit the channels or the solver."""
        for name in ("alignment", "crosstalk"):
            self._of_colours(name)

    def _of_colours(self, name: str) -> Any:
        """That of the settings, or else of the calibration."""
        value = getattr(self.settings, name) or getattr(self.calibration, name, None)
        if value is None:
            return None
        count, channels = len(getattr(value, "shifts_um", value)), self.chosen[1]
        if name == "crosstalk" and channels != self.layout.channels:
            raise ValueError(
                "Bleed-through is undone in all channels at once, but only one is chosen. Restore "
                "them all, or leave out the crosstalk."
            )
        if count != channels:
            raise ValueError(
                f"The {name} is for {count} channels, but the image has {channels}. Name the "
                f'image\'s axes, as in axes="CZYX", or measure the {name} for these.'
            )
        if getattr(self.settings, name) is None:
            check_ties(SimpleNamespace(**vars(self.settings) | {name: value}))
        return value

    @property
    def result_dtype(self) -> np.dtype:
        return result_dtype(self.image.dtype)

    def _inward(self, array: Any) -> Any:
        return array if self._order == sorted(self._order) else array.transpose(self._order)

    def outward(self, array: Any) -> Any:
        """An array with the recording's axes, in the order that the image came in."""
        if self._order == sorted(self._order):
            return array
        return sliceable(array).transpose(np.argsort(self._order).tolist())

    def pixels(self, frame: Frame, box: Sequence[slice] | None = None) -> tuple[Any, Any]:
        """The pixels and the mask of a frame, or of a box in it. They are lazy if the image is."""
        index = frame.index if box is None else frame.within(box)
        return self.image[index], None if self.mask is None else self.mask[index]

    def frames(self, channel: int) -> list[Frame]:
        return [frame for frame in self.layout.frames() if frame.channel == channel]

    def model(self, channel: int, fit: Fit | None = None) -> Psf | None:
        """A channel's `Psf`, made anew if a fit has found more of its optics."""
        model = self.models[channel]
        if model is None or fit is None or not fit.fitted:
            return model
        if (key := ("psf", fit.optics, model.voxel_size_um)) not in self.seen:
            from ..optics.models import psf_from_optics

            assert model.voxel_size_um
            self.seen[key] = psf_from_optics(
                fit.optics,
                model.voxel_size_um,
                image_shape=self._result_frame,
                zoom=self.settings.zoom,
            )
        return self.seen[key]

    @property
    def _result_frame(self) -> tuple[int, ...]:
        return tuple(size * self.settings.zoom for size in self.layout.frame_shape)

    def is_modelled(self, channel: int) -> bool:
        """Whether its optics give it a PSF with a haze, and a change with depth."""
        model = self.models[channel]
        if model is None or model.optics is None or model.optics.model in ("gaussian", "sted"):
            return False
        if model.stage is not None:  # Its depth does not grow from plane to plane.
            return False
        return model.data.ndim == len(self.layout.spatial) == 3

    def psf(self, channel: int, fit: Fit | None = None) -> AnyPsf:
        """What a channel is blurred with. The same arguments give the very same object."""
        model, split = (
            self.model(channel, fit),
            self.is_modelled(channel) and takes_whole_psf(self.settings),
        )
        if self.stage and (array := self.arrays[channel]) is not None:
            if (key := ("sheared", channel, model)) not in self.seen:
                near = check_psf(model.data) if model and fit and fit.fitted else array
                lean = tuple(np.rint(self.stage.slant).astype(int).tolist())
                self.seen[key] = WholePsf(near, (), (), lean=lean)
            return self.seen[key]
        if model is None or (model is self.models[channel] and not split):
            return self.arrays[channel]
        if (model, split) not in self.seen:
            with working(self.settings.threads, self.channel_settings[channel].device):
                self.seen[model, split] = (
                    _split(model.optics, model.voxel_size_um, self._result_frame)
                    if split
                    else _checked_psf(model.data)
                )
        return self.seen[model, split]


def sliceable(array: Any, what: str = "image") -> Any:
    """A NumPy array, or a dask array in place of one that is read on demand."""
    if isinstance(array, str | bytes) or hasattr(array, "__fspath__"):
        raise ValueError(
            f"The {what} is a file name. Give an array: napari_hessian_deconv.io.read.read_image "
            "reads one."
        )
    if hasattr(array, "dims") and hasattr(array, "data"):  # xarray
        array = array.data
    if hasattr(array, "shapes") and isinstance(array, Sequence):  # a napari pyramid
        array = array[0]
    if hasattr(array, "dask"):
        if any(math.isnan(size) for size in array.shape):
            raise ValueError(f"The {what}'s shape is unknown. Call its compute_chunk_sizes().")
        return array
    # Slicing a Zarr or HDF5 array reads it, whereas slicing a dask array over it does not.
    described = hasattr(array, "shape") and isinstance(getattr(array, "dtype", None), np.dtype)
    if described and len(array.shape) > 1 and not isinstance(array, np.ndarray):
        import dask.array

        return dask.array.from_array(array, getattr(array, "chunks", None) or "auto", name=False)
    try:
        return np.asarray(array)
    except ValueError as error:
        raise ValueError(f"The {what} is not a rectangular array of numbers: {error}") from None


@lru_cache(maxsize=4)
def _split(optics: Optics, voxel_size_um: tuple[float, ...], shape: tuple[int, ...]) -> WholePsf:
    """Cached, since the files of a batch mostly share their optics."""
    from ..optics.whole import whole_psf

    return whole_psf(optics.completed()[0], voxel_size_um, shape)


def _stage_of(models: Sequence[Psf | None]) -> StageScan | None:
    stages = {model.stage for model in models if model}
    if len(stages) > 1:
        raise ValueError(
            "The channels' PSFs are for different stage scans, but the channels are of one stack. "
            "Make all with the same sheet_angle_deg, scan and voxel size."
        )
    return stages.pop() if stages else None


def _check_voxels(lengths: Sequence[float] | None, stage: StageScan) -> None:
    """Only their ratios count, as everywhere."""
    own = stage.voxel_size_um
    if lengths and len(lengths) == 3 and np.ptp(np.log(np.divide(lengths, own))) > _SAME_VOXELS:
        raise ValueError(
            f"voxel_size is {tuple(lengths)}, but the PSF is sheared for {own}. Give both the "
            "same, with the stage's step for z, or leave voxel_size out."
        )


def _region(given: Region | None, shape: tuple[int, ...], turn: Sequence[int]) -> tuple[slice, ...]:
    """Along (z, y, x). Spans for every spatial axis are in the image's order; two, for y and x."""
    spans = list(given or ())
    if len(spans) > len(shape):
        raise ValueError(
            f"region has {len(spans)} spans, but the image is restored in 2-D. "
            "Give those of y and x."
        )
    spans = [spans[axis] for axis in turn] if len(spans) == len(shape) else spans
    spans = [(None, None)] * (len(shape) - len(spans)) + spans
    for letter, size, span in zip("zyx"[-len(shape) :], shape, spans, strict=True):
        if not range(size)[slice(*span)]:
            typed = ":".join("" if end is None else str(end) for end in span)
            raise ValueError(
                f"region is {typed} along {letter}, which holds none of the image's {size} pixels "
                f"there. Give start:stop within 0:{size}."
            )
    return tuple(slice(*slice(*span).indices(n)[:2]) for span, n in zip(spans, shape, strict=True))


def _is_list_of_psfs(psf: Any) -> bool:
    """A list of arrays is one PSF per channel; nested lists of numbers are one PSF."""
    return isinstance(psf, list | tuple) and any(
        one is None or isinstance(one, Psf) or getattr(one, "ndim", 0) >= 2 for one in psf
    )


def _checked_psf(psf: Any) -> np.ndarray | None:
    return None if psf is None else without_padding(check_psf(sliceable(psf, "PSF")))


def _fitted_to(psf: np.ndarray | None, turn: Sequence[int], in_order: bool) -> np.ndarray | None:
    """With leading axes of length 1 added or dropped to suit the frames, and turned as they are."""
    ndim = len(turn)
    if psf is None or math.prod(psf.shape[:-ndim]) > 1:
        return psf
    psf = psf.reshape(((1,) * ndim + psf.shape)[-ndim:])
    return psf if in_order else psf.transpose(turn)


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
