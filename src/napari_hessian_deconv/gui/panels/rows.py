"""Released names."""

# ruff: noqa: F401
from .controls import Binding as Bound
from .controls import Choices, Condition, Rows, shade, wrapped
