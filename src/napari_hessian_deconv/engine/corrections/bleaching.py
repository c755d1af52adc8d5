"""Released names."""

from ..._estimate.faults.gains import fading_rate
