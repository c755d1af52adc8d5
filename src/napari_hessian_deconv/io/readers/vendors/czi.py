"""Zeiss CZI, through Zeiss's pylibCZIrw. Each scene is a series, with its tiles stitched."""

from __future__ import annotations

import math
import os
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...._spec.result import Notice, assumed, doubtful
from ...blocks import Region
from ...image import Metadata, ReadError
from ...units import positive
from .. import light, ome_xml
from .._claims import ANY_CODING, check_held, check_planned
from ..arrays import Stamp
from ..layouts import PlanePixels, PlaneReader, acquired_part, folded
from ..source import CUT_SHORT, Series, Source
from .czi_xml import czi_metadata

_AXES = {
    "B": "acquisition blocks (B axis)",
    "V": "views (V axis)",
    "I": "illuminations (I axis)",
    "R": "rotations (R axis)",
    "H": "phases or detector elements (H axis)",
    "T": "T",
    "C": "C",
    "Z": "Z",
}
_B, _T, _C = map(list(_AXES).index, "BTC")
_DTYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_DTYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_SEGMENT = struct.Struct("<16sqq")
# Where the header holds the places of the directory and the metadata.
_POINTERS_AT = 84
# In an attachment's segment: where its name lies, and where its content begins.
_NAME_AT, _CONTENT_AT = 64, 256
# Tiles that abut share a pixel or two, since the stage's positions are rounded.
_MOST_HIDDEN = 0.01
_UNEVEN = doubtful("part-read", "The stack lacks some planes, so it has no one z step.")


@dataclass(frozen=True, slots=True)
class _Block:
    """One tile of one plane."""

    place: tuple[int, ...]
    """Its index along each of `_AXES`."""
    scene: int | None
    box: tuple[int, int, int, int]
    """Left, top, width and height."""
    stored: tuple[int, int]
    pixel_type: str


@contextmanager
def open_czi(path: Path) -> Iterator[Source]:
    from pylibCZIrw import czi

    if not hasattr(czi.CziReader, "enumerate_subblocks"):  # Such as one that bioio-czi brought.
        raise ReadError("CZI files need a newer pylibCZIrw. Run: pip install --upgrade pylibCZIrw")
    with path.open("rb") as handle:
        times = _check_segments(handle)
    blocks: list[_Block] = []
    least_bytes: list[float] = []

    def collect(_: int, info: Any) -> bool:
        place, box, size = info.coordinate.to_dict(), info.logicalRect, info.physicalSize
        ratio = ANY_CODING if info.compressionModeRaw else 1
        least_bytes.append(size.w * size.h / ratio)
        blocks.append(
            _Block(
                tuple(place.get(axis, 0) for axis in _AXES),
                place.get("S"),
                (box.x, box.y, box.w, box.h),
                (size.w, size.h),
                info.pixelType.name,
            )
        )
        return True

    with czi.open_czi(str(path)) as file:
        file.enumerate_subblocks(collect)
        try:
            root = ome_xml.parse(file.raw_metadata)
        except (RuntimeError, UnicodeError):
            root = None
    if not blocks:
        raise ReadError("it holds no pixels. Choose the file that ZEN saved the image in.")
    check_held(sum(least_bytes), path.stat().st_size)
    groups = list(_images(blocks))
    yield Source([partial(_series, Stamp.of(path), group, root, times) for group in groups])


def _check_segments(handle: BinaryIO) -> Sequence[float]:
    """Refuse a file that ends within a segment. Returns the times of its frames, in seconds."""
    size, start = os.fstat(handle.fileno()).st_size, 0
    if handle.read(10) != b"ZISRAWFILE":
        raise ReadError("it is not a CZI file, whatever its name says. Copy the file again.")
    handle.seek(_POINTERS_AT)
    if size < _POINTERS_AT + 16 or max(struct.unpack("<qq", handle.read(16))) >= size:
        raise ReadError(CUT_SHORT)
    times: Sequence[float] = ()
    while start + _SEGMENT.size <= size:
        handle.seek(start)
        name, allocated, used = _SEGMENT.unpack(handle.read(_SEGMENT.size))
        if not name.startswith((b"ZISRAW", b"DELETED")) or allocated <= 0:
            break
        if name.startswith(b"ZISRAW") and start + _SEGMENT.size + used > size:
            raise ReadError(CUT_SHORT)
        attached = name.startswith(b"ZISRAWATTACH") and used > _CONTENT_AT + 8
        if attached and handle.read(_CONTENT_AT)[_NAME_AT:].startswith(b"TimeStamps"):
            content = handle.read(used - _CONTENT_AT)
            count = min(int.from_bytes(content[4:8], "little"), len(content) // 8 - 1)
            times = struct.unpack_from(f"<{count}d", content, 8)
        start += _SEGMENT.size + allocated
    return times


def _images(blocks: list[_Block]) -> Iterator[list[_Block]]:
    """The tiles of each image: those channels of a scene and block that have the same planes.

    A raw Airyscan file has 32 elements in one channel and their sum in the next, and a channel of
    transmitted light may have only the middle plane. Neither is filled up with zeros.
    """
    whole = {block.place for block in blocks if block.stored == block.box[2:]}
    scenes: dict[Any, dict[int, list[_Block]]] = defaultdict(lambda: defaultdict(list))
    for block in blocks:
        # A reduced copy of what is there in full is part of a pyramid.
        if block.stored == block.box[2:] or block.place not in whole:
            scenes[block.scene or 0, block.place[_B]][block.place[_C]].append(block)
    for scene in sorted(scenes):
        groups: dict[Any, list[_Block]] = defaultdict(list)
        times = {c: len({tile.place[_T] for tile in tiles}) for c, tiles in scenes[scene].items()}
        for channel, tiles in sorted(scenes[scene].items()):
            planes = frozenset(tile.place[:_T] + tile.place[_C + 1 :] for tile in tiles)
            # A last time point that only some channels reached is where it was stopped.
            stopped = times[channel] == max(times.values()) - 1 > 1
            count = times[channel] + 1 if stopped else times[channel]
            groups[planes, count, tiles[0].pixel_type.startswith("Bgr")] += tiles
        yield from groups.values()


def _series(file: Stamp, blocks: list[_Block], root: Any, times: Sequence[float]) -> Series:
    dtype, colour = _pixel_type(blocks)
    # The library would leave zeros in the part of such a plane that it does not scale.
    if odd := [block for block in blocks if block.stored != block.box[2:]]:
        raise ReadError(
            f"its planes of {odd[0].box[2]} × {odd[0].box[3]} pixels are stored as "
            f"{odd[0].stored[0]} × {odd[0].stored[1]}, as in PALM and raw Fast Airyscan. "
            "Process or export them in ZEN first."
        )
    values = [sorted(set(axis)) for axis in zip(*(block.place for block in blocks), strict=True)]
    indices = [{value: i for i, value in enumerate(axis)} for axis in values]
    check_planned(math.prod(map(len, values)), len(blocks))
    keys = np.full([len(axis) for axis in values], None, object)
    for block in blocks:
        keys[tuple(map(dict.__getitem__, indices, block.place))] = block.place
    kept, notices = acquired_part(keys.astype(bool), list(_AXES.values()))
    keys = keys[np.ix_(*kept)]
    own = {
        axis: [all_of[i] for i in some]
        for axis, all_of, some in zip(_AXES, values, kept, strict=True)
    }

    boxes = np.array(sorted({block.box for block in blocks}))
    corner = boxes[:, :2].min(axis=0)
    width, height = map(int, (boxes[:, :2] + boxes[:, 2:]).max(axis=0) - corner)
    if height == 1 and len(own["Z"]) == 1:
        notices += (light.LINE_SCAN,)
    samples = (3,) if colour else ()
    opener = partial(_planes, blocks[0].scene, int(corner[0]), int(corner[1]))
    tile = (min(blocks[0].box[3], height), min(blocks[0].box[2], width), *samples)
    planes = PlanePixels(file, opener, keys, (height, width, *samples), dtype, tile)
    pixels, letters, joined = folded(planes, [*_AXES.values(), *("YXS" if colour else "YX")])

    stated = light.tolerantly(czi_metadata, root, blocks[0].scene, own["C"], len(own["H"]))
    stated = _timed(_spaced(stated, own["Z"]), own["T"], times)
    told = (*notices, *joined, *_of_tiles(blocks, set(keys.flat), width * height), *stated.notices)
    return Series([pixels], letters, replace(stated, notices=told))


def _pixel_type(blocks: list[_Block]) -> tuple[np.dtype, bool]:
    """A type that holds the values of every channel, and whether they are colours."""
    names = {block.pixel_type for block in blocks}
    if unknown := names - _DTYPES.keys():
        raise ReadError(f"its pixel type, {min(unknown)}, is not supported. Convert it in ZEN.")
    return np.result_type(*(_DTYPES[name] for name in names)), min(names).startswith("Bgr")


def _stride(indices: list[int]) -> int:
    """A channel may have been recorded at only every second time or plane. 0 if they are uneven."""
    strides = set(np.diff(indices).tolist()) or {1}
    return strides.pop() if len(strides) == 1 else 0


def _spaced(stated: Metadata, planes: list[int]) -> Metadata:
    sizes, stride = stated.voxel_size_um, _stride(planes)
    return replace(
        stated,
        voxel_size_um=light.known(**sizes | {"Z": stride * sizes.get("Z", 0)}),
        notices=stated.notices if stride else (*stated.notices, _UNEVEN),
    )


def _timed(stated: Metadata, frames: list[int], times: Sequence[float]) -> Metadata:
    """The time stamps say what happened, and the XML only what was planned."""
    taken = [times[frame] for frame in frames if 0 <= frame < len(times)]
    step = positive(np.median(np.diff(taken))) if len(taken) > 1 else None
    planned = positive(_stride(frames) * (stated.time_step_s or 0))
    return replace(stated, time_step_s=step or planned, times_s=tuple(taken))


def _of_tiles(blocks: list[_Block], places: set[Any], area: int) -> Iterator[Notice]:
    """Where the tiles of a plane leave gaps, or hide one another."""
    planes = defaultdict(list)
    for block in blocks:
        if block.place in places:
            planes[block.place].append(block.box)
    covered = {boxes: _covered(boxes) for boxes in {tuple(sorted(one)) for one in planes.values()}}
    hidden = max(1 - shown / sum(w * h for *_, w, h in boxes) for boxes, shown in covered.items())
    if hidden > _MOST_HIDDEN:
        yield assumed(
            "tiles-overlap",
            f"The file's tiles were laid where the stage put them, and hide {hidden:.0%} of one "
            "another. If seams show, stitch them in ZEN first.",
        )
    if min(covered.values()) < area:
        yield doubtful(
            "tiles-missing",
            "The file's tiles leave gaps in the image, which were filled with zeros.",
        )


def _covered(boxes: Sequence[tuple[int, int, int, int]]) -> int:
    """The area of the union of some boxes."""
    corners = np.array([(x, x + width, y, y + height) for x, y, width, height in boxes])
    columns, rows = np.unique(corners[:, :2]), np.unique(corners[:, 2:])
    cells = np.zeros((len(rows) - 1, len(columns) - 1), bool)
    for box in corners:
        cells[slice(*rows.searchsorted(box[2:])), slice(*columns.searchsorted(box[:2]))] = True
    return sum(
        int(h) * int(np.diff(columns)[row].sum())
        for h, row in zip(np.diff(rows), cells, strict=True)
    )


@contextmanager
def _planes(scene: int | None, left: int, top: int, file: Stamp) -> Iterator[PlaneReader]:
    from pylibCZIrw import czi

    def read(place: tuple[int, ...], region: Region) -> np.ndarray:
        rows, columns = region[:2]
        size = (columns.stop - columns.start, rows.stop - rows.start)
        part = opened.read(
            (left + columns.start, top + rows.start, *size),
            dict(zip(_AXES, place, strict=True)),
            scene,
            pixel_type=opened.get_channel_pixel_type(place[_C]),
        )
        # Colours are stored as blue, green and red.
        return part[..., ::-1][..., region[2]] if len(region) == 3 else part[..., 0]

    with czi.open_czi(str(file.path)) as opened:
        yield read
