"""Released names."""

# ruff: noqa: F401
from .._estimate.doubts import MOST_CHANNELS, look_like_channels
from .._solve.psf import without_padding
from ..optics._doubts import psf_doubts
