"""Released names."""

from .._released.engine import first_guess
from .._solve.start import extend, fill_holes
