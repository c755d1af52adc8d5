"""Released names."""

from .._core.cpu.workspace import Workspace
