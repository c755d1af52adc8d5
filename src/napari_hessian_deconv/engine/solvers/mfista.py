"""Released names."""

from ..._core.solvers.denoiser import INNER_ITERATIONS, Denoiser
from ..._core.solvers.mfista import mfista
