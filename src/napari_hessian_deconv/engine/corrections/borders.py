"""Released names."""

from ..._estimate.faults.borders import REACH, Padding, find_borders
