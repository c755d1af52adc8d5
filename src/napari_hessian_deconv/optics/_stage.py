"""The geometry of a stage-scanned light sheet.

The stage moves the sample along the coverslip, at an angle to the sheet. So each step takes it
`sin(angle)` of a step through the focal plane, and `cos(angle)` of a step across the image.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .microscope import Optics


@dataclass(frozen=True)
class StageScan:
    """How the planes of a stack lie in the sample."""

    angle_deg: float
    """Between the sheet and the stage's motion."""
    scan: str
    """The way that a still feature moves in the image from one plane to the next."""
    voxel_size_um: tuple[float, ...]
    """The stage's step, and the pixel's sides."""

    @classmethod
    def of(cls, optics: Optics, voxel_size_um: Sequence[float] | None) -> StageScan | None:
        """None unless the optics are those of a stage scan."""
        if optics.sheet_angle_deg is None and optics.scan is None:
            return None
        if optics.sheet_angle_deg is None or optics.scan is None:
            raise ValueError(
                "A stage-scanned stack needs both sheet_angle_deg and scan. Give the other too."
            )
        if voxel_size_um is None or len(voxel_size_um) != 3 or not min(voxel_size_um) > 0:
            raise ValueError(
                "The shear of a stage-scanned stack follows from its voxel size, which is not "
                "known. Give the stage's step and the pixel's size in µm, as (z, y, x)."
            )
        return cls(optics.sheet_angle_deg, optics.scan, tuple(map(float, voxel_size_um)))

    @property
    def axis(self) -> int:
        """Which of (z, y, x) a still feature moves along."""
        return "zyx".index(self.scan[1])

    @property
    def sign(self) -> int:
        return 1 if self.scan[0] == "+" else -1

    @property
    def shear(self) -> float:
        """How many pixels it moves along that axis from one plane to the next."""
        across_um = self.voxel_size_um[0] * math.cos(math.radians(self.angle_deg))
        return self.sign * round(across_um / self.voxel_size_um[self.axis], 12)

    @property
    def slant(self) -> np.ndarray:
        """The same as (y, x)."""
        return self.shear * np.eye(2)[self.axis - 1]

    @property
    def upright_voxel_um(self) -> tuple[float, ...]:
        """With the distance between the planes in place of the stage's step."""
        step, *pixel = self.voxel_size_um
        return step * math.sin(math.radians(self.angle_deg)), *pixel

    def on_voxels(self, voxel_size_um: Sequence[float]) -> StageScan:
        return replace(self, voxel_size_um=tuple(voxel_size_um))
