"""Released names."""

# ruff: noqa: F401
from .._released.pipeline import Plan, make_plan
from ._prepare import PLANE_BY_PLANE, restore_image
