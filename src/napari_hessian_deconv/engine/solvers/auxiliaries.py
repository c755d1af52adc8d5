"""Released names."""

from ..._core.solvers.auxiliaries import EDGE, POSITIVITY, Potential
