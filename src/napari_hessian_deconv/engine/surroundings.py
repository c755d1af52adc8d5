"""Released names."""

from .._released.engine import overview
from .._solve.start import Box, box_around, psf_for_box
