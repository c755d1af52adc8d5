"""Released names."""

# ruff: noqa: F401
from .._released.pipeline import Job
from ._job import JobProgress, check_disk
