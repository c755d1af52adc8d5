"""Released names."""

from ..._core.cpu.norms import measure, project, row, sum_squares
from ..._core.regularizers import GROUPS, SCHATTEN, SQUARED
