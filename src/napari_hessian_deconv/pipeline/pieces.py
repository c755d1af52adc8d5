"""Released names."""

# ruff: noqa: F401
from .._released.pipeline import Model, Solve, solve_piece
from .._spec.result import Poll
from ._task import UNOBSERVED
from .tiling import Piece
