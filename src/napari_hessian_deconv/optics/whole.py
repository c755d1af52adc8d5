"""The whole PSF of a stack from its optics: how far it reaches, and how many depths it needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from .._solve.psf import WholePsf, cut_to, split_psf
from .microscope import Optics
from .point import axial_scale, point_image
from .response import main_lens

# The constants below were chosen on the tuning cases of benchmarks/acquisitions.
# The solve grid's margin ends at the last plane whose brightest point has this share of the peak,
# and this many wavelengths / NA from the axis. In voxels, it is at least the last, as (z, y, x).
_FAINTEST_PLANE, _MARGIN_WIDTH, _LEAST_MARGIN = 0.003, 5, (4, 10, 10)
# Fine detail is kept out to this many margins.
_DETAIL = 2.2
# A strongly aberrated PSF fades slowly, so the margin ends after this many depths of field anyway.
_FURTHEST_FOCUS = 6
# The haze's pixels are about this many wavelengths / NA wide, and it reaches over at most so many.
_HAZE_PIXEL, _HAZE_REACH = 2.2, 90
# On finer pixels than this, an undersampled stack's haze would cost more than its core.
_LEAST_BINNING = 5
# Less of the light than this beyond the margin is not worth a haze.
_LEAST_HAZE = 0.03
# Blending two cores may miss the PSF halfway between them by this share, in the mean square.
_BLEND_ERROR, _DEPTH_COUNTS = 0.15, (1, 3, 5, 9)
# Nearer to the coverslip than this, in µm, supercritical light changes the PSF too fast to blend.
_SHALLOWEST_UM = 0.5


def whole_psf(optics: Optics, voxel_size_um: Sequence[float], shape: Sequence[int]) -> WholePsf:
    """For complete optics and a stack of this shape.

    It is scaled so that a point in the middle of the stack sends all of its light into the stack.
    So a result holds about as much light as was recorded, whatever the number of planes.
    """
    voxel, sizes, lens = np.array(voxel_size_um), np.array(shape, int), main_lens(optics)
    width = lens.wavelength_um / lens.filled_aperture / voxel[1:]
    first, last = _planes_in_sample(optics, voxel[0], sizes[0])

    def image(plane: float, reach: Sequence[int] | np.ndarray, binning: int = 1) -> np.ndarray:
        depth_um = _depth_um(optics, (plane - (sizes[0] - 1) / 2) * voxel[0])
        return point_image(optics, voxel_size_um, list(reach), depth_um=depth_um, binning=binning)

    search = (math.ceil(_FURTHEST_FOCUS * lens.axial_scale_um / voxel[0]), *np.ceil(width))
    axial = max(_bright_reach(image(plane, search)) for plane in {first, last})
    margin = np.maximum([axial, *np.round(_MARGIN_WIDTH * width)], _LEAST_MARGIN).astype(int)
    margin = np.minimum(margin, np.maximum(sizes - 1, 1))
    reach = np.round(_DETAIL * margin).astype(int)
    fine = cache(lambda plane: image(plane, reach))
    planes = _planes_needed(fine, first, last)

    binning = max(2 * round((_HAZE_PIXEL * width.min() - 1) / 2) + 1, _LEAST_BINNING)
    across = np.minimum(np.ceil((sizes[1:] + margin[1:]) / binning), _HAZE_REACH).astype(int)
    far = image(planes[len(planes) // 2], (sizes[0] + margin[0], *across), binning)
    recorded = _light_within(far, sizes / (1, binning, binning))
    cores = [fine(plane) for plane in planes]
    if cut_to(cores[len(cores) // 2], margin).sum() > (1 - _LEAST_HAZE) * far.sum():
        return split_psf([cut_to(core, margin) / recorded for core in cores], planes, margin)
    return split_psf([core / recorded for core in cores], planes, margin, far / recorded, binning)


def _depth_um(optics: Optics, travel_um: float) -> float:
    """The depth that is in focus this far on from the middle plane."""
    if not optics.mismatched:
        return optics.depth_um or 0.0
    return max((optics.depth_um or 0) + _descent(optics) * travel_um, _SHALLOWEST_UM)


def _descent(optics: Optics) -> float:
    """Depth gained for each µm of the stage's travel from one plane to the next."""
    return -axial_scale(optics) if optics.direction == "towards" else axial_scale(optics)


def _planes_in_sample(optics: Optics, step_um: float, count: int) -> tuple[float, float]:
    """The planes between which the PSF changes. Those inside the coverslip share the nearest's."""
    middle = float(count - 1) / 2
    if not optics.mismatched:
        return middle, middle
    descent = _descent(optics) * step_um
    coverslip = float(
        np.clip(middle - ((optics.depth_um or 0) - _SHALLOWEST_UM) / descent, 0, count - 1)
    )
    return (coverslip, count - 1.0) if descent > 0 else (0.0, coverslip)


def _bright_reach(psf: np.ndarray) -> int:
    peaks = psf.max(axis=(1, 2))
    return int(np.abs(np.flatnonzero(peaks >= _FAINTEST_PLANE * peaks.max()) - len(psf) // 2).max())


def _planes_needed(fine: Callable[[float], np.ndarray], first: float, last: float) -> list[float]:
    """The fewest evenly spaced planes whose PSFs, blended, give those between and beyond them."""

    def misses(guess: np.ndarray, plane: float) -> bool:
        true = fine(plane)
        return bool(np.sum((guess - true) ** 2) > _BLEND_ERROR**2 * np.sum(true**2))

    middle = (first + last) / 2
    if not any(misses(fine(middle), end) for end in (first, last)):
        return [middle]
    for count in _DEPTH_COUNTS[1:]:
        planes = np.linspace(first, last, count).tolist()
        pairs = pairwise(planes)
        if not any(misses((fine(a) + fine(b)) / 2, (a + b) / 2) for a, b in pairs):
            break
    return planes


def _light_within(psf: np.ndarray, sizes: np.ndarray) -> float:
    """The light in a box of these sizes about the origin, which need not be whole numbers."""
    light = psf.astype(np.float64)
    for size in sizes[::-1]:
        distance = np.abs(np.arange(light.shape[-1]) - light.shape[-1] // 2)
        light = light @ np.clip(size / 2 + 0.5 - distance, 0, 1)
    return float(light)
