"""Released names."""

from .._estimate.doubts import SWAPPED, find_notices, looks_swapped
from .._released.engine import frame_notices
