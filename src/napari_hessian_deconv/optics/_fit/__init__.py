"""Fit what is unknown of a PSF to the stack that it blurred. `fit.fit_optics` has the steps."""
