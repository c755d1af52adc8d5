"""Released names."""

from .._released.engine import with_clipped_peaks
from .._solve.start import raise_clipped
