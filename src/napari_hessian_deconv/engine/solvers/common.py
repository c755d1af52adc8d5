"""Released names."""

from ..._core.problem import Iterate, as_change, dot, field_limits, relative_change
