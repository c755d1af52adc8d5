"""Released names."""

from ..._released.engine import Background, BoxBlur
from .._fit.trial import BEYOND
