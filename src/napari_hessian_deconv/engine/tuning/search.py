"""Released names."""

from ..._estimate.strength import T, Trial, choose_stop, choose_tau, counting, rule_of_thumb
