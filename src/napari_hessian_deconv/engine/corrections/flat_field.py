"""Released names."""

from ..._estimate.faults.correction import checked_frame, response
