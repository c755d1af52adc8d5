"""Released names."""

from .._core.operators.filters import depth_weights
from .._released.engine import WholeBlur, make_blur
