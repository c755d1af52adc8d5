"""Released names."""

from .._fit.trial import STOPS, Restoration, Trial, make_trials
