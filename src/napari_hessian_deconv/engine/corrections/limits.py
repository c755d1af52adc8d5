"""Released names."""

from ..._estimate.faults.limits import (
    BEYOND_CHANCE,
    JUMP_SHARE,
    NOISE_GROWTH,
    NoiseCurve,
    Sharpness,
    SpikeTest,
    measure_noise,
    predicted,
    sharpness_of,
    unmixed_mean,
)
