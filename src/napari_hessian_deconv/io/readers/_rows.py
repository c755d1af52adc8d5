"""Images that are stored from the bottom row up, turned as Fiji turns them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._spec.result import Notice, done
from ..blocks import Region
from .source import Pixels, Series

AS_IN_FIJI = done(
    "rows-turned",
    "The file stores its bottom row first. The rows were flipped, so that it is the same way up "
    "as in Fiji.",
)


class _TurnedPixels:
    def __init__(self, stored: Pixels, axis: int) -> None:
        self.stored, self.axis = stored, axis
        self.shape, self.dtype, self.grain = stored.shape, stored.dtype, stored.grain

    def read(self, region: Region) -> np.ndarray:
        parts, height = list(region), self.shape[self.axis]
        parts[self.axis] = slice(height - region[self.axis].stop, height - region[self.axis].start)
        return np.ascontiguousarray(np.flip(self.stored.read(tuple(parts)), self.axis))


def turned(series: Series, notice: Notice = AS_IN_FIJI) -> Series:
    """The series with its rows in the opposite order."""
    if "Y" not in series.letters:
        return series
    levels = [_TurnedPixels(level, series.letters.index("Y")) for level in series.levels]
    return replace(series, levels=levels).with_notices(notice)
