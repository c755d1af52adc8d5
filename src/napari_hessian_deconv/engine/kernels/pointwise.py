"""Released names."""

from ..._core.cpu.pointwise import (
    Term,
    data_gradient,
    data_split,
    data_value,
    extrapolate,
    fourier_solve,
    lucy_ratio,
    lucy_update,
    real_product,
    relax,
    residual_spectrum,
    times_conjugate,
)
from ..._released.engine import lucy_step
