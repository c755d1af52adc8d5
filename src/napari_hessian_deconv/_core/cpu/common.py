"""The compiler's options, and the scratch rows that the regularizer's kernels work in.

A sweep handles BLOCK voxels at a time in one flat scratch array that stays in the L1 cache. Its
rows are at constant offsets, so the compiler sees that they do not overlap, and vectorises.
Variable offsets are unsigned for the same reason: a signed index might count from the end.
"""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache

Kernel = Callable[..., Any]

# No "nnan" or "ninf": open bounds are infinite.
_FAST = {"contract", "reassoc", "nsz", "arcp", "afn"}
inlined: Callable[[Kernel], Kernel] = njit(inline="always", fastmath=_FAST, error_model="numpy")

_CACHE_FAULTS = (OSError, EOFError, UnpicklingError)


class _OptionalCache(FunctionCache):
    """numba's cache, except that a full disk or a damaged file only means compiling again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*_CACHE_FAULTS):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except _CACHE_FAULTS:
            # The index is saved first, and may now point to the code of an older kernel.
            with suppress(OSError):
                self.flush()


def kernel(function: Kernel) -> Kernel:
    """Compiled when first called, and kept for later runs if there is a folder to keep it in."""
    compiled: Any = njit(nogil=True, fastmath=_FAST, error_model="numpy")(function)
    # It may be that neither the installed package nor the home folder can be written to.
    with suppress(RuntimeError, OSError):
        compiled._cache = _OptionalCache(function)  # As `cache=True` does with numba's own.
    return compiled


f32 = np.float32
f64 = np.float64
u64 = np.uint64

BLOCK = 256
ROW = BLOCK + 16  # Not a power of two, or the rows would compete for the same cache sets.
MOST_COMPONENTS = 9

SLOPE = 0  # Lx
POINT = SLOPE + MOST_COMPONENTS * ROW  # what is projected
DUAL = POINT + MOST_COMPONENTS * ROW  # its projection
RADIUS = DUAL + MOST_COMPONENTS * ROW
SPARE = RADIUS + ROW
EIGEN = SPARE + ROW
AXIS = EIGEN + 3 * ROW
PLANE = AXIS + 6 * ROW
SCRATCH = PLANE + 6 * ROW

TINY = f32(1e-30)
