"""Released names."""

from ..._estimate.faults.hot_pixels import bad_columns
