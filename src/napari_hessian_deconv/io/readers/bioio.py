"""Released names."""

# ruff: noqa: F401
from ..._released.pipeline import PLUGINS, open_bioio
