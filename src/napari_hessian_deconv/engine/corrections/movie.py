"""Released names."""

from ..._estimate.faults.movie import DIM_FRAME, Exposure, fading, for_dim_frame, scaled
