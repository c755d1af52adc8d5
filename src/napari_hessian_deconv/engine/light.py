"""Released names."""

from .._solve.start import AFTER_OVERVIEW, OVERVIEW, PLAIN, STACK, Steps, first_light
