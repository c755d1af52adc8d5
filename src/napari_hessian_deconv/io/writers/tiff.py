"""OME-TIFF and ImageJ TIFF. tifffile lays out an empty file, and the blocks are written into it."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._version import __version__
from ..record import KEY, Record, StoredAxes, printable
from ._files import patiently
from .ome_xml import ome_xml
from .stream import Stream

IMAGEJ_DTYPES = ("float32", "uint16", "uint8")
CLASSIC_BYTES = 2**32 - 2**25
"""What 32-bit offsets can reach, less a margin."""
_DIRECTORY_BYTES = 512


def ome_layout(axes: str, shape: tuple[int, ...], dtype: np.dtype) -> StoredAxes:
    """OME-TIFF takes time, depth and channel in any order, and RGB in planes or interleaved."""
    outer = sorted("TZC", key=axes.find)
    if not _is_rgb(axes, shape, (3, 4)):
        return StoredAxes(axes, shape, ("P", *("CS" if a == "C" else a for a in outer), "Y", "X"))
    plane = "SYX" if axes.index("S") < axes.index("Y") else "YXS"
    return StoredAxes(axes, shape, ("P", *outer, *plane))


def imagej_layout(axes: str, shape: tuple[int, ...], dtype: np.dtype) -> StoredAxes:
    """ImageJ has one order of axes, no positions, and RGB only in 8 bits."""
    if _is_rgb(axes, shape, (3,)) and dtype == np.uint8 and "C" not in axes:
        return StoredAxes(axes, shape, ("TP", "Z", "C", "Y", "X", "S"))
    return StoredAxes(axes, shape, ("TP", "Z", "CS", "Y", "X"))


def _is_rgb(axes: str, shape: tuple[int, ...], lengths: tuple[int, ...]) -> bool:
    return "S" in axes and shape[axes.index("S")] in lengths


def needs_bigtiff(layout: StoredAxes, dtype: np.dtype) -> bool:
    pixels = math.prod(layout.shape) * dtype.itemsize
    return pixels + layout.length("PTZCS") * _DIRECTORY_BYTES > CLASSIC_BYTES


def write_ome_tiff(path: Path, stream: Stream, record: Record) -> None:
    stored = record.layout.stored
    plane = [length for axis, length in stored.items() if axis in "SYX"]
    rgb = "S" in stored
    with tifffile.TiffWriter(
        path, bigtiff=needs_bigtiff(record.layout, stream.dtype), ome=False
    ) as tiff:
        start = _reserve(
            tiff,
            shape=(math.prod(stored[axis] for axis in "PTZC"), *plane),
            dtype=stream.dtype,
            photometric="rgb" if rgb else "minisblack",
            planarconfig="separate" if rgb and list(stored)[-1] != "S" else None,
            description=ome_xml(record, stream.dtype),
            metadata=None,
            **_resolution(record, 1e4, "CENTIMETER"),
        )
    _fill(path, start, stream)


def write_imagej(path: Path, stream: Stream, record: Record) -> None:
    stored = {**record.layout.stored, "S": record.layout.stored.get("S", 1)}
    with tifffile.TiffWriter(path, imagej=True) as tiff:
        start = _reserve(
            tiff,
            shape=tuple(stored.values()),
            dtype=stream.dtype,
            photometric="rgb" if stored["S"] > 1 else "minisblack",
            metadata={"axes": "TZCYXS", **_imagej_values(record)},
            # ImageJ reads no BigTIFF. Its own large files have one directory for all planes.
            truncate=needs_bigtiff(record.layout, stream.dtype),
            **_resolution(record, 1, "NONE"),
        )
    _fill(path, start, stream)


def _reserve(tiff: tifffile.TiffWriter, **options: Any) -> int:
    """Lay out the pages, and return where their pixels start."""
    place = tiff.write(software=f"{KEY} {__version__}", returnoffset=True, **options)
    assert place is not None, "uncompressed pages are contiguous"
    return place[0]


def _resolution(record: Record, unit_um: float, unit: str) -> dict[str, Any]:
    sizes = record.metadata.voxel_size_um
    if "X" not in sizes or "Y" not in sizes:
        return {}
    per_unit = tuple(unit_um / float(sizes[axis]) for axis in "XY")
    return {"resolution": per_unit, "resolutionunit": unit} if max(per_unit) < 2**32 else {}


def _imagej_values(record: Record) -> dict[str, Any]:
    metadata, channels = record.metadata, record.stored_channels()
    sizes = metadata.voxel_size_um
    values: dict[str, Any] = {"Info": f"{KEY} = {record.to_json()}\n"}
    if "X" in sizes and "Y" in sizes:
        values["unit"] = "micron"
    elif "Z" in sizes:
        values |= {"unit": "pixel", "zunit": "micron"}
    if "Z" in sizes:
        values["spacing"] = float(sizes["Z"])
    if metadata.time_step_s:
        values["finterval"] = float(metadata.time_step_s)
    if any(channel.name for channel in channels):
        names = [printable(channel.name or "") for channel in channels]
        values["Labels"] = names * record.layout.length("PTZ")
    if len(channels) > 1:
        values["mode"] = "composite"
    if any(channel.color for channel in channels):
        ends = (list(bytes.fromhex((channel.color or "#ffffff")[1:])) for channel in channels)
        values["LUTs"] = [np.linspace(0, end, 256, axis=1).round().astype(np.uint8) for end in ends]
    return values


def _fill(path: Path, start: int, stream: Stream) -> None:
    shape = tuple(stream.layout.stored.values())
    strides = [math.prod(shape[axis + 1 :]) * stream.dtype.itemsize for axis in range(len(shape))]
    with patiently(lambda: path.open("r+b")) as handle:
        # Until every block is in, the file must not pass for a TIFF.
        signature = handle.read(4)
        handle.seek(0)
        handle.write(bytes(4))
        for region, block in stream:
            corner = start + sum(
                part.start * step for part, step in zip(region, strides, strict=True)
            )
            # From the last axis that the block does not span, its voxels are adjacent in the file.
            cut = max((a for a in range(len(shape)) if block.shape[a] != shape[a]), default=0)
            for index in np.ndindex(block.shape[:cut]):
                handle.seek(corner + sum(i * step for i, step in zip(index, strides, strict=False)))
                handle.write(np.ascontiguousarray(block[index]).data)
        handle.seek(0)
        handle.write(signature)
        handle.flush()
        os.fsync(handle.fileno())
