"""Released names."""

from .._core.cpu.fourier import Workspace
