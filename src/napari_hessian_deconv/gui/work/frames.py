"""Released names."""

# ruff: noqa: F401
from .planned import Planned as Frames
