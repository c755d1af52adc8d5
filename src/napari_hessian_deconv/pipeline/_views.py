"""A corrected frame as two arrays, pixels and mask, for code that reads crops of its own choice."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class _View:
    read: Callable[[Sequence[slice]], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, box: Sequence[slice]) -> np.ndarray:
        return self.read(box)


def lazy_pair(
    read: Callable[[Sequence[slice]], Any], shape: tuple[int, ...], dtype: Any
) -> tuple[Any, Any]:
    """From a function that reads both for a box. Each takes one slice for each axis."""
    last = lru_cache(maxsize=1)(lambda spans: read([slice(*span) for span in spans]))

    def both(box: Sequence[slice]) -> Any:
        return last(tuple(span.indices(size)[:2] for span, size in zip(box, shape, strict=True)))

    def mask(box: Sequence[slice]) -> np.ndarray:
        pixels, known = both(box)
        return np.ones(pixels.shape, bool) if known is None else known

    return _View(lambda box: both(box)[0], shape, np.dtype(dtype)), _View(
        mask, shape, np.dtype(bool)
    )
