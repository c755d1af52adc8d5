"""Released names."""

from ..._estimate.doubts import SWAPPED, find_notices, looks_swapped
