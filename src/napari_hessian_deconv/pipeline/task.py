"""Released names."""

# ruff: noqa: F401
from .._released.pipeline import Blank, Copy, Cut, Task
from .._solve.pixels import any_observed
from .._spec.result import Poll
from ._task import OF_EACH_FRAME, UNOBSERVED, StandIn
