"""Released names."""

from .._estimate.faults.limits import find_saturation
