"""Plain HDF5 through h5py. Each dataset that can be an image is a series."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...axes import UNKNOWN
from ...blocks import Region, grain_of
from ...calibration import filled
from ...image import Metadata, ReadError
from ...units import positive
from .. import light
from .._claims import ANY_CODING, check_held
from ..arrays import Stamp
from ..source import Series, Source

# A dataset is a table, such as one of coordinates, unless two of its axes are longer than this.
_WIDEST_TABLE = 4
_LETTERS = {letter: letter.upper() for letter in "tczyx"} | {"time": "T", "channel": "C"}


def open_file(path: Path) -> Any:
    import h5py

    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  It adds LZ4, which Imaris has used since version 9.

    return h5py.File(path, "r", locking="best-effort")


def check_stored(dataset: Any) -> None:
    """HDF5 makes up the pixels that were never written, so a few bytes can claim any size."""
    if not dataset.is_virtual:
        ratio = ANY_CODING if dataset.chunks else 1
        check_held(dataset.nbytes, dataset.id.get_storage_size(), ratio)


class _DatasetPixels:
    def __init__(self, file: Stamp, dataset: Any) -> None:
        self.file, self.name = file, dataset.name
        self.shape, self.dtype = dataset.shape, dataset.dtype
        self.grain = tuple(map(min, grain_of(dataset), self.shape))

    def read(self, region: Region) -> np.ndarray:
        self.file.check()
        with open_file(self.file.path) as opened:
            return opened[self.name][region]


@contextmanager
def open_hdf5(path: Path) -> Iterator[Source]:
    with open_file(path) as file:
        names: list[str] = []
        file.visit(names.append)
        images = [file[name] for name in sorted(names, key=_natural) if _is_image(file[name])]
        if not images:
            raise ReadError("it is an HDF5 file with no image in it. Choose another file.")
        yield Source([partial(_series, Stamp.of(path), image) for image in images])


def _natural(name: str) -> list[Any]:
    """Puts t2 before t10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _is_image(member: Any) -> bool:
    long = [length for length in getattr(member, "shape", None) or () if length > _WIDEST_TABLE]
    return len(long) >= 2 and member.dtype.kind in "buif"


def _series(file: Stamp, dataset: Any) -> Series:
    check_stored(dataset)
    stated = filled(Metadata(name=dataset.name.lstrip("/")), light.tolerantly(_steps, dataset))
    return Series([_DatasetPixels(file, dataset)], _letters(dataset), stated)


def _letters(dataset: Any) -> str:
    """From ilastik's tags, a word such as "zyx", or HDF5's own labels."""
    names = [axis.label for axis in dataset.dims]
    with suppress(KeyError, TypeError, ValueError):
        if "axistags" in dataset.attrs:
            names = [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]
        else:
            word = dataset.attrs["axes"]
            names = list(word.decode() if isinstance(word, bytes) else word)
    letters = "".join(_LETTERS.get(str(name).lower(), UNKNOWN) for name in names)
    named = len(letters) == dataset.ndim and {"Y", "X"} <= set(letters)
    return letters if named else UNKNOWN * dataset.ndim


def _steps(dataset: Any) -> Metadata:
    """The attribute of Fiji's HDF5 plugin, which ends in y and x."""
    steps = [positive(str(step)) for step in dataset.attrs.get("element_size_um", ())]
    return Metadata(voxel_size_um=light.known(**dict(zip("XYZ", steps[::-1], strict=False))))
