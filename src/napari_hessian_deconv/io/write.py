"""Writing an image with its calibration and provenance, completely or not at all."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._spec.result import done
from .image import Metadata, ReadError, WriteError
from .read import TIFF_SUFFIXES, PathLike, read_image
from .record import Record, StoredAxes
from .units import positive
from .writers import ngff, tiff
from .writers._files import extended, plain
from .writers.destination import check_place, check_space, staged
from .writers.stream import Stream

__all__ = [
    "DTYPES",
    "FORMATS",
    "WriteError",
    "WriteReport",
    "check_destination",
    "read_provenance",
    "write_image",
]

FORMATS = {"ome-tiff": ".ome.tif", "imagej": ".tif", "ome-zarr": ".ome.zarr"}
"""Each format and its usual suffix."""
DTYPES = ("float32", "float64", "uint8", "uint16", "uint32", "int8", "int16", "int32")

_WRITERS = {
    "ome-tiff": (tiff.ome_layout, tiff.write_ome_tiff),
    "imagej": (tiff.imagej_layout, tiff.write_imagej),
    "ome-zarr": (ngff.zarr_layout, ngff.write_ome_zarr),
}


@dataclass(frozen=True)
class WriteReport:
    """What was written."""

    path: Path
    clipped: int
    """How many voxels the pixel type could not hold, NaN in an integer type included."""
    format: str = ""
    notices: tuple[str, ...] = ()


def check_destination(
    path: PathLike,
    metadata: Metadata,
    *,
    overwrite: bool = False,
    sources: Iterable[PathLike] = (),
    dtype: Any = "float32",
    format: str | None = None,
) -> None:
    """Raise the `WriteError` that `write_image` would, before any work is done."""
    with _writing(path):
        pixel_type = _pixel_type(dtype)
        _check_metadata(metadata, None)
        folder = _checked_format(Path(path), format, pixel_type) == "ome-zarr"
        inputs = [sources] if isinstance(sources, str | os.PathLike) else sources
        place = _resolved(path)
        check_place(place, folder=folder, overwrite=overwrite, sources=map(_resolved, inputs))


def write_image(
    path: PathLike,
    data: Any,
    metadata: Metadata,
    *,
    provenance: dict[str, Any] | None = None,
    dtype: Any = "float32",
    overwrite: bool = False,
    sources: Iterable[PathLike] = (),
    format: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> WriteReport:
    """Write a NumPy, Zarr or dask array, block by block. Raises `WriteError`.

    The suffix decides the format unless `format` does. A plain ``.tif`` is an ImageJ TIFF if that
    can hold the array as it is, and otherwise an OME-TIFF. None of `sources` is ever overwritten.
    `progress` is called with the share that is done, and may raise to abandon the file.
    """
    check_destination(
        path, metadata, overwrite=overwrite, sources=sources, dtype=dtype, format=format
    )
    with _writing(path):
        shape, pixel_type = tuple(map(int, data.shape)), _pixel_type(dtype)
        _check_metadata(metadata, shape)
        if np.dtype(data.dtype).kind not in "buif":
            raise WriteError(f"the data are of type {data.dtype}. Give real numbers.")
        notices = []
        chosen = format or _format_of(Path(path))
        if (
            chosen == "imagej"
            and not format
            and not _suits_imagej(metadata.axes, shape, pixel_type)
        ):
            chosen = "ome-tiff"
            notices.append(
                done(
                    "format-changed",
                    "ImageJ's format cannot hold this image as it is, so the file is an OME-TIFF. "
                    "In Fiji, open it with Bio-Formats.",
                )
            )
        lay_out, write = _WRITERS[chosen]
        layout = lay_out(metadata.axes, shape, pixel_type)
        record = Record(layout, metadata, provenance)
        record.to_json()  # a provenance that cannot be saved should fail before the pixels are
        stream = Stream(data, layout, pixel_type, progress)
        with staged(_resolved(path), overwrite=overwrite) as temporary:
            if chosen != "ome-zarr":
                check_space(temporary, math.prod(shape) * pixel_type.itemsize)
            write(temporary, stream, record)
    return WriteReport(Path(path), stream.clipped, chosen, (*notices, *_merges(layout)))


def read_provenance(path: PathLike) -> dict[str, Any] | None:
    """The provenance given to `write_image`; None if the file has none, or is absent or damaged."""
    try:
        return read_image(path, lazy=True).provenance
    except ReadError:
        return None


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    """Name the file in our own errors and in the system's, such as a full disk."""
    try:
        yield
    except (WriteError, OSError) as error:
        cause = str(error)
        if isinstance(error, OSError):
            cause = (
                f"{error.strerror or error}. Check the name, the free space and the permissions."
            )
        raise WriteError(plain(" ".join(f"Cannot write {path}: {cause}".splitlines()))) from error


def _resolved(path: PathLike) -> Path:
    return extended(Path(os.path.realpath(os.path.expanduser(path))))


def _format_of(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix == ".zarr":
        return "ome-zarr"
    if suffix not in TIFF_SUFFIXES:
        raise WriteError(f"its suffix names no format. End it in {', '.join(FORMATS.values())}.")
    bare = suffix in (".tif", ".tiff") and not path.stem.lower().endswith(".ome")
    return "imagej" if bare else "ome-tiff"


def _checked_format(path: Path, format: str | None, dtype: np.dtype) -> str:
    if format is None:
        return _format_of(path)
    if format not in FORMATS:
        raise WriteError(f"the format {format!r} is unknown. Use one of: {', '.join(FORMATS)}.")
    if path.suffix.lower() in (*TIFF_SUFFIXES, ".zarr"):
        named = _format_of(path)
        if named != format and (named, format) != ("imagej", "ome-tiff"):
            raise WriteError(f"its suffix is not that of {format}. End it in {FORMATS[format]}.")
    if format == "imagej" and dtype.name not in tiff.IMAGEJ_DTYPES:
        raise WriteError(
            f"ImageJ has no {dtype} pixels. Use ome-tiff or {', '.join(tiff.IMAGEJ_DTYPES)}."
        )
    return format


def _pixel_type(dtype: Any) -> np.dtype:
    try:
        name = np.dtype(dtype or "float32").name
    except (TypeError, ValueError):
        name = None
    if name not in DTYPES:
        raise WriteError(
            f"the pixel type {dtype!r} is not offered. Use one of: {', '.join(DTYPES)}."
        )
    return np.dtype(name)


def _check_metadata(metadata: Metadata, shape: tuple[int, ...] | None) -> None:
    for axis, size in metadata.voxel_size_um.items():
        if axis not in ("Z", "Y", "X") or positive(size) is None:
            raise WriteError(
                f"the voxel size has {axis}={size!r}. Give positive lengths for Z, Y and X."
            )
    for channel in metadata.channels:
        if channel.color is not None and not re.fullmatch("#[0-9a-fA-F]{6}", channel.color):
            raise WriteError(f"a channel's colour is {channel.color!r}. Give it as #rrggbb.")
    if shape is not None and (len(shape) != len(metadata.axes) or 0 in shape):
        raise WriteError(
            f"an array of shape {shape} is no image with the axes {metadata.axes}. "
            "Give one letter for each axis, none of them empty."
        )


def _suits_imagej(axes: str, shape: tuple[int, ...], dtype: np.dtype) -> bool:
    layout = tiff.imagej_layout(axes, shape, dtype)
    return (
        dtype.name in tiff.IMAGEJ_DTYPES
        and layout.describes(axes, shape)
        and not tiff.needs_bigtiff(layout, dtype)
    )


def _merges(layout: StoredAxes) -> Iterator[str]:
    if "TP" in layout.groups and layout.length("P") > 1:
        yield done(
            "axes-merged", "ImageJ has no positions: it will show them one after another in time."
        )
    if "CS" in layout.groups and layout.length("S") > 1:
        yield done("axes-merged", "The RGB colours were written as channels.")
