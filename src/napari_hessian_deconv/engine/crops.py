"""Released names."""

from .._estimate.crops import (
    Crop,
    Window,
    fitted_shape,
    read_crop,
    representative,
    spread_windows,
    survey,
)
