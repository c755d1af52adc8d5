"""Released names."""

# ruff: noqa: F401
from .._released.pipeline import Refinement, refine
from ._prepare import with_fitted
from ._steps import is_fitted
