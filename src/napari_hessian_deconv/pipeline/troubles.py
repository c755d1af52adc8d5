"""Released names."""

# ruff: noqa: F401
from ._notices import FrameNotices as Troubles
