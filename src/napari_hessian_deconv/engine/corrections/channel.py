"""Released names."""

from ..._estimate.faults.finding import (
    SAMPLED_PLANES,
    SAMPLED_VOXELS,
    ChannelFaults,
    Sample,
    middle_of,
    study,
)
