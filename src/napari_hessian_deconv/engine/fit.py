"""Released names."""

from .._released.engine import PixelFit, SpectralFit
