"""Released names."""

from .._core.cpu.stencil import Stencil
