"""Released names."""

from .._released.weights import SpotShapes
