"""Released names."""

from ..._estimate.noise import (
    LEAST_BRIGHTNESS,
    MEDIAN_DEVIATION,
    Seen,
    background_and_brightness,
    describe,
    pedestal_for,
    some_values,
)
