"""Released names."""

from ..._estimate.faults.finding import Read, examine, exposure_of
