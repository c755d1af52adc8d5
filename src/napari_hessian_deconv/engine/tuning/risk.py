"""Released names."""

from ..._released.sure import Estimate, Risk
