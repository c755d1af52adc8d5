"""Released names."""

# ruff: noqa: F401
from .._released.pipeline import Frames as Experiment
