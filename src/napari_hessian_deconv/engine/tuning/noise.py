"""Released names."""

from ..._estimate.noise import (
    LEAST_BRIGHTNESS,
    MEDIAN_DEVIATION,
    Seen,
    background_and_brightness,
    describe,
    some_values,
)
from ..._released.weights import pedestal_for
