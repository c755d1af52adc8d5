"""Released names."""

from ..._core.cpu.eigen import join_2x2, join_3x3, split_2x2, split_3x3
