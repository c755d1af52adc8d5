"""Files with pixels and nothing else: NumPy arrays, PNG, JPEG and BMP."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from ..._spec.result import done, doubtful
from ..axes import UNKNOWN
from ..blocks import Region
from ..image import Metadata
from ._claims import DEFLATE, check_held, left_over
from .arrays import Stamp
from .colors import judge_palette
from .source import ArrayPixels, Series, Source

NPY_SIGNATURE = b"\x93NUMPY"
PICTURE_SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff", b"BM")
_PNG_BIT_DEPTH_AT = 24


class _NpyPixels:
    def __init__(self, path: Path) -> None:
        self.file = Stamp.of(path)
        mapped = self._map()
        self.shape, self.dtype, self.grain = mapped.shape, mapped.dtype, (1,) * mapped.ndim
        plane = math.prod(mapped.shape[-2:]) * mapped.itemsize
        self.more_planes = (self.file.size - mapped.offset - mapped.nbytes) // max(plane, 1)

    def _map(self) -> np.memmap:
        self.file.check()
        return np.load(self.file.path, mmap_mode="r", allow_pickle=False)

    def read(self, region: Region) -> np.ndarray:
        return np.array(self._map()[region])


@contextmanager
def open_npy(path: Path) -> Iterator[Source]:
    pixels = _NpyPixels(path)
    stated = Metadata(notices=left_over(pixels.more_planes))
    yield Source([partial(Series, [pixels], UNKNOWN * len(pixels.shape), stated)])


@contextmanager
def open_picture(path: Path) -> Iterator[Source]:
    yield Source([partial(_picture, path)])


def _picture(path: Path) -> Series:
    import imagecodecs
    from PIL import Image

    notices, palette = [], None
    with Image.open(path, formats=("PNG", "JPEG", "BMP")) as picture:
        check_held(picture.width * picture.height / 8, path.stat().st_size, DEFLATE)
        pixels = np.array(picture.convert("RGB") if picture.mode == "CMYK" else picture)
        if picture.mode == "P":
            colors = np.array(picture.getpalette("RGB"), np.uint8).reshape(-1, 3)
            palette, notice = judge_palette(colors)
            notices.append(notice)
        if picture.format == "JPEG":
            notices.append(
                doubtful(
                    "lossy",
                    "JPEG compression leaves blocks that deconvolution sharpens. "
                    "Prefer the original.",
                )
            )
        if getattr(picture, "n_frames", 1) > 1:
            notices.append(doubtful("part-read", "Only the first frame of the animation was read."))
        # Pillow keeps only 8 bits of a 16-bit colour PNG.
        if picture.format == "PNG" and pixels.ndim == 3:
            coded = path.read_bytes()
            pixels = imagecodecs.png_decode(coded) if coded[_PNG_BIT_DEPTH_AT] == 16 else pixels
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        if (pixels[..., -1] != np.iinfo(pixels.dtype).max).any():
            notices.append(done("transparency", "The picture's transparency was ignored."))
        pixels = pixels[..., :-1]
    letters = "YXS"[: pixels.ndim]
    return Series([ArrayPixels(pixels)], letters, Metadata(notices=tuple(notices)), palette)
