"""Released names."""

from .._spec.result import (
    Cancelled,
    Checkpoint,
    Noise,
    Progress,
    Result,
    Tuning,
    checkpoint_for,
    in_step,
    result_dtype,
)
