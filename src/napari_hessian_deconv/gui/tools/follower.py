"""Released names."""

# ruff: noqa: F401
from .patch_feed import PatchFeed as Follower
