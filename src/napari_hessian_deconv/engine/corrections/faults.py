"""Released names."""

from ..._estimate.faults.correction import HALO, Faults
from ..._estimate.faults.correction import Corrected as Mended
