"""Released names."""

from ..._estimate.encoding import find_saturation
