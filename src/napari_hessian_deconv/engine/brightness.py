"""Released names."""

from .._solve.objective import EXPONENT, brightness_weights
