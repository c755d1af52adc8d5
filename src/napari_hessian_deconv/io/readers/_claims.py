"""What a header claims, against what its file holds: too much is refused, too little is named."""

from __future__ import annotations

from ..._spec.result import Notice, doubtful
from ..image import ReadError
from .source import CUT_SHORT, DAMAGED

# The most that Deflate can shrink data, and a bound for any coding of an image that is not empty.
DEFLATE, ANY_CODING = 1100, 10**5
# An acquisition may be planned far longer than it runs. A table of this many planes is still small.
_MOST_PLANNED, _MOST_UNRECORDED = 10**6, 100


def check_held(claimed_bytes: float, held_bytes: int, ratio: int = 1) -> None:
    """`ratio` is the most that the file's compression can gain."""
    if claimed_bytes > ratio * held_bytes:
        raise ReadError(CUT_SHORT)


def check_planned(planned: float, recorded: int) -> None:
    """Call this before making a table of the planes that were planned."""
    if planned > max(_MOST_PLANNED, _MOST_UNRECORDED * recorded):
        raise ReadError(f"its header claims an absurd size, {planned:.3g} planes. {DAMAGED}")


def left_over(planes: int) -> tuple[Notice, ...]:
    """A warning if there are any planes that the header does not account for."""
    text = (
        f"The file holds {planes} more plane{'s' * (planes > 1)} than its header accounts for. "
        "They were not read; export the image again to have them."
    )
    return (doubtful("part-read", text),) if planes > 0 else ()
