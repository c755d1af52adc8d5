"""Released names."""

# ruff: noqa: F401
from ..._spec.result import Report
from .cache import Cache as Workbench
