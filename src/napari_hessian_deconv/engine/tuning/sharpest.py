"""Released names."""

from ..._estimate.peaks import narrowest_share, with_tau_held
