"""Deconvolution of 2-D and 3-D microscopy images with Hessian Schatten-norm regularization."""

import lazy_loader

# The public names are those of __init__.pyi. Each is loaded on first use, so that importing the
# package loads neither numba nor Qt.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
