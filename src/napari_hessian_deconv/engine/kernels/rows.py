"""Released names."""

from ..._core.cpu.sweeps import Corner, bound_step, denoised, load, movement
from ..._released.engine import bound_split
