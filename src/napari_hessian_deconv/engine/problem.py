"""Released names."""

from .._released.engine import Problem
from .._solve.objective import Units
from .._solve.pixels import observed_pixels
