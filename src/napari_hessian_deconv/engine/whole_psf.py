"""Released names."""

from .._core.arrays import fade
from .._solve.psf import AnyPsf, Surroundings, WholePsf, binned, cut_to, near_part, split_psf
