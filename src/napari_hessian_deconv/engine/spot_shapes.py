"""Released names."""

from .._solve.run import SpotShapes
