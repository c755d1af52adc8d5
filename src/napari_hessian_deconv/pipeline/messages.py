"""Errors and doubts as a user should see them."""

from __future__ import annotations

import errno

from .._spec.result import Result, doubtful
from .._spec.settings import Settings

CUT_SHORT = doubtful(
    "cut-short",
    "The result was still changing at the last iteration, which a wrong PSF or very little "
    "smoothing can cause. Check those, or allow more iterations.",
)


def cut_short(result: Result, settings: Settings) -> bool:
    """Whether a limit that the user did not choose ended the run."""
    return not result.converged and settings.max_iter is None and settings.tol != 0


def one_line(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "The memory ran out. Set a smaller memory budget, so that the job is tiled."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{error.strerror}. Make room on the disk and run again: finished work is kept."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError) else f"{type(error).__name__}: {text}"
