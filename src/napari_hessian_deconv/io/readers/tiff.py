"""TIFF files of every dialect: which series they hold, and what they state of each."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np
import tifffile

from ..._spec.result import assumed, doubtful
from ..axes import UNKNOWN
from ..calibration import filled
from ..image import Metadata, ReadError
from ..units import positive, to_micrometres
from . import imagej, light, ndtiff, ome_xml, tiff_vendors
from ._claims import check_planned, left_over
from .colors import judge_palette
from .layouts import complete_part
from .source import CUT_SHORT, Pixels, Series, Source
from .tiff_checks import (
    check_description,
    check_directories,
    check_plane_count,
    check_plane_size,
    unread_planes,
)
from .tiff_pixels import Page, SignedPixels, TiffPixels, locate_pages

_THUMBNAIL = re.compile(r"thumbnail( image)?|(label|macro) image", re.IGNORECASE)
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# Coarser than this, resolution tags describe a print and not a specimen.
_COARSEST_TAG_UM = 20


@dataclass(frozen=True)
class _File:
    """An open TIFF, with the OME-XML that describes it."""

    tiff: tifffile.TiffFile
    ome: Element | None
    absent: frozenset[str]
    """The other files of its set that are not there."""
    notices: tuple[str, ...]


@contextmanager
def open_tiff(path: Path) -> Iterator[Source]:
    page_count = check_directories(path)
    embedded = _xml_in(path)
    ome, notices = _find_ome(embedded, path)
    if ome is not None:
        check_plane_count(ome, page_count)
        check_plane_size(ome, path)
    xml = None if ome is None else tostring(ome, encoding="unicode")
    dialects: dict[str, Any] = {"is_ome": ome is not None, "is_mdgel": False}
    if embedded:
        dialects["is_stk"] = False  # Prairie View adds MetaMorph's tags, with dummy values
    with tifffile.TiffFile(path, omexml=xml, **dialects) as tiff:
        file = _File(tiff, ome, _absent_files(ome, path), notices)
        # For a set of several files, tifffile lists all the pages that were planned.
        if tiff.is_mmstack and (parts := len(list(path.parent.glob("*_MMStack*.tif")))) > 1:
            check_planned(_planned_pages(tiff, 0), parts * page_count)
        found = _all_series(file)
        file = replace(file, notices=notices + left_over(unread_planes(tiff, found)))
        images = _ome_images(file, found)
        wanted = [i for i, series in enumerate(found) if not _is_thumbnail(series, i)] or [0]
        record = (
            imagej.find_record(tiff.imagej_metadata or {})
            if ome is None
            else ome_xml.find_record(ome)
        )
        yield Source([partial(_examine, file, found[i], images[i]) for i in wanted], record)


def _find_ome(xml: str | bytes | None, path: Path) -> tuple[Element | None, tuple[str, ...]]:
    """The OME-XML in the file, or in the file that it points to."""
    root = ome_xml.parse(xml)
    if root is None:
        return None, (
            assumed("metadata-damaged", "The file's OME metadata are damaged, and were ignored."),
        ) if xml else ()
    pointer = root.find("BinaryOnly")
    if pointer is None:
        return root, ()
    holder = path.with_name(PureWindowsPath(pointer.get("MetadataFile", "")).name or "?")
    root = ome_xml.parse(_xml_in(holder)) if holder.is_file() else None
    if root is None:
        return None, (
            doubtful(
                "part-read",
                f"The file is part of a set whose metadata are in {holder.name}, which is absent. "
                "Only this file was read.",
            ),
        )
    # That UUID is the other file's, and tifffile would take it for this one's.
    root.attrib.pop("UUID", None)
    return root, ()


def _xml_in(path: Path) -> str | bytes | None:
    if path.suffix.lower() in (".ome", ".xml"):
        return path.read_bytes()
    with tifffile.TiffFile(path, is_lsm=False) as tiff:
        return tiff.ome_metadata


def _absent_files(ome: Element | None, path: Path) -> frozenset[str]:
    if ome is None:
        return frozenset()
    names = {item.get("FileName", "") for item in ome.iter("UUID") if item.text != ome.get("UUID")}
    return frozenset(name for name in names if not (path.parent / name).is_file())


def _all_series(file: _File) -> list[tifffile.TiffPageSeries]:
    tiff = file.tiff
    found = tiff.series
    lists_pages = file.ome is not None and file.ome.find(".//TiffData") is not None
    check_description(tiff, described=tiff.is_imagej or (lists_pages and not file.absent))
    first = found[0]
    unindexed = tiff.is_micromanager and first.kind in ("uniform", "generic")
    if unindexed and (arranged := ndtiff.arranged(tiff)):
        return [arranged]
    alike = {(s.kind, s.name, s.shape, s.dtype, s.keyframe.hash, len(s.levels)) for s in found}
    if len(found) > 1 and len(alike) == 1 and first.kind == "shaped" and first.axes == "YX":
        # Saved one plane at a time, which Fiji too shows as a stack.
        pages = [series.keyframe for series in found]
        return [tifffile.TiffPageSeries(pages, (len(pages), *first.shape), first.dtype, "IYX")]
    return found


def _is_thumbnail(series: tifffile.TiffPageSeries, index: int) -> bool:
    return bool(
        series.keyframe.is_reduced
        or (index and _THUMBNAIL.fullmatch(series.name))
        or (index and series.kind == "lsm")
    )


def _ome_images(file: _File, found: list[tifffile.TiffPageSeries]) -> list[Element | None]:
    """The XML of each series. tifffile leaves out the images none of whose pages it finds."""
    images = [] if file.ome is None else file.ome.findall("Image")
    held = [
        image
        for image in images
        if any(
            all(item.get("FileName") not in file.absent for item in data.iter("UUID"))
            for data in image.iter("TiffData")
        )
    ]
    if found[0].kind == "mmstack":
        return [next(iter(held or images), None)]
    if len(held) == len(found):
        return list(held)
    if found[0].kind == "ome":
        raise ReadError(CUT_SHORT)
    return [images[0] if len(images) == 1 else None] * len(found)


def _examine(file: _File, series: tifffile.TiffPageSeries, image: Element | None) -> Series:
    letters, grid = _page_grid(series)
    pages = _arranged(locate_pages(series), grid)
    stated = _stated(file, series, image)
    notices = [*file.notices, *stated.notices]

    kept = [np.arange(length) for length in grid]
    if not (present := pages.astype(bool)).all():
        if not file.absent and series.kind not in ("mmstack", ndtiff.KIND):
            raise ReadError(CUT_SHORT)
        if (part := complete_part(present, letters[: len(grid)])) is None:
            raise ReadError(
                "it is part of a multi-file set that has gaps. "
                "Put all the set's files in one folder."
            )
        kept = part
        pages = pages[np.ix_(*kept)]
        axis = letters.find("C")
        if 0 <= axis < len(grid) and len(stated.channels) == grid[axis]:
            stated = replace(stated, channels=tuple(stated.channels[i] for i in kept[axis]))
    if series.kind == ndtiff.KIND and ndtiff.has_other_parts(Path(file.tiff.filehandle.path)):
        text = "The set has other files, but no NDTiff.index. Only this file was read."
        notices.append(doubtful("part-read", text))
    if file.absent or pages.size < _planned_pages(file.tiff, math.prod(grid)):
        notices.append(
            doubtful(
                "part-read",
                "Other files of the set are absent, or the acquisition was stopped early. "
                f"Only the {pages.size} planes that form a complete part were read.",
            )
        )

    key = series.keyframe
    levels = [TiffPixels(pages, key)]
    for level in series.levels[1:]:
        coarse = np.asarray(_arranged(locate_pages(level), grid)[np.ix_(*kept)])
        if not coarse.astype(bool).all():
            break
        levels.append(TiffPixels(coarse, level.keyframe))
    if any(0 in page.byte_counts for page in pages.flat):
        notices.append(
            doubtful(
                "tiles-missing", "The file leaves out some tiles, which were filled with zeros."
            )
        )

    palette = None
    if (
        key.colormap is not None
        and key.photometric == 3
        and not file.tiff.is_imagej
        and image is None
    ):
        colors = key.colormap.T >> (8 if key.colormap.max() > 255 else 0)
        palette, notice = judge_palette(colors.astype(np.uint8))
        notices.append(notice)
    if key.photometric == 0 and not file.tiff.is_imagej:
        notices.append(
            assumed(
                "inverted-display",
                "The file displays zero as white. The stored values were kept as they are.",
            )
        )
    files = tuple(dict.fromkeys(page.file.path for page in pages.flat))
    if series.kind == "shaped" and "S" in series.axes and key.planarconfig == 2:
        notices.append(
            assumed(
                "axes-guessed",
                "The planes are saved as RGB colours. Set the axes if they are depth.",
            )
        )
    if file.tiff.is_metaseries and tiff_vendors.metaseries_z_step(file.tiff) == 0:
        letters = letters.replace("I", "T")
    elif series.kind == "stk" and "Z" in stated.voxel_size_um:  # The first plane may have no step.
        letters = re.sub("[IT]", "Z", letters)
    if series.kind == "ome" and "P" in letters:  # tifffile's letter for phases
        raw = (replace(one, technique=_raw(one.technique)) for one in stated.channels)
        stated = replace(stated, channels=tuple(raw))
    values: Sequence[Pixels] = levels
    if imagej.is_signed(file.tiff.imagej_metadata or {}) and key.dtype == np.uint16:
        values = [SignedPixels(level) for level in levels]
    return Series(values, letters, replace(stated, notices=tuple(notices)), palette, files)


def _raw(technique: str | None) -> str | None:
    return f"raw {technique}" if technique in ("SIM", "Airyscan") else technique


def _arranged(pages: list[Page | None], grid: tuple[int, ...]) -> np.ndarray:
    return np.array(pages, dtype=object).reshape(grid)


def _page_grid(series: tifffile.TiffPageSeries) -> tuple[str, tuple[int, ...]]:
    """The shape in which the pages are arranged, and letters for it and for a page's five axes."""
    axes = [(letter, n) for letter, n in zip(series.axes, series.shape, strict=True) if n > 1]
    if series.kind == "shaped" and re.fullmatch("Q+YX", series.axes) and series.shape[-1] > 1:
        # tifffile calls the last two axes of any array Y and X, even if the last holds channels.
        axes = [(UNKNOWN, n) for _, n in axes] if series.shape[-2] > 1 else axes
    inner = ""
    for default, length in zip("SXYZS", reversed(series.keyframe.shaped), strict=True):
        letter, found = axes.pop() if length > 1 and axes else (default, 1)
        if found != length:
            raise ReadError(
                f"its shape {series.shape} does not match its pages. Save it again as an OME-TIFF."
            )
        inner = letter + inner
    return "".join(letter for letter, _ in axes) + inner, tuple(n for _, n in axes)


def _planned_pages(tiff: tifffile.TiffFile, described: int) -> int:
    summary = (tiff.micromanager_metadata or {}).get("Summary", {}) if tiff.is_mmstack else {}
    counts = (summary.get(key, 1) for key in ("Frames", "Positions", "Slices", "Channels"))
    return max(described, math.prod(map(int, counts)))


def _stated(file: _File, series: tifffile.TiffPageSeries, image: Element | None) -> Metadata:
    """What each dialect in the file says, the most trustworthy first."""
    tiff, key = file.tiff, series.keyframe
    parts = [Metadata()]
    if file.ome is not None and image is not None:
        parts.append(ome_xml.image_metadata(file.ome, image))
    dialects = (
        (tiff.is_micromanager, tiff_vendors.micromanager_metadata),
        (series.kind == ndtiff.KIND, ndtiff.channel_names),
        (tiff.is_lsm, tiff_vendors.lsm_metadata),
        (tiff.is_metaseries, tiff_vendors.metaseries_metadata),
        (series.kind == "stk", tiff_vendors.stk_metadata),
    )
    parts += [light.tolerantly(read, tiff) for applies, read in dialects if applies]

    pixel_size = {
        axis: size
        for axis in "YX"
        if isinstance(ratio := key.tags.valueof(f"{axis}Resolution"), tuple)
        and (size := positive(ratio[0] and ratio[1] / ratio[0]))
    }
    # Scripts often give tifffile ImageJ's keys without asking for ImageJ's format.
    shaped = tiff.shaped_metadata if series.kind == "shaped" else None
    values = tiff.imagej_metadata or (shaped[tiff.series.index(series)] if shaped else {})
    channel_count = dict(zip(series.axes, series.shape, strict=True)).get("C", 1)
    parts.append(imagej.imagej_metadata(values, pixel_size, channel_count))
    stated = reduce(filled, parts)
    if stated.voxel_size_um.keys() & {"Y", "X"} or "unit" in values:
        return stated
    return filled(stated, _from_resolution(pixel_size, key.resolutionunit))


def _from_resolution(pixel_size: dict[str, float], unit: int) -> Metadata:
    sizes = {
        axis: size_um
        for axis, size in pixel_size.items()
        if (size_um := to_micrometres(size, _RESOLUTION_UNITS.get(unit)))
    }
    if not sizes or max(sizes.values()) > _COARSEST_TAG_UM:
        return Metadata()
    return Metadata(
        voxel_size_um=sizes,
        notices=(
            assumed(
                "voxel-size-from-tags",
                "The only calibration is in the TIFF resolution tags, which may be wrong.",
            ),
        ),
    )
