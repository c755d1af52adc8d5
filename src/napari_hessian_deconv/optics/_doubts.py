"""Mistakes in a PSF that is given as an array. It is used as it is, so these only warn."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .._spec.result import Notice, doubtful
from .background import find_background, find_pedestal
from .width import find_peak

# A PSF of an even size is often centred half a voxel off its origin, which is no mistake.
_MOST_SHIFT = 0.75
# A flat level under a PSF matters once it is this share of the light.
_MOST_BACKGROUND = 0.05
# Two axes are alike if swapping them changes the PSF's core, out to this many voxels, by less than
# this share of what swapping y and x does, when that is at least this much.
_CORE, _ALIKE, _UNLIKE = 6, 0.3, 0.15


def psf_doubts(psf: np.ndarray) -> Iterator[Notice]:
    """Of a PSF that sums to 1, with the axes (y, x) or (z, y, x)."""
    peak = find_peak(psf)
    level = find_background(psf, peak)
    if min(psf.shape[-2:]) > 2 * _CORE:
        level = level or find_pedestal(psf, peak)
    if level * psf.size > _MOST_BACKGROUND:
        yield doubtful(
            "psf-background",
            f"{min(level * psf.size, 1):.0%} of the PSF is a flat background, as in a raw image "
            "of a bead, and is taken for blur. Remove it with prepare_psf, or use psf_from_beads.",
        )
    if shifts := _shifts(psf - level, peak):
        yield doubtful(
            "psf-off-centre",
            f"The PSF is off its origin at shape // 2, so the result is shifted by {shifts}. "
            "Centre it with prepare_psf.",
        )
    if psf.ndim == 3 and (axis := _axis_of_symmetry(psf, peak)):
        yield doubtful(
            "psf-axes",
            f"The PSF's optical axis lies along the image's {'zyx'[axis]}, so its axes are "
            "probably in another order. Give it those of the image, with numpy.transpose.",
        )


def _shifts(psf: np.ndarray, peak: tuple[int, ...]) -> str:
    """How far the result moves, in words; nothing unless the PSF is one spot off its origin."""
    core = np.maximum(psf - psf[peak] / 2, 0)
    if not core.any():
        return ""
    places = np.nonzero(core)
    centre = np.average(places, axis=1, weights=core[places])
    reach = np.ceil(np.abs(np.array(places).T - centre).max(axis=0))
    whole = core[tuple(np.rint(centre).astype(int))] > 0 and len(places[0]) > np.prod(reach)
    shifts = np.array(psf.shape) // 2 - centre
    # A kernel that fills its array, or winds through it as a motion does, has no real centre.
    if not whole or (2 * reach + 1 >= psf.shape)[-2:].all():
        return ""
    return " and ".join(
        f"{shift:.2g} voxels along {letter}"
        for letter, shift in zip("zyx"[-psf.ndim :], shifts, strict=True)
        if abs(shift) > _MOST_SHIFT
    )


def _axis_of_symmetry(psf: np.ndarray, peak: tuple[int, ...]) -> int:
    """That of a PSF whose other two axes are alike. 0, which is z, if none stands out."""
    reach = min(_CORE, *peak, *(size - 1 - at for size, at in zip(psf.shape, peak, strict=True)))
    core = psf[tuple(slice(at - reach, at + reach + 1) for at in peak)]
    along_x, along_y, along_z = (
        np.abs(core - core.swapaxes(*pair)).sum() / np.abs(core).sum()
        for pair in combinations(range(3), 2)
    )
    if along_z < _UNLIKE or min(along_x, along_y) > _ALIKE * along_z:
        return 0
    return 2 if along_x < along_y else 1
