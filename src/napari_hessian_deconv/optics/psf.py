"""A point-spread function, with its sampling and an account of how it was made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._spec.result import as_notice
from ._stage import StageScan
from .microscope import Optics

PLANES = ("focal", "projection")
"""What a 2-D image can take of a 3-D PSF."""
_MOST_VOXELS = 2**26


@dataclass(frozen=True)
class Bead:
    """A spot that was found in an image of beads."""

    centre: tuple[float, ...]
    """In voxels of that image."""
    fault: str | None = None
    """Why it was not used, such as "saturated"; None if it was."""

    @property
    def used(self) -> bool:
        return self.fault is None


@dataclass(frozen=True, eq=False)
class Psf:
    """A PSF that sums to 1, with its origin at index ``shape // 2``."""

    data: np.ndarray
    voxel_size_um: tuple[float, ...] | None = None
    """(y, x) or (z, y, x); None if unknown."""
    notices: tuple[str, ...] = ()
    """What was done or assumed, and then the warnings. Each is a `Notice`, with a kind."""
    warnings: tuple[str, ...] = ()
    """Those of the notices that cast doubt on the PSF."""
    optics: Optics | None = None
    """What it was computed from, as given: fields that are None there may be fitted to a stack,
    unless it was fitted to beads."""
    beads: tuple[Bead, ...] = ()
    """Of a PSF from beads, all spots that were found."""
    stage: StageScan | None = None
    """If it is sheared for a stage-scanned stack, that scan's geometry."""


def finished_psf(
    data: np.ndarray,
    voxel_size_um: tuple[float, ...] | None,
    done: Sequence[str],
    warnings: Sequence[str] = (),
) -> Psf:
    """Normalise `data` and attach its account."""
    normalised = (data / data.sum(dtype=np.float64)).astype(np.float32)
    doubts = tuple(map(as_notice, warnings))
    return Psf(
        normalised, voxel_size_um, (*(as_notice(one, "done") for one in done), *doubts), doubts
    )


def checked_voxel_size(
    voxel_size_um: Sequence[float], ndim: int | None = None
) -> tuple[float, ...]:
    """The lengths of the last `ndim` axes (by default of all), or a ValueError."""
    try:
        lengths = tuple(float(length) for length in voxel_size_um)
    except (TypeError, ValueError):
        lengths = ()
    if len(lengths) not in (2, 3) or not all(0 < length < math.inf for length in lengths):
        raise ValueError(
            f"The voxel size is {voxel_size_um!r}. "
            "Give positive lengths in µm, as (y, x) or (z, y, x)."
        )
    if ndim is not None and len(lengths) < ndim:
        raise ValueError(
            "The voxel size has no z step, but the data are 3-D. Give (z, y, x) in µm."
        )
    return lengths[-(ndim or len(lengths)) :]


def check_size(shape: Sequence[float] | np.ndarray) -> None:
    """Refuse to make a PSF so large that a length must be in the wrong unit."""
    if math.prod(map(float, shape)) > _MOST_VOXELS:
        raise ValueError(
            f"The PSF would span {by_axis(list(shape), 'voxels', '.0f')}. "
            "Check that the voxel sizes and widths are in µm."
        )


def by_axis(values: Sequence[float], unit: str, spec: str = ".3g") -> str:
    """Text such as ``0.6 × 0.2 × 0.2 µm (z, y, x)``."""
    axes = ", ".join("zyx"[-len(values) :])
    return f"{' × '.join(format(value, spec) for value in values)} {unit} ({axes})"


def reach_holding(psf: np.ndarray, axis: int, share: float) -> int:
    """How many voxels from the origin along `axis` hold this share of the light."""
    size = psf.shape[axis]
    light = np.abs(np.moveaxis(psf, axis, 0)).reshape(size, -1).sum(axis=1)
    within = np.cumsum(np.bincount(np.abs(np.arange(size) - size // 2), light))
    return int(np.searchsorted(within, share * within[-1]))
