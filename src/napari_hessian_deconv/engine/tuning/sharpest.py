"""Released names."""

from ..._released.peaks import narrowest_share, with_tau_held
