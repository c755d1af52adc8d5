"""Released names."""

from .._solve.sketch import sketch
