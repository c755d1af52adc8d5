"""Released names."""

from ..._core.cpu.sweeps import (
    Taps,
    adjoint,
    admm,
    apply,
    copy_sites,
    dual_ascent,
    reweight,
    value,
    weighted_normal,
)
