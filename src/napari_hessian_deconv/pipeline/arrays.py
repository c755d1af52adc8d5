"""Arrays of any library as NumPy or dask ones, which can be sliced without reading or copying."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._released import moved_to


def sliceable(array: Any, what: str = "image") -> Any:
    """A NumPy array, or a dask array in place of one that is read on demand."""
    if isinstance(array, str | bytes) or hasattr(array, "__fspath__"):
        raise ValueError(
            f"The {what} is a file name. Give an array: napari_hessian_deconv.io.read.read_image "
            "reads one."
        )
    if hasattr(array, "dims") and hasattr(array, "data"):  # xarray
        array = array.data
    if hasattr(array, "shapes") and isinstance(array, Sequence):  # a napari pyramid
        array = array[0]
    if hasattr(array, "dask"):
        if any(math.isnan(size) for size in array.shape):
            raise ValueError(f"The {what}'s shape is unknown. Call its compute_chunk_sizes().")
        return array
    # Slicing a Zarr or HDF5 array reads it, whereas slicing a dask array over it does not.
    described = hasattr(array, "shape") and isinstance(getattr(array, "dtype", None), np.dtype)
    if described and len(array.shape) > 1 and not isinstance(array, np.ndarray):
        import dask.array

        return dask.array.from_array(array, getattr(array, "chunks", None) or "auto", name=False)
    try:
        return np.asarray(array)
    except ValueError as error:
        raise ValueError(f"The {what} is not a rectangular array of numbers: {error}") from None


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
