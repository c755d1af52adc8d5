"""Released names."""

from ..._estimate.faults.hot_pixels import (
    REACH,
    SMALLEST,
    all_defects,
    calibrated,
    find_defects,
    find_spikes,
    fitted,
    is_plausible,
    stand_ins,
    without_spikes,
)
