"""Released names."""

# ruff: noqa: F401
from .region_solve import Patch, Patcher, RegionSolve, region_for, shown_tunings, whole_or_view
