"""Released names."""

from ..._released.gains import jump_gains, scales_contrast
