"""Released names."""

from ..._estimate.faults.flicker import jump_gains, scales_contrast
