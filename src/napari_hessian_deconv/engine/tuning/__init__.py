"""Released names."""

from ..._released.engine import tune
