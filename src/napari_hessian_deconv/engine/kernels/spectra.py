"""Released names."""

from ..._core.cpu.pointwise import boost, linearised_solve, multiply, replace, subtract
