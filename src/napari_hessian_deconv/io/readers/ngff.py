"""OME-Zarr up to version 0.6, with its collections and plates, and bare Zarr arrays."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..._spec.result import Notice, assumed
from ..axes import UNKNOWN
from ..blocks import Region
from ..calibration import filled
from ..image import Channel, Metadata, ReadError
from ..record import KEY, Record
from ..units import to_micrometres, to_seconds
from . import light, ome_xml
from .arrays import Stamp, byte_count
from .source import DAMAGED, ArrayPixels, Series, Source

_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_TYPES = {"time": "T", "channel": "C"}
_NAMES = {"t": "T", "c": "C", "z": "Z", "y": "Y", "x": "X", "p": "P", "position": "P", **_TYPES}
# Zarr leaves out chunks that are empty, so only a store that is nearly all gaps is suspect.
_SMALL_BYTES = 2**30
_BEST_RATIO = 10**5
_PLAIN = ("scale", "translation", "identity")
_UNITLESS = assumed("voxel-size-ignored", "The file's scale has no unit, and was ignored.")
_NOT_APPLIED = assumed(
    "transform-ignored",
    "The image was read in its own coordinates. The file's transformations to others were ignored.",
)


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr array or group."""
    return any((path / name).is_file() for name in _MARKERS)


@contextmanager
def open_zarr(path: Path) -> Iterator[Source]:
    import zarr  # slow to import

    root = zarr.open(store=zarr.storage.LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        yield Source([partial(_bare_array, root, path)])
        return
    groups = list(_image_groups(root))
    if not groups:
        raise ReadError(
            "it is a Zarr group with no OME image in it. Choose the folder of an image or an array."
        )
    companion = path / "OME" / "METADATA.ome.xml"
    xml = ome_xml.parse(companion.read_bytes()) if companion.is_file() else None
    described = (
        [] if xml is None else [ome_xml.image_metadata(xml, i) for i in xml.iterfind("Image")]
    )
    if len(described) != len(groups):
        described = [Metadata()] * len(groups)
    record = Record.from_json(json.dumps(root.attrs.get(KEY)))
    for group in groups:
        if record and "0" in group:
            _check_chunks(group["0"], path)
    yield Source(
        [partial(_image, *pair, path) for pair in zip(groups, described, strict=True)], record
    )


def _check_chunks(array: Any, store: Path) -> None:
    """This package writes empty chunks too, so in its stores a missing one has been lost."""
    files = (name for *_, names in os.walk(store / array.path) for name in names)
    if sum(name[0].isdecimal() for name in files) < array.nchunks:
        raise ReadError(f"some of its chunks are missing. {DAMAGED}")


class _ZarrPixels(ArrayPixels):
    def __init__(self, array: Any, store: Path) -> None:
        super().__init__(array)
        folder = store / array.path
        self.header = Stamp.of(next(folder / n for n in _MARKERS if (folder / n).is_file()))
        if byte_count(self) > _SMALL_BYTES and not _holds(folder, byte_count(self) / _BEST_RATIO):
            raise ReadError(
                f"its header claims a size of {self.shape}, but it is almost empty. {DAMAGED}"
            )

    def read(self, region: Region) -> Any:
        # Zarr would answer with zeros if the folder had been moved away.
        self.header.check()
        return super().read(region)


def _holds(folder: Path, least_bytes: float) -> bool:
    for parent, _, names in os.walk(folder):
        for name in names:
            least_bytes -= os.path.getsize(os.path.join(parent, name))
            if least_bytes <= 0:
                return True
    return False


def _ome_attributes(group: Any) -> dict[str, Any]:
    """Version 0.5 keeps under "ome" what earlier ones keep at the top."""
    return dict(group.attrs.get("ome", group.attrs))


def _image_groups(group: Any) -> Iterator[Any]:
    attributes = _ome_attributes(group)
    if attributes.get("multiscales"):
        yield group
        return
    children = []
    if "plate" in attributes:
        children = [well["path"] for well in attributes["plate"]["wells"]]
    elif "well" in attributes:
        children = [image["path"] for image in attributes["well"]["images"]]
    elif "scene" in attributes:
        children = sorted(group.group_keys())
    elif "bioformats2raw.layout" in attributes:
        children = _ome_attributes(group["OME"]).get("series", []) if "OME" in group else []
        if not children:
            while str(len(children)) in group:
                children.append(str(len(children)))
    for child in children:
        yield from _image_groups(group[child])


def _bare_array(array: Any, store: Path) -> Series:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    letters = "".join(_letter({"name": name}) for name in names or [None] * array.ndim)
    return Series([_ZarrPixels(array, store)], letters)


def _letter(axis: dict[str, Any]) -> str:
    return _TYPES.get(axis.get("type", "")) or _NAMES.get(str(axis.get("name")).lower(), UNKNOWN)


def _image(group: Any, described: Metadata, store: Path) -> Series:
    attributes = _ome_attributes(group)
    multiscale = attributes["multiscales"][0]
    datasets = multiscale["datasets"]
    if absent := [dataset["path"] for dataset in datasets if dataset["path"] not in group]:
        raise ReadError(f"its array {absent[0]!r} is missing. {DAMAGED}")
    levels = [_ZarrPixels(group[dataset["path"]], store) for dataset in datasets]
    axes, transforms, notices = _coordinates(multiscale, attributes.get("version"))
    if any(len(level.shape) != len(axes) for level in levels):
        raise ReadError(
            f"it names {len(axes)} axes for an array of shape {levels[0].shape}. {DAMAGED}"
        )
    letters = "".join(map(_letter, axes))
    scales, shifts = _transformed(transforms, len(axes))
    steps = {
        letter: (scale, axis.get("unit"))
        for letter, scale, axis in zip(letters, scales, axes, strict=True)
    }
    sizes = {a: to_micrometres(abs(steps[a][0] or 0), steps[a][1]) for a in "ZYX" if a in steps}
    origin = {
        letter: math.copysign(length, shift)
        for letter, shift, axis in zip(letters, shifts, axes, strict=True)
        if letter in "ZYX" and (length := to_micrometres(abs(shift), axis.get("unit")))
    }
    display = attributes.get("omero") or {}
    unitless = "X" in steps and steps["X"][0] not in (None, 1) and not steps["X"][1]
    stated = Metadata(
        voxel_size_um={axis: size for axis, size in sizes.items() if size},
        time_step_s=to_seconds(*steps["T"]) if "T" in steps else None,
        channels=tuple(map(_channel, display.get("channels") or ())),
        name=str(multiscale.get("name") or "").strip("/") or group.path,
        notices=(*notices, _UNITLESS) if unitless else notices,
        origin_um=origin,
        direction=light.direction_if_negative(steps["Z"][0]) if "Z" in steps else None,
    )
    return Series(levels, letters, filled(stated, described))


def _coordinates(
    multiscale: dict[str, Any], version: Any
) -> tuple[list[dict[str, Any]], list[Any], tuple[Notice, ...]]:
    """The axes, the transformations from the finest level's indices to them, and what is left."""
    own, shared = (
        list(owner.get("coordinateTransformations") or ())
        for owner in (multiscale["datasets"][0], multiscale)
    )
    systems = {one["name"]: one["axes"] for one in multiscale.get("coordinateSystems", ())}
    if not systems:
        if version and "axes" not in multiscale and not re.fullmatch(r"0\.[1-6]\b.*", str(version)):
            raise ReadError(f"it is OME-Zarr {version}. Save it as version 0.6 or earlier.")
        # Version 0.3 gives only the names of the axes, and earlier ones always have these five.
        named = multiscale.get("axes", "tczyx")
        return [a if isinstance(a, dict) else {"name": a} for a in named], own + shared, ()
    # From 0.6 on, each level leads to one of several systems, and further steps lead on to others.
    name = _system(own[0], "output") if own else None
    axes = systems.get(name) or next(iter(systems.values()))
    for step in shared:
        target = systems.get(_system(step, "output"), [])
        leads_on = _system(step, "input") == name and [*map(_letter, target)] == [
            *map(_letter, axes)
        ]
        plain = all(one.get("type") in _PLAIN for one in _flattened([step]))
        if leads_on and plain and not any(axis.get("unit") for axis in axes):
            return target, [*own, step], ()
    return axes, own, (_NOT_APPLIED,) if shared else ()


def _system(step: dict[str, Any], end: str) -> str | None:
    """Drafts of 0.6 give the bare name."""
    named = step.get(end)
    return named.get("name") if isinstance(named, dict) else named


def _flattened(steps: list[Any]) -> Iterator[dict[str, Any]]:
    for step in steps:
        yield from _flattened(step["transformations"]) if step.get("type") == "sequence" else [step]


def _transformed(steps: list[Any], count: int) -> tuple[list[float | None], list[float]]:
    """The step, if any is given, and the first sample's place, along each axis."""
    scales: list[float | None] = [None] * count
    shifts = [0.0] * count
    for step in _flattened(steps):
        for i in range(count):
            if "scale" in step:
                before = scales[i]
                scales[i] = step["scale"][i] * (1 if before is None else before)
                shifts[i] *= step["scale"][i]
            elif "translation" in step:
                shifts[i] += step["translation"][i]
    return scales, shifts


def _channel(values: dict[str, Any]) -> Channel:
    color = re.fullmatch("#?([0-9a-f]{6})", str(values.get("color")).lower())
    return Channel(name=str(values.get("label") or "") or None, color=color and f"#{color[1]}")
