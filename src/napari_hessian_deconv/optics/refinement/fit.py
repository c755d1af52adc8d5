"""Released names."""

from .._fit.fit import Fit, fit_optics, obstacle
