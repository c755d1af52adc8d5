"""Released names."""

from .._fit.fit import aberrations, kept, refined
