"""Floats that are stored in 16 bits: a sign, 5 bits of exponent and 10 of mantissa.

Magnitudes from 2^-16 to 2^16 keep three digits, and others are clamped to that range. numba has no
float16, and these few integer steps vectorise on any processor. `loaded` and `stored` leave a
float32 as it is, so one kernel serves arrays of either type.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from .common import f32

HALF = np.uint16

_i32, _u32 = np.int32, np.uint32
_DROPPED_BITS = 13
_SMALLEST = (127 - 16) << 23
_LARGEST = 0x7FFF << _DROPPED_BITS


def _packed(value: Any, array: Any) -> Any:
    bits = f32(value).view(_i32)
    rounded = _i32(_i32(bits & 0x7FFFFFFF) - _i32(_SMALLEST - (1 << _DROPPED_BITS - 1)))
    magnitude = min(max(rounded, _i32(0)), _i32(_LARGEST))
    return HALF(_i32(magnitude >> _DROPPED_BITS) | _i32(_i32(bits >> 16) & 0x8000))


def _unpacked(value: Any) -> Any:
    magnitude = _u32(_u32(_u32(value & 0x7FFF) << _DROPPED_BITS) + _u32(_SMALLEST))
    return _u32(magnitude | _u32(_u32(value & 0x8000) << 16)).view(f32)


def loaded(value: Any) -> Any:
    """An element of an array, as a float32. Only kernels can call it."""
    raise NotImplementedError


def stored(value: Any, array: Any) -> Any:
    """A float32, as an element of this array. Only kernels can call it."""
    raise NotImplementedError


@overload(loaded)
def _loaded(value: Any) -> Any:
    def same(value: Any) -> Any:
        return value

    return _unpacked if value == types.uint16 else same


@overload(stored)
def _stored(value: Any, array: Any) -> Any:
    def same(value: Any, array: Any) -> Any:
        return value

    return _packed if array.dtype == types.uint16 else same
