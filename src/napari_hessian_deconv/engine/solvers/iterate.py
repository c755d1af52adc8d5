"""Released names."""

from ..._core.problem import Iterate
