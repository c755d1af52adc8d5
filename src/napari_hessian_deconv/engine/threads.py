"""Released names."""

from .._core.threads import (
    LIGHT,
    allowed_cores,
    run_spans,
    share,
    share_flat,
    split,
    thread_count,
    thread_limit,
)
