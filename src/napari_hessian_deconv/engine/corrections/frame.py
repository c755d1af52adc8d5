"""Released names."""

from ..._estimate.faults.finding import Read, examine
from ..._estimate.faults.movie import exposure_of
