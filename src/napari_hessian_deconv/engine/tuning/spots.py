"""Released names."""

from ..._released.peaks import Spots, measure_spots, spot_steps
