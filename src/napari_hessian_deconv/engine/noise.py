"""Released names."""

from .._estimate.noise import Seen, describe, some_values
