"""Released names."""

from .._solve.pixels import (
    clipped_pixels,
    frame_notices,
    least_recorded,
    observed_pixels,
    percent,
    unobserved_notices,
)
