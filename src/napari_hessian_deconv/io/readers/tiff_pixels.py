"""Reading any block of a TIFF series, from a table of where its strips and tiles lie."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ..blocks import Region, extent
from ..image import ReadError
from .arrays import Stamp
from .source import CUT_SHORT, DAMAGED

# The most that each compression can shrink data: none, LZW, Deflate twice, and PackBits.
_BEST_RATIO = {1: 8, 5: 3000, 8: 1100, 32946: 1100, 32773: 130}
_BEST_OTHER_RATIO = 10**6
# Those that code plain bytes: the above, LZMA and Zstandard.
_BYTE_CODECS = (*_BEST_RATIO, 34925, 50000)


@dataclass(frozen=True, slots=True)
class Page:
    """Where one page lies. With no `coding` its pixels are one run of plain numbers."""

    file: Stamp
    offsets: Sequence[int]
    stored_dtype: str
    coding: int | None = None
    """The offset of a directory that says how the strips or tiles are coded."""
    byte_counts: Sequence[int] = ()
    jpeg_tables: bytes | None = None


def locate_pages(series: tifffile.TiffPageSeries) -> list[Page | None]:
    """Every page of a series, checked against the size of its file; None for a missing one."""
    key = series.keyframe
    if not key.size or key.dtype is None:
        raise ReadError(f"it has a page with no pixels, or of an unknown pixel type. {DAMAGED}")
    count = math.prod(series.shape) // math.prod(key.shaped)
    stamps = lru_cache(None)(lambda name: Stamp.of(Path(name)))
    if (start := series.dataoffset) is not None and not series.is_multifile:
        first = _locate(key, stamps(key.parent.filehandle.path))
        if not start or not count or start + count * key.nbytes > first.file.size:
            raise ReadError(CUT_SHORT)
        return [
            Page(first.file, (start + i * key.nbytes,), first.stored_dtype) for i in range(count)
        ]
    if len(series) < count or (len(series) > count and series.kind != "imagej"):
        raise ReadError(CUT_SHORT)
    return [
        None if page is None else _locate(page, stamps(page.parent.filehandle.path))
        for page in itertools.islice(series, count)
    ]


def _locate(page: Any, file: Stamp) -> Page:
    key, offsets, counts = page.keyframe, page.dataoffsets, page.databytecounts
    dtype = page.parent.byteorder + key.dtype.char
    if key.is_final and all(
        a + n == b for a, n, b in zip(offsets, counts, offsets[1:], strict=False)
    ):
        if not offsets[0] or offsets[0] + key.nbytes > file.size or 0 < sum(counts) < key.nbytes:
            raise ReadError(CUT_SHORT)
        return Page(file, offsets[:1], dtype)
    # A tile may be left out, to stand for an empty one; a strip may not.
    stored = [count for offset, count in zip(offsets, counts, strict=True) if offset and count]
    ratio = _BEST_RATIO.get(key.compression, _BEST_OTHER_RATIO)
    if (
        len(offsets) < math.prod(key.chunked)
        or len(stored) < (1 if key.is_tiled else len(offsets))
        or max(map(sum, zip(offsets, counts, strict=True))) > file.size
        or math.prod(key.chunks) * key.dtype.itemsize > ratio * max(stored)
    ):
        raise ReadError(CUT_SHORT)
    return Page(file, offsets, dtype, key.offset, counts, page.jpegtables)


class TiffPixels:
    """A grid of pages, each with the axes (separate samples, depth, Y, X, interleaved samples)."""

    def __init__(self, pages: np.ndarray, key: tifffile.TiffPage) -> None:
        self.pages = pages
        self.shape: tuple[int, ...] = (*pages.shape, *key.shaped)
        self.dtype = np.dtype(key.dtype)
        width, samples = key.shaped[3:]
        self.segment = (
            (1, key.tiledepth, key.tilelength, key.tilewidth, samples)
            if key.is_tiled
            else (1, 1, key.rowsperstrip, width, samples)
        )
        self.compression, self.bits = int(key.compression), key.bitspersample
        self.bytes_coded = self.compression in _BYTE_CODECS and key.fillorder == 1
        plain = all(page.coding is None for page in pages.flat)
        self.grain = (1,) * pages.ndim + ((1, 1, 1, 1, samples) if plain else self.segment)

    def read(self, region: Region) -> np.ndarray:
        outer, inner = region[:-5], (*region[-5:-1], slice(0, self.shape[-1]))
        pages = np.asarray(self.pages[outer])
        block = np.zeros((*pages.shape, *extent(inner)), self.dtype)
        targets = zip(pages.flat, block.reshape(-1, *extent(inner)), strict=True)
        for file, group in itertools.groupby(targets, key=lambda target: target[0].file):
            file.check()
            with file.path.open("rb") as handle:
                for page, out in group:
                    read = self._read_plain if page.coding is None else self._read_coded
                    read(handle, page, inner, out)
        return block[..., region[-1]]

    def _read_plain(self, handle: BinaryIO, page: Page, region: Region, out: np.ndarray) -> None:
        _, depth, height, width, samples = self.shape[-5:]
        rows, columns = region[2:4]
        for s, z in np.ndindex(out.shape[:2]):
            plane = (region[0].start + s) * depth + region[1].start + z
            runs = [out[s, z]] if out.shape[3] == width else out[s, z]
            for row, run in enumerate(runs, rows.start):
                pixel = (plane * height + row) * width + columns.start
                handle.seek(page.offsets[0] + pixel * samples * self.dtype.itemsize)
                if handle.readinto(run.view(np.uint8)) != run.nbytes:  # type: ignore[attr-defined]
                    raise ReadError(CUT_SHORT)
        if not np.dtype(page.stored_dtype).isnative:
            out.byteswap(inplace=True)

    def _read_coded(self, handle: BinaryIO, page: Page, region: Region, out: np.ndarray) -> None:
        decode = _decoder(page.file, page.coding)
        steps = self.segment[:4]
        grid = [math.ceil(n / step) for n, step in zip(self.shape[-5:-1], steps, strict=True)]
        touched = (
            range(part.start // step, math.ceil(part.stop / step))
            for part, step in zip(region[:4], steps, strict=True)
        )
        for cell in itertools.product(*touched):
            index = int(np.ravel_multi_index(cell, grid))
            if not page.offsets[index] or not page.byte_counts[index]:
                continue
            handle.seek(page.offsets[index])
            coded = handle.read(page.byte_counts[index])
            segment = decode(coded, index, jpegtables=page.jpeg_tables)[0][np.newaxis]
            self._check_length(coded, cell, segment)
            source, target = [], []
            for part, i, step in zip(region[:4], cell, steps, strict=True):
                start, stop = max(part.start, i * step), min(part.stop, (i + 1) * step)
                source.append(slice(start - i * step, stop - i * step))
                target.append(slice(start - part.start, stop - part.start))
            piece = segment[tuple(source)]
            if piece.shape != out[tuple(target)].shape:
                raise ReadError(CUT_SHORT)
            out[tuple(target)] = piece

    def _check_length(self, coded: bytes, cell: tuple[int, ...], segment: np.ndarray) -> None:
        """Some versions of tifffile fill up a strip or tile that inflates to too little."""
        depth, rows, columns = (
            min(step, length - i * step)
            for i, step, length in zip(cell[1:], self.segment[1:], self.shape[-4:-1], strict=False)
        )
        # Filling ends in zero or, after a predictor, in a repeat. Only then is it inflated again.
        last = segment[0, :depth, :rows, :columns][-1:, -1:, -2:]
        filled = last.size == 0 or not last[..., -1, -1].any() or (last == last[..., -1:, :]).all()
        if filled and self.bytes_coded and isinstance(self.bits, int):
            plain = tifffile.TIFF.DECOMPRESSORS[self.compression](coded)
            if len(plain) < depth * rows * math.ceil(columns * self.shape[-1] * self.bits / 8):
                raise ReadError(CUT_SHORT)


class SignedPixels:
    """ImageJ saves signed 16-bit pixels as unsigned ones, raised by half their range."""

    def __init__(self, stored: TiffPixels) -> None:
        self.stored, self.shape, self.grain = stored, stored.shape, stored.grain
        self.dtype = np.dtype(np.int16)

    def read(self, region: Region) -> np.ndarray:
        return (self.stored.read(region) ^ 0x8000).view(np.int16)


@lru_cache(maxsize=8)
def _decoder(file: Stamp, directory: int) -> Any:
    """tifffile's function for decoding a strip or tile. It needs no open file."""
    with tifffile.TiffFile(file.path) as tiff:
        page = tiff.pages.first
        if page.offset != directory:
            tiff.filehandle.seek(directory)
            page = tifffile.TiffPage(tiff, index=1)
        return page.decode
