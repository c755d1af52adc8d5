"""Released names."""

from .._solve.run import Run, solve, warm_up
