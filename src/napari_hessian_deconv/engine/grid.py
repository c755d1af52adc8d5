"""Released names."""

from .._core.operators.algebra import Grid
from .._solve.grid import make_grid, memory_needed, solve_shape, stores_halves
