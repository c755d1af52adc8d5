"""Released names."""

# ruff: noqa: F401
from .._released.pipeline import engine_psf, shortfalls
