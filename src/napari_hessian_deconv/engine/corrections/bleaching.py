"""Released names."""

from ..._estimate.faults.bleaching import fading_rate
