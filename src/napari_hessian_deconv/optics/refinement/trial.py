"""Released names."""

from ..._released.sure import Trial
from .._fit.trial import STOPS, Restoration, make_trials
