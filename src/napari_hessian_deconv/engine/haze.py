"""Released names."""

from .._core.operators.haze import MIXING, Unfolding, spectrum_at
from .._released.engine import Haze
