"""Released names."""

from ..._core.cpu.common import (
    AXIS,
    BLOCK,
    DUAL,
    EIGEN,
    MOST_COMPONENTS,
    PLANE,
    POINT,
    RADIUS,
    ROW,
    SCRATCH,
    SLOPE,
    SPARE,
    TINY,
    Kernel,
    f32,
    f64,
    inlined,
    kernel,
    u64,
)
