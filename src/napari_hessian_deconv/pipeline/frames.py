"""Released names."""

# ruff: noqa: F401
from .._released.pipeline import Frames
from .._spec.result import Report, unheard
