"""Released names."""

from .._spec.settings import Auto, Bounds, Camera, Settings
