"""Released names."""

from .._core.regularizers import (
    GROUPS,
    REGULARIZERS,
    SCHATTEN,
    SQUARED,
    Differences,
    Filter,
    Norm,
    Regularizer,
    Smoothing,
    component_count,
    make_regularizer,
)
