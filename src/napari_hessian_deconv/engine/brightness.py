"""Released names."""

from .._released.weights import EXPONENT, brightness_weights
