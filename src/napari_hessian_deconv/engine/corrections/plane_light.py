"""Released names."""

from ..._estimate.faults.flicker import (
    FEWEST_PIXELS,
    FEWEST_PLANES,
    Coarse,
    Light,
    hann,
    measure_light,
)
