"""Released names."""

from ..._core.cpu.pointwise import boost, multiply, subtract
from ..._released.engine import linearised_solve
from ..._released.engine import replace_values as replace
