"""Released names."""

from ..._core.cpu.admm import RELAXATION
from ..._core.solvers.admm import admm
from ..._released.engine import BoundStep, DataStep, RoughStep, Splits
