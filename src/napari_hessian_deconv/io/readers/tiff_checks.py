"""Finding the damage that tifffile would work around by dropping pages or filling in zeros."""

from __future__ import annotations

import math
import re
import struct
from pathlib import Path
from typing import BinaryIO
from xml.etree.ElementTree import Element

import tifffile

from ..._released import moved_to
from ..image import ReadError
from ..units import positive
from ._claims import check_planned
from .source import CUT_SHORT, DAMAGED

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# TIFF's own tags, then IPTC, Photoshop, LSM, ICC and ImageJ. Other private tags are often wrong.
_CHECKED_TAGS = frozenset((*range(254, 701), 33723, 34377, 34412, 34675, 50838, 50839))


def check_directories(path: Path) -> int:
    """Follow the chain of page directories, which must end properly and within the file.

    Returns their number.
    """
    size = path.stat().st_size
    with path.open("rb") as handle:
        signature = handle.read(4)
        order = "<" if signature.startswith(b"II") else ">"
        big = b"+" in signature
        pointer = struct.Struct(order + ("Q" if big else "I"))
        count = struct.Struct(order + ("Q" if big else "H"))
        entry = struct.Struct(order + ("HHQQ" if big else "HHII"))
        handle.seek(pointer.size)
        seen: set[int] = set()
        while offset := pointer.unpack(_take(handle, pointer.size, size))[0]:
            if offset in seen:
                raise ReadError(f"its pages refer to each other in a circle. {DAMAGED}")
            seen.add(offset)
            handle.seek(min(offset, size))
            (tags,) = count.unpack(_take(handle, count.size, size))
            for code, kind, items, start in entry.iter_unpack(
                _take(handle, tags * entry.size, size)
            ):
                if code in _CHECKED_TAGS:
                    length = items * struct.calcsize(
                        order + tifffile.TIFF.DATA_FORMATS.get(kind, "B")
                    )
                    if length > pointer.size and start + length > size:
                        raise ReadError(CUT_SHORT)
    if not seen:
        raise ReadError(f"it has no pages; it may not have been written to the end. {DAMAGED}")
    return len(seen)


def _take(handle: BinaryIO, length: int, size: int) -> bytes:
    if handle.tell() + length > size:
        raise ReadError(CUT_SHORT)
    return handle.read(length)


def check_plane_count(root: Element, page_count: int = 0) -> None:
    """tifffile makes a list as long as the OME-XML claims, before it looks at any page."""
    planes = sum(
        math.prod(positive(pixels.get(f"Size{axis}")) or 1 for axis in "TZC")
        for pixels in root.iter("Pixels")
    )
    runs = (
        positive(data.get("PlaneCount", data.get("NumPlanes"))) or 0
        for data in root.iter("TiffData")
    )
    check_planned(max(planes, sum(runs)), max(page_count, len(root.findall(".//TiffData"))))


def check_plane_size(root: Element, path: Path) -> None:
    """For planes that are larger than their pages, tifffile would list the pages that fill them."""
    largest: dict[Path, int] = {}
    for pixels in root.iter("Pixels"):
        if pixels.find("TiffData") is None:
            continue
        other = pixels.find("TiffData/UUID")
        holder = path
        if other is not None and other.text != root.get("UUID"):
            holder = path.parent / other.get("FileName", "")
        area = math.prod(positive(pixels.get(f"Size{axis}")) or 1 for axis in "YX")
        if holder.is_file() and area > largest.get(holder, 0):
            largest[holder] = _page_as_large(area, holder)


def _page_as_large(area: float, path: Path) -> int:
    with tifffile.TiffFile(path, is_lsm=False) as tiff:
        for page in tiff.pages:
            if (size := math.prod(page.aspage().shaped[2:4])) >= area:
                return size
    raise ReadError(CUT_SHORT)


def unread_planes(tiff: tifffile.TiffFile, found: list[tifffile.TiffPageSeries]) -> int:
    """How many of a file's pages are like those of its first series, and yet in no series."""
    key = found[0].keyframe
    if found[0].kind not in ("ome", "imagej", "shaped", "mmstack"):
        return 0
    count = math.prod(found[0].shape) // max(math.prod(key.shaped), 1)
    if found[0].kind == "imagej" and len(found[0]) > count:
        return len(found[0]) - count
    if len(found) == 1 and found[0].dataoffset is not None and not found[0].is_multifile:
        # ImageJ gives a large stack one page, and counts its planes in the description.
        listed = int(positive((tiff.imagej_metadata or {}).get("images")) or 0)
        held = min(listed, (tiff.filehandle.size - found[0].dataoffset) // key.nbytes)
        if len(tiff.pages) <= max(count, held):
            return held - count
    levels = (level for series in found for level in series.levels)
    used = {page.offset for level in levels for page in level if page and page.parent is tiff}
    if len(used) >= len(tiff.pages):
        return 0
    others = (page.aspage() for page in tiff.pages if page.offset not in used)
    return sum(page.shape == key.shape and not page.is_reduced for page in others)


def check_description(tiff: tifffile.TiffFile, *, described: bool) -> None:
    """Where a description claims more than the pages hold, tifffile makes do with what it finds."""
    found = tiff.series
    if not found or (described and found[0].kind == "generic" and not tiff.is_shaped):
        raise ReadError(CUT_SHORT)
    held = sum(math.prod(series.shape) for series in found)
    for series in found:
        text = series.keyframe.shaped_description or ""
        if shape := re.search(r"shape\W+([\d, ]+)", text):
            claimed = math.prod(map(int, re.findall(r"\d+", shape[1])))
            overruns = series.is_truncated and "truncated" not in text and tiff.pages.is_multipage
            if overruns or claimed > (math.prod(series.shape) if series.kind == "shaped" else held):
                raise ReadError(CUT_SHORT)


__getattr__ = moved_to(__name__, complete_part="io.readers.layouts")
