"""Released names."""

# ruff: noqa: F401
from .layer_image import LayerImage as Source
