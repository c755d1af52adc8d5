"""Released names."""

from ..._estimate.faults.movie import Exposure, fading, scaled
from ..._released.weights import DIM_FRAME, for_dim_frame
