"""Released names."""

from .._core.operators.algebra import Grid
from .._solve.objective import make_grid, memory_needed, solve_shape, stores_halves
