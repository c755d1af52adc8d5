"""Released names."""

from ..._core.solvers.denoiser import INNER_ITERATIONS, Ascent, Band, Denoiser, next_t
