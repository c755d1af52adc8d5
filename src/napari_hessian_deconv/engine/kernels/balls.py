"""Released names."""

from ..._core.cpu.balls import length, project_any, project_max, project_sum
