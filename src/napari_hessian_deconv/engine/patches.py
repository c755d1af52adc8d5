"""Released names."""

from .._estimate.noise import DEGREES_OF_FREEDOM, SIDE, Patches, measure_patches
