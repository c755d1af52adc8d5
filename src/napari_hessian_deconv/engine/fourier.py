"""Released names."""

from .._core.arrays import filtered, forward, frequencies, inverse, transfer_function
from .._released.engine import Blur
