"""Released names."""

from .._fit.search import Sharpness
