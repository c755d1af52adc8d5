"""The fast path for NumPy arrays: numba kernels, and the layouts that they work in."""
