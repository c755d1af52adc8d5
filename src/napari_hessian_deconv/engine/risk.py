"""Released names."""

from .._estimate.strength import Estimate, Risk
