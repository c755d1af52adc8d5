"""Released names."""

from .._solve.pixels import (
    check_frame,
    check_image,
    check_mask,
    check_psf,
    negative_share,
    takes_whole_psf,
)
