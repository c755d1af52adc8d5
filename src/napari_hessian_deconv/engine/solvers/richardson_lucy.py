"""Released names."""

from ..._core.solvers.richardson_lucy import LightEstimate, richardson_lucy
from ..._released.engine import light_estimates
