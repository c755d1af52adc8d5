"""Released names."""

from .._estimate.strength import counting, rule_of_thumb
from .._released.engine import choose_stop, choose_tau
from .._released.sure import Trial
