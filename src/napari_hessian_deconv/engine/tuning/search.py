"""Released names."""

from ..._estimate.strength import choose_stop, choose_tau, counting, rule_of_thumb
from ..._released.sure import T, Trial
