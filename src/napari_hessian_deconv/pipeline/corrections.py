"""Released names."""

# ruff: noqa: F401
from .._released.pipeline import Axes, Corrections, Mending
from ._examine import Box
