"""What a built-in sample consists of, and the camera that records most of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._spec.settings import Camera
from .microscope import Optics

CAMERA = Camera(gain=2.0, offset=100.0, read_noise=1.5)


@dataclass(frozen=True, eq=False)
class Sample:
    """A simulated acquisition. `truth` is in the units of `observed`, the offset included."""

    observed: np.ndarray
    psf: np.ndarray
    truth: np.ndarray
    voxel_size_um: tuple[float, ...]
    optics: Optics
    axes: str | None = None
    """Of `observed` and `truth`, if they have more than the PSF."""
    companions: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By name, what was recorded with it to calibrate the channels."""
