"""Released names."""

from ..._estimate.faults.flicker import flicker_gains
