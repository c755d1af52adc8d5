"""Released names."""

from ..._estimate.faults.gains import (
    FEWEST_PIXELS,
    FEWEST_PLANES,
    Coarse,
    Light,
    hann,
    measure_light,
)
