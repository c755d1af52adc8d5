"""Released names."""

from ..._spec.methods import CONVEX, SOLVERS, Solver, heeds
