"""Released names."""

from ..._estimate.peaks import Spots, measure_spots, spot_steps
