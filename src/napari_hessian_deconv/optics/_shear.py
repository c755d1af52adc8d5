"""PSFs and beads on the sheared grid of a stage scan."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from .._estimate.slant import describe_slant, measure_slant
from .._spec.result import Notice, done
from ._stage import StageScan
from .psf import check_size

# Pixels beside a moved plane, in which its ringing dies away.
_RIM = 4
# A bead counts as upright, or as sheared, if its slant is within this share of the shear of that.
_SLANT_TOLERANCE = 0.5


def moved_planes(stack: np.ndarray, axis: int, shifts: np.ndarray) -> np.ndarray:
    """Each plane moved along `axis` by its shift in pixels. It wraps round."""
    size = stack.shape[axis]
    turns = np.exp(-2j * np.pi * np.outer(shifts, fft.rfftfreq(size))).astype(np.complex64)
    return fft.irfft(fft.rfft(stack, axis=axis) * np.expand_dims(turns, 3 - axis), size, axis)


def sheared(psf: np.ndarray, axis: int, shear: float, finer: int = 1) -> np.ndarray:
    """A PSF whose planes are each moved `shear` pixels further than the last, about its origin.

    Along `axis` it may come on pixels that are an odd number of times `finer`, which are joined.
    """
    size, planes = psf.shape[axis], np.arange(len(psf)) - len(psf) // 2
    reach = math.ceil(size // 2 / finer + abs(shear) * (len(psf) // 2)) + _RIM
    before = reach * finer + finer // 2 - size // 2
    widths = [(0, 0)] * 3
    widths[axis] = before, (2 * reach + 1) * finer - size - before
    check_size(np.add(psf.shape, np.sum(widths, axis=1)))
    wide = moved_planes(np.pad(psf, widths), axis, planes * shear * finer)
    joined = np.add.reduceat(wide, np.arange(0, wide.shape[axis], finer), axis)
    return np.maximum(joined, 0)


def own_scan(
    beads: np.ndarray, voxel_size_um: Sequence[float] | None, stage: StageScan
) -> StageScan | None:
    """The scan by which a bead stack or a PSF was recorded, like the image; None if it is upright.

    With no z step of its own, it is taken to have the image's.
    """
    known = tuple(voxel_size_um or ())
    own = stage.on_voxels((*stage.voxel_size_um[: 3 - len(known)], *known))
    found = measure_slant(beads)
    allowed = _SLANT_TOLERANCE * abs(own.shear)
    if found is None or np.linalg.norm(found.shift) <= max(allowed, _SLANT_TOLERANCE / 2):
        return None
    if np.linalg.norm(found.shift - own.slant) > allowed:
        raise ValueError(
            f"The bead moves {describe_slant(found.shift)}, so it is neither upright nor sheared "
            f"as stated, which would be {describe_slant(own.slant)}. Check the scan's direction, "
            "the sheet's angle and the bead stack's voxel size."
        )
    return own


STOOD_UPRIGHT = done(
    "psf-stood-upright", "The bead was recorded by a stage scan too, and was first stood upright."
)


def shear_notice(stage: StageScan) -> Notice:
    return done(
        "psf-sheared",
        f"Sheared the PSF for a stage scan at {stage.angle_deg:g}°: the planes lie "
        f"{stage.upright_voxel_um[0]:.3g} µm apart, and a still feature moves "
        f"{describe_slant(stage.slant)}.",
    )
