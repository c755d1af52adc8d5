"""Released names."""

from ..._core.solvers.admm import Residual, Schedule
from ..._released.engine import Penalties, first_penalties, rebalanced
