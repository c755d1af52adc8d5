"""Released names."""

from ..._core.solvers.irls import INNER_ITERATIONS, Majorizer, Operator, conjugate_gradients, irls
