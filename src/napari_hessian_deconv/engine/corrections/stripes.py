"""Released names."""

from ..._estimate.faults.stripes import MOST_BEND, Rows, lone_rows, offsets, strength
