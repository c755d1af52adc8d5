"""Reading an image file of any supported kind, with its axes, calibration and optics."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._spec.result import as_notice, doubtful
from ._earlier_results import like_its_input
from .axes import name_axes
from .calibration import vetted
from .image import ImageData, Metadata, ReadError
from .readers import _history, ngff, plain, tiff, vendors
from .readers.arrays import View, byte_count, check_pixels
from .readers.source import Series, Source, StackedPixels, reading
from .readers.tiff_checks import SIGNATURES
from .record import Record, is_restored
from .writers._files import reachable

__all__ = [
    "SUFFIXES",
    "ReadError",
    "can_read",
    "count_series",
    "read_all",
    "read_each",
    "read_image",
    "stem",
]

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")
SUFFIXES = (
    *TIFF_SUFFIXES,
    ".lsm",
    ".stk",
    ".zarr",
    ".npy",
    ".png",
    ".jpg",
    ".jpeg",
    ".bmp",
    *(suffix for one in vendors.FORMATS for suffix in one.suffixes),
)

LAZY_BYTES = 32 * 2**20
"""Images larger than this are read lazily."""

PathLike = str | os.PathLike[str]


def can_read(path: PathLike) -> bool:
    """Whether the name, or a folder's content, is that of an image. No file is opened."""
    path = Path(path)
    return ngff.is_zarr(path) if os.path.isdir(path) else path.suffix.lower() in SUFFIXES


def stem(path: PathLike) -> str:
    """The name of an image without its suffix, be that ``.tif`` or ``.ome.tif``."""
    name = Path(os.path.abspath(path))
    if name.suffix.lower() not in SUFFIXES:
        return name.name
    name = Path(name.stem)
    return name.stem if name.suffix.lower() == ".ome" else name.name


def read_image(path: PathLike, *, series: int = 0, lazy: bool | None = None) -> ImageData:
    """Read one series of a file. Raises `ReadError`, whose message is one line.

    Axes of length 1 are dropped, except Y and X. The data are a dask array if `lazy` is true or,
    by default, if the image is large; such an array raises `ReadError` when it meets damage.
    """
    return _read(path, series, lazy)[0]


def read_all(path: PathLike, *, lazy: bool | None = None) -> list[ImageData]:
    """Read every series of a file, thumbnails apart."""
    return _read(path, None, lazy)


def read_each(path: PathLike, *, lazy: bool | None = None) -> list[ImageData | ReadError]:
    """Every series of a file or, in the place of one that cannot be read, the error."""
    path = _local(path)
    with reading(path), _open(reachable(path.resolve())) as source:
        loaders = _with_positions_joined(source)
        return list(_attempts(loaders, source.record, path, lazy))


def count_series(path: PathLike) -> int:
    """How many series a file holds, whether or not each can be read."""
    path = _local(path)
    with reading(path), _open(reachable(path.resolve())) as source:
        return len(_with_positions_joined(source))


def _attempts(
    loaders: Sequence[Callable[[], Series]], record: Record | None, path: Path, lazy: bool | None
) -> Iterator[ImageData | ReadError]:
    held = 0
    for index, load in enumerate(loaders):
        try:
            with reading(path):
                series = load()
                held += byte_count(series.levels[0])
                image = _image(series, record, path, held > LAZY_BYTES if lazy is None else lazy)
            yield replace(image, series=index, series_count=len(loaders))
        except ReadError as error:
            yield error


def _local(given: PathLike) -> Path:
    if "://" in os.fspath(given):
        raise ReadError(f"Cannot read {given}: only local files are read. Download it first.")
    return Path(os.path.expanduser(given))


def _read(given: PathLike, wanted: int | None, lazy: bool | None) -> list[ImageData]:
    path = _local(given)
    with reading(path), _open(reachable(path.resolve())) as source:
        loaders = _with_positions_joined(source)
        count = len(loaders)
        if wanted is not None and wanted not in range(count):
            remedy = f"Choose one from 0 to {count - 1}."
            if count == 1 and "P" in loaders[0]().letters:
                remedy = (
                    f"Its positions are one series: choose among them, as in --only P={wanted}."
                )
            raise ReadError(f"it has no series {wanted!r}. {remedy}")
        indices = range(count) if wanted is None else [wanted]
        found = [loaders[index]() for index in indices]
        if lazy is None:
            lazy = sum(byte_count(series.levels[0]) for series in found) > LAZY_BYTES
        return [
            replace(_image(series, source.record, path, lazy), series=index, series_count=count)
            for index, series in zip(indices, found, strict=True)
        ]


def _open(path: Path) -> AbstractContextManager[Source]:
    """Choose the reader by the content, since a name may mislead."""
    if path.is_dir():
        if not ngff.is_zarr(path):
            raise ReadError("it is a folder, and not a complete Zarr store. Choose an image file.")
        return ngff.open_zarr(path)
    if not path.is_file():
        raise ReadError("there is no such file. Check the path.")
    with path.open("rb") as handle:
        start = handle.read(16)
    vendor = vendors.format_of(path, start) if start else None
    if vendor and path.suffix.lower() in vendors.BARE_PIXELS:
        return vendor.open(path)
    if start.startswith(SIGNATURES):
        return tiff.open_tiff(path)
    if start.startswith(plain.NPY_SIGNATURE):
        return plain.open_npy(path)
    if start.startswith(plain.PICTURE_SIGNATURES):
        return plain.open_picture(path)
    if vendor:
        return vendor.open(path)
    raise ReadError(
        f"it is {'not an image of a known kind' if start else 'empty'}. "
        "Choose a microscope's own file, or a TIFF, OME-Zarr, PNG or .npy image."
    )


def _with_positions_joined(source: Source) -> Sequence[Callable[[], Series]]:
    """The positions of one array are written as a series each; this makes them one again."""
    positions = source.record.layout.stored.get("P", 1) if source.record else 1
    if positions == 1 or positions != len(source.series):
        return source.series
    parts = [load() for load in source.series]
    if len({(part.letters, part.levels[0].shape, part.levels[0].dtype) for part in parts}) > 1:
        return source.series
    stack = StackedPixels([part.levels[0] for part in parts])
    return [lambda: replace(parts[0], levels=[stack], letters="P" + parts[0].letters)]


def _image(series: Series, record: Record | None, path: Path, lazy: bool) -> ImageData:
    for pixels in series.levels:
        check_pixels(pixels)
    series = _with_history(like_its_input(series, record, path), record, path)
    kept = _kept_axes(series.letters, series.levels[0].shape)
    views = [View(pixels, kept, series.palette, path) for pixels in series.levels]
    shape = views[0].shape
    letters = "".join(series.letters[axis] for axis in kept)
    if len(shape) > len(kept):
        letters += "S"  # the colours of a palette
    axes, guesses = name_axes(letters, shape)
    levels = [view.lazily(axes) if lazy else view.in_memory() for view in views]

    stated = replace(series.stated, axes=axes, notices=guesses + series.stated.notices)
    trusted = False
    if record and len(levels) == 1 and record.layout.describes(axes, shape):
        levels = [record.layout.restore(levels[0])]
        stated = record.complete(stated)
        trusted = stated.voxel_size_um.items() <= record.metadata.voxel_size_um.items()
    elif "Z" in axes and shape[axes.index("Y")] == 1:
        levels, stated = _as_section(levels, stated)
    metadata = vetted(
        replace(stated, name=stated.name or stem(path)), levels[0].shape, trusted=trusted
    )
    return ImageData(
        levels[0],
        metadata,
        tuple(levels),
        path,
        files=series.files or (path.resolve(),),
        provenance=record.provenance if record else None,
    )


def _with_history(series: Series, record: Record | None, path: Path) -> Series:
    """One warning for an image that is deconvolved: from our record, its notes, or its name."""
    if record and is_restored(record.provenance):
        return series.with_notices(_history.RESTORED_BEFORE)
    if any(as_notice(notice).kind == "processed" for notice in series.stated.notices):
        return series
    return series.with_notices(*_history.in_names(stem(path), series.stated.name))


def _as_section(levels: list[Any], stated: Metadata) -> tuple[list[Any], Metadata]:
    """An xz section with its one row before Z, since viewers and tuning look at the last axes."""
    axes = stated.axes.replace("Y", "").replace("Z", "YZ")
    order = [stated.axes.index(letter) for letter in axes]
    notice = doubtful(
        "xz-section", "The image is an xz section. It is restored as a stack that is one row high."
    )
    turned = replace(stated, axes=axes, notices=(*stated.notices, notice))
    return [level.transpose(order) for level in levels], turned


def _kept_axes(letters: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """All axes longer than 1, and the plane's even if it is a single row."""
    kept = {axis for axis, length in enumerate(shape) if length > 1 or letters[axis] in "YX"}
    return tuple(sorted(kept)) if len(kept) >= 2 else (len(shape) - 2, len(shape) - 1)
