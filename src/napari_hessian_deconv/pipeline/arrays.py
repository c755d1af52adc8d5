"""Several arrays as one, which can be sliced without reading or copying them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._released import moved_to
from ._recording import sliceable


def stacked(parts: Sequence[Any]) -> Any:
    """Arrays of one shape along a new first axis."""
    import dask.array

    parts = [sliceable(part) for part in parts]
    if not all(isinstance(part, np.ndarray) for part in parts):
        return dask.array.stack(parts)
    stack = _Stack(parts)
    chunks, meta = (1, *stack.shape[1:]), np.empty((0,) * stack.ndim, stack.dtype)
    return dask.array.from_array(stack, chunks, name=False, fancy=False, meta=meta)


class _Stack:
    """NumPy arrays as one, for dask to slice. Given the arrays themselves, dask would copy them."""

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        self._parts = parts
        self.shape = (len(parts), *parts[0].shape)
        self.ndim, self.dtype = len(self.shape), np.result_type(*parts)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        channels, within = index[0], index[1:]
        if isinstance(channels, slice):
            return np.array([part[within] for part in self._parts[channels]], self.dtype)
        return np.asarray(self._parts[channels][within], self.dtype)


__getattr__ = moved_to(__name__, observed_in="_released.pipeline", any_observed="_solve.pixels")
