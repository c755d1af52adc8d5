"""OME-Zarr 0.4, the version that the most programs read."""

from __future__ import annotations

import itertools
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..blocks import Region
from ..record import KEY, Record, StoredAxes, printable
from .stream import Stream

_VERSION = "0.4"
_CHUNK_SIDE = 512
_COMPRESSOR: Any = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def zarr_layout(axes: str, shape: tuple[int, ...], dtype: np.dtype) -> StoredAxes:
    """OME-Zarr has one order of axes and no RGB; each position is an image of its own."""
    groups = [group for group in ("T", "CS", "Z", "Y", "X") if set(group) & set(axes)]
    return StoredAxes(axes, shape, ("P", *groups))


def write_ome_zarr(path: Path, stream: Stream, record: Record) -> None:
    import zarr  # slow to import

    from ._zarr_store import DraftStore

    stored = record.layout.stored
    positions = stored.pop("P")
    root = zarr.create_group(DraftStore(path), zarr_format=2)
    groups = [root] if positions == 1 else [root.create_group(str(i)) for i in range(positions)]
    arrays = [
        group.create_array(
            "0",
            shape=tuple(stored.values()),
            dtype=stream.dtype,
            chunks=tuple(min(n, _CHUNK_SIDE) if axis in "YX" else 1 for axis, n in stored.items()),
            chunk_key_encoding={"name": "v2", "separator": "/"},
            compressors=_COMPRESSOR,
            fill_value=0,
            config={"write_empty_chunks": True},
        )
        for group in groups
    ]
    ranges = np.full((stored.get("C", 1), 2), (math.inf, -math.inf))
    for region, block in stream:
        _put(arrays, region, block)
        if "C" in stored:
            axis = 1 + list(stored).index("C")
            _widen(ranges[region[axis]], np.moveaxis(block, axis, 0))
        else:
            _widen(ranges, block[np.newaxis])

    # The attributes come last, so that an unfinished folder is no OME-Zarr.
    for group in groups:
        group.attrs.update(_image_attributes(record, "".join(stored), ranges))
    collection = {} if positions == 1 else {"bioformats2raw.layout": 3}
    root.attrs.update({KEY: json.loads(record.to_json()), **collection})


def _put(arrays: list[Any], region: Region, block: np.ndarray) -> None:
    """One chunk at a time: given several, Zarr goes on writing the rest after one has failed."""
    cuts = []
    for part, step in zip(region, (1, *arrays[0].chunks), strict=True):
        edges = [part.start, *range((part.start // step + 1) * step, part.stop, step), part.stop]
        cuts.append([slice(*ends) for ends in itertools.pairwise(edges)])
    for piece in itertools.product(*cuts):
        within = tuple(
            slice(cut.start - part.start, cut.stop - part.start)
            for cut, part in zip(piece, region, strict=True)
        )
        arrays[piece[0].start][piece[1:]] = block[within][0]


def _widen(ranges: np.ndarray, channels: np.ndarray) -> None:
    """Extend each channel's lowest and highest value, which viewers take as its contrast."""
    for ends, values in zip(ranges, channels, strict=True):
        if (finite := values[np.isfinite(values)]).size:
            ends[:] = min(ends[0], float(finite.min())), max(ends[1], float(finite.max()))


def _image_attributes(record: Record, axes: str, ranges: np.ndarray) -> dict[str, Any]:
    metadata = record.metadata
    steps = {axis: (size, "micrometer") for axis, size in metadata.voxel_size_um.items()}
    if metadata.time_step_s:
        steps["T"] = (metadata.time_step_s, "second")
    scale = [float(steps[axis][0]) if axis in steps else 1.0 for axis in axes]
    transformations = [{"type": "scale", "scale": scale}]
    shift = [float(metadata.origin_um.get(axis, 0)) if axis in steps else 0.0 for axis in axes]
    if any(shift):
        transformations.append({"type": "translation", "translation": shift})
    multiscale = {
        "version": _VERSION,
        "name": printable(metadata.name),
        "axes": [
            {"name": axis.lower(), "type": _AXIS_TYPES[axis]}
            | ({"unit": steps[axis][1]} if axis in steps else {})
            for axis in axes
        ],
        "datasets": [{"path": "0", "coordinateTransformations": transformations}],
    }
    channels = []
    for channel, (low, high) in zip(record.stored_channels(), ranges.tolist(), strict=True):
        low, high = (low, high) if low < high else (low, low + 1) if low == high else (0, 1)
        channels.append(
            {
                "active": True,
                "color": (channel.color or "#ffffff")[1:].upper(),
                "window": {"min": low, "max": high, "start": low, "end": high},
            }
            | ({"label": printable(channel.name)} if channel.name else {})
        )
    return {"multiscales": [multiscale], "omero": {"version": _VERSION, "channels": channels}}
