"""Leica LIF. liffile finds the XML and the blocks; the XML gives the place of every pixel."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ...._spec.result import Notice, doubtful
from ...calibration import filled
from ...image import Metadata, ReadError
from ...units import to_micrometres, to_seconds
from .. import light
from .._claims import check_held, left_over
from ..arrays import Stamp
from ..layouts import StridedPixels, folded
from ..source import CUT_SHORT, Series, Source
from .lif_xml import lif_optics

_AXES = {
    "1": "X",
    "2": "Y",
    "3": "Z",
    "4": "T",
    "5": "emission bands",
    "6": "rotations",
    "7": "xt slices",
    "8": "time slices",
    "9": "excitation wavelengths",
    "10": "P",
    "11": "loops",
}
# Where the file says how many letters its XML has, of two bytes each.
_XML_LENGTH = slice(9, 13)
_RED_GREEN_BLUE = ["1", "2", "3"]

Axis = tuple[str, Sequence[int]]
"""A name, and the byte at which each index lies."""


@contextmanager
def open_lif(path: Path) -> Iterator[Source]:
    import liffile

    with path.open("rb") as handle:
        start = handle.read(_XML_LENGTH.stop)
    check_held(2 * int.from_bytes(start[_XML_LENGTH], "little"), path.stat().st_size)
    # The library's own list of images keeps only one of those that share a name.
    with liffile.LifFile(path) as file:
        root, blocks = file.xml_element, dict(file.memory_blocks)
    found = [pair for project in root.iterfind("Element") for pair in _images(project, "")]
    if not found:
        raise ReadError("it holds no image. Choose a project in which images were saved.")
    yield Source([partial(_series, Stamp.of(path), blocks, *pair) for pair in found])


def _images(element: Element, name: str) -> Iterator[tuple[Element, str]]:
    """Each image in a project's tree of folders, with its path."""
    lifetimes = element.find("Data/SingleMoleculeDetection[@IsImage='true']")
    if element.find("Data/Image") is not None or lifetimes is not None:
        yield element, name
    for child in element.iterfind("Children/Element"):
        yield from _images(child, f"{name}/{child.get('Name', '')}".lstrip("/"))


def _series(file: Stamp, blocks: dict[str, Any], element: Element, name: str) -> Series:
    image, memory = element.find("Data/Image"), element.find("Memory")
    if image is None:
        raise ReadError(f"{name} holds raw FLIM data. Choose the intensity image beside it.")
    block = None if memory is None else blocks.get(memory.get("MemoryBlockID", ""))
    if block is None or block.offset + block.size > file.size:
        raise ReadError(CUT_SHORT)
    if not block.size:
        raise ReadError(f"{name} was saved without its pixels. Choose another series.")
    channels = image.findall("ImageDescription/Channels/ChannelDescription")
    dimensions = image.findall("ImageDescription/Dimensions/DimensionDescription")
    axes = _axes(dimensions, channels, name)
    dtype = _dtype(channels, name)
    axes[0], stopped = _recorded_part(axes, block.size - dtype.itemsize)
    strided = StridedPixels(file, block.offset, dtype, [at for _, at in axes])
    pixels, letters, notices = folded(strided, [axis for axis, _ in axes])
    plane = math.prod(len(at) for axis, at in axes if axis in ("Y", "X", "S")) * dtype.itemsize
    notices += stopped or left_over((block.size - strided.span) // plane)
    optics = light.tolerantly(lif_optics, image, [] if "S" in letters else channels)
    stated = filled(replace(_calibration(dimensions), name=name, notices=notices), optics)
    return Series([pixels], letters, stated)


def _recorded_part(axes: list[Axis], last_byte: int) -> tuple[Axis, tuple[Notice, ...]]:
    """The slowest axis as far as the block holds it, which is less if the scan was stopped."""
    (name, starts), *inner = axes
    room = last_byte - sum(_last(at) for _, at in inner)
    count = len(starts) if _last(starts) <= room else bisect.bisect_right(starts, room)
    if count == len(starts):
        return axes[0], ()
    if not count or name not in ("T", "P", "Z"):
        raise ReadError(CUT_SHORT)
    text = (
        f"The image holds only {count} of its {len(starts)} steps along {name}; the acquisition "
        "may have been stopped early."
    )
    return (name, starts[:count]), (doubtful("part-read", text),)


def _last(starts: Sequence[int]) -> int:
    """A range may be as long as the header likes, so it is not walked through."""
    return max(starts[0], starts[-1]) if isinstance(starts, range) else max(starts)


def _dtype(channels: list[Element], name: str) -> np.dtype:
    types = {
        ("f" if one.get("DataType") == "1" else "u", int(one.attrib["Resolution"]))
        for one in channels
    }
    dtypes = {f"<{kind}{next(n for n in (1, 2, 4, 8) if 8 * n >= bits)}" for kind, bits in types}
    if len(dtypes) != 1:
        raise ReadError(f"the channels of {name} differ in pixel type. Export them one by one.")
    return np.dtype(dtypes.pop())


def _axes(dimensions: list[Element], channels: list[Element], name: str) -> list[Axis]:
    """The axes from the slowest in the file to the fastest."""
    axes: list[Axis] = []
    for one in dimensions:
        count, step = int(one.attrib["NumberOfElements"]), int(one.attrib["BytesInc"])
        axis = _AXES.get(one.attrib["DimID"], "entries of an unnamed axis")
        if count > 1:
            axes.append((axis, range(0, count * step, step)))
    starts = [int(channel.attrib["BytesInc"]) for channel in channels]
    tags = [channel.get("ChannelTag", "0") for channel in channels]
    coloured = sorted(tags) == _RED_GREEN_BLUE
    if len(channels) > 1 and not coloured:
        axes.append(("C", starts))
    axes.sort(key=lambda axis: -abs(axis[1][1] - axis[1][0]))
    names = [axis for axis, _ in axes]
    if "X" not in names or not {"Y", "Z"} & set(names):
        raise ReadError(f"{name} is a line or a point, and no image. Choose another series.")
    if "Y" not in names:
        axes.insert(names.index("X"), ("Y", range(1)))
    if coloured:
        axes.append(("S", [starts[tags.index(tag)] for tag in _RED_GREEN_BLUE]))
    return axes


def _calibration(dimensions: list[Element]) -> Metadata:
    """A length runs from the first sample to the last, and has a sign."""
    steps = {
        _AXES.get(one.attrib["DimID"]): (length / (count - 1), one.get("Unit"))
        for one in dimensions
        if (count := int(one.attrib["NumberOfElements"])) > 1
        and (length := light.number(one.get("Length")))
    }
    sizes = {a: to_micrometres(abs(steps[a][0]), steps[a][1]) for a in "ZYX" if a in steps}
    return Metadata(
        voxel_size_um=light.known(**sizes),
        time_step_s=to_seconds(*steps["T"]) if "T" in steps else None,
        direction=light.direction(steps["Z"][0]) if "Z" in steps else None,
    )
