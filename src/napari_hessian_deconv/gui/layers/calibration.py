"""Finds the axes, voxel size and optics of a layer, whichever reader opened it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from napari.layers import Image

from ..._spec.result import as_notice, assumed
from ...io.axes import UNKNOWN, name_axes
from ...io.calibration import vetted
from ...io.image import AXES, Channel, Metadata, ReadError
from ...io.read import can_read, read_image
from ...io.units import to_micrometres
from ..work.layer_image import LayerImage
from .origin import (
    BORROWED,
    origin_of,
    pixels,
    record_of,
)

_AXIS_WORDS = {"time": "T", "position": "P", "channel": "C", "channels": "C", "depth": "Z"}


@dataclass(frozen=True)
class Overrides:
    """What the user has set in place of the layer's own axes and voxel size."""

    axes: str | None = None
    voxel_size_um: dict[str, float] = field(default_factory=dict)

    def settles(self, notice: str) -> bool:
        """Whether the user has given what a reader's notice asks for."""
        kind = as_notice(notice).kind
        if kind in ("voxel-size-guessed", "voxel-size-ignored"):
            return bool(self.voxel_size_um)
        return kind == "axes-guessed" and self.axes is not None


def make_source(layers: Sequence[Image], overruled: Overrides | None = None) -> LayerImage:
    """Describe `layers`, the channels of one image. Raises a ValueError if the axes do not fit."""
    overruled = overruled or Overrides()
    layer, split = layers[0], len(layers) > 1
    shape = tuple(pixels(layer).shape)
    stated, path = _stated(layers)
    axes, notices = _axes(layer, stated, overruled, split)
    origin, base = origin_of(layer), stated or Metadata("YX")
    own, proportions = _layer_sizes(layer, axes, notices)
    if tuple(layer.scale) in (origin and origin.scale, layer.metadata.get(BORROWED)):
        own, proportions = {}, None
    sizes = base.voxel_size_um | own | overruled.voxel_size_um
    if split and len(base.channels) != len(layers):
        base = replace(base, channels=tuple(Channel(one.name) for one in layers))
    elif not split and "C" in axes and len(base.channels) != shape[axes.index("C")]:
        base = replace(base, channels=())
    metadata = replace(
        base,
        axes=f"C{axes}" if split else axes,
        voxel_size_um={axis: size for axis, size in sizes.items() if axis in axes},
        name=base.name or layer.name,
        notices=(*(one for one in base.notices if not overruled.settles(one)), *notices),
    )
    overrides: dict[str, Any] = {}
    if overruled.axes is not None and not split:
        overrides["axes"] = axes
    if not sizes.items() <= base.voxel_size_um.items() and {"Y", "X"} <= set(sizes):
        overrides["voxel_size"] = tuple(sizes[axis] for axis in axes if axis in sizes)
    opened = [Path(layer.source.path)] if layer.source.path else []
    return LayerImage(
        tuple(pixels(one) for one in layers),
        metadata,
        None if overruled.axes is not None and split else path,
        origin.series if origin else 0,
        proportions,
        overrides,
        (*opened, *(origin.files if origin else ())),
        record=record_of(layer),
    )


def _stated(layers: Sequence[Image]) -> tuple[Metadata | None, Path | None]:
    """What the reader or the file says of these layers, and the file if they are all of it."""
    layer, shape = layers[0], tuple(pixels(layers[0]).shape)
    if (origin := origin_of(layer)) is not None:
        metadata = origin.metadata
        whole = len(origin.layer_axes) == len(shape)
        if origin.channel is not None:
            whole &= len(layers) == len(metadata.channels)
            numbers = [its.channel or 0 for one in layers if (its := origin_of(one))]
            channels = tuple(map(metadata.channel, numbers))
            metadata = replace(metadata, axes=origin.layer_axes, channels=channels)
        return metadata, origin.path if whole else None
    path = Path(layer.source.path) if layer.source.path else None
    found = _read_header(path, path.stat().st_mtime_ns) if path and path.exists() else None
    if found is None:
        return None, None
    metadata, file_shape = found
    sizes = dict(zip(metadata.axes, file_shape, strict=True))
    if file_shape == shape and len(layers) == 1:
        return metadata, path
    count = sizes.pop("C", 1)
    if tuple(sizes.values()) == shape:
        whole = count == len(layers)
        kept = metadata.channels if whole else ()
        return replace(metadata, axes="".join(sizes), channels=kept), path if whole else None
    # Axes of length 1 that another reader kept change nothing else.
    same_plane = shape[-2:] == (sizes["Y"], sizes["X"])
    return (replace(metadata, axes="YX") if same_plane else None), None


@lru_cache(maxsize=32)
def _read_header(path: Path, _modified: int) -> tuple[Metadata, tuple[int, ...]] | None:
    try:
        image = read_image(path, lazy=True) if can_read(path) else None
    except ReadError:
        return None
    return None if image is None else (image.metadata, tuple(image.data.shape))


def _axes(
    layer: Image, stated: Metadata | None, overruled: Overrides, split: bool
) -> tuple[str, list[str]]:
    shape = tuple(pixels(layer).shape)
    if overruled.axes is not None:
        return _checked_axes(overruled.axes, shape, layer.rgb, split), []
    if stated is not None:
        with suppress(ValueError):
            return _checked_axes(stated.axes, shape, layer.rgb, split), []
    words = [str(label).lower() for label in layer.axis_labels]
    letters = [_AXIS_WORDS.get(word, word.upper()) for word in words]
    colours = "S" if layer.rgb else ""
    given = "".join(letter if letter in tuple(AXES) else UNKNOWN for letter in letters) + colours
    if not {"Y", "X"} <= set(given):
        given = given[: layer.ndim - 2].translate({ord("Y"): UNKNOWN, ord("X"): UNKNOWN})
        given += "YX" + colours
    try:
        axes, guessed = name_axes(f"C{given}", (2, *shape)) if split else name_axes(given, shape)
    except ReadError as error:
        raise ValueError(f"{layer.name} cannot be restored: {error}") from None
    axes = axes[1:] if split else axes
    text = f"The axes were taken as {axes}. Correct them if they are not."
    return axes, [assumed("axes-guessed", text)] if guessed else []


def _checked_axes(axes: str, shape: tuple[int, ...], rgb: bool, split: bool) -> str:
    Metadata(axes)
    if len(axes) != len(shape):
        raise ValueError(
            f"The axes are {axes}, but the layer's shape is {shape}. Give {len(shape)} letters."
        )
    if split and "C" in axes:
        raise ValueError("This image's channels are separate layers. Give the axes without C.")
    if rgb and axes[-1] not in "CS":
        raise ValueError("The layer is shown as RGB. End the axes in S.")
    return axes


def _layer_sizes(
    layer: Image, axes: str, notices: list[str]
) -> tuple[dict[str, float], tuple[float, ...] | None]:
    """The believable lengths in a layer's scale or, if it has no unit, its proportions."""
    steps = {
        axis: (abs(float(step)), str(unit))
        for axis, step, unit in zip(axes, layer.scale, layer.units, strict=False)
        if axis in "ZYX"
    }
    sizes = {axis: size for axis in steps if (size := to_micrometres(*steps[axis])) is not None}
    if not sizes and "X" in steps and steps["X"][0] < 1 and origin_of(layer) is None:
        sizes = {axis: step for axis, (step, _) in steps.items() if step != 1}
        text = "The layer's scale has no unit, and was taken to be in µm."
        notices.append(assumed("voxel-size-guessed", text))
    if not sizes:
        scale = tuple(steps[axis][0] for axis in "ZYX" if axis in steps)
        return {}, scale if len(set(scale)) > 1 else None
    if origin_of(layer) is not None:
        return sizes, None
    believed = vetted(Metadata(axes, sizes), tuple(pixels(layer).shape)).voxel_size_um
    return {axis: size for axis, size in sizes.items() if axis in believed}, None


# Released names.
Corrections = Overrides
