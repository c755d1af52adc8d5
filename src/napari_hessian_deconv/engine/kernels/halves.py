"""Released names."""

from ..._core.cpu.halves import HALF, loaded, stored
