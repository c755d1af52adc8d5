"""What every reader hands to `io.read`, and the pixels that it reads on demand."""

from __future__ import annotations

import logging
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..blocks import Region, grain_of
from ..image import Metadata, ReadError
from ..record import Record

DAMAGED = "Copy or export the file again."
CUT_SHORT = f"it is cut short, or its header claims more than it holds. {DAMAGED}"


class Pixels(Protocol):
    """An array in a file. It holds no open file, and pickles."""

    shape: tuple[int, ...]
    dtype: np.dtype
    grain: tuple[int, ...]
    """The smallest block that can be read without waste."""

    def read(self, region: Region) -> np.ndarray:
        """One block, from slices that have a start and a stop and no step."""


@dataclass(frozen=True)
class Series:
    """One image, as its file states it."""

    levels: Sequence[Pixels]
    letters: str
    """The file's letter for each axis; they may repeat, or be none of ours."""
    stated: Metadata = field(default_factory=Metadata)
    """Everything but the axes, with placeholders still in it."""
    palette: np.ndarray | None = None
    """The values that the pixels are indices of."""
    files: tuple[Path, ...] = ()

    def with_notices(self, *notices: str) -> Series:
        return replace(self, stated=replace(self.stated, notices=(*self.stated.notices, *notices)))


@dataclass(frozen=True)
class Source:
    """An open file. Each series is examined only when it is asked for."""

    series: Sequence[Callable[[], Series]]
    record: Record | None = None


class ArrayPixels:
    """The pixels of a NumPy, Zarr or dask array."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape, self.dtype, self.grain = tuple(array.shape), array.dtype, grain_of(array)

    def read(self, region: Region) -> np.ndarray:
        block = self.array[region]
        # This may itself run in a dask task, which must not wait for other tasks.
        return block.compute(scheduler="synchronous") if hasattr(block, "compute") else block


class StackedPixels:
    """Arrays of one shape, along a new first axis."""

    def __init__(self, parts: Sequence[Pixels]) -> None:
        self.parts = parts
        self.shape = (len(parts), *parts[0].shape)
        self.dtype = parts[0].dtype
        self.grain = (1, *parts[0].grain)

    def read(self, region: Region) -> np.ndarray:
        return np.stack([part.read(region[1:]) for part in self.parts[region[0]]])


_reading: ContextVar[bool] = ContextVar("reading", default=False)
# These log what they stumble over. We check for ourselves, and say it once.
for _library in ("tifffile", "liffile", "oiffile"):
    logging.getLogger(_library).addFilter(lambda _: not _reading.get())


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file makes a library raise into a one-line `ReadError`."""
    token = _reading.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        if isinstance(error, ReadError):
            cause = str(error)
        elif isinstance(error, MemoryError):
            cause = "it claims more data than fits in memory. Check that it is not damaged."
        elif isinstance(error, OSError) and error.strerror:
            cause = f"{error.strerror.lower()}. Check the path and its permissions."
        else:
            detail = textwrap.shorten(str(error), 160, placeholder="...") or type(error).__name__
            cause = f"it is damaged, or of a kind that is not supported ({detail}). {DAMAGED}"
        raise ReadError(" ".join(f"Cannot read {path}: {cause}".splitlines())) from error
    finally:
        _reading.reset(token)
