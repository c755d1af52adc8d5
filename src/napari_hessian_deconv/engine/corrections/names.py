"""Released names."""

from ..._spec.methods import CORRECTIONS, checked_corrections, wanted_corrections
