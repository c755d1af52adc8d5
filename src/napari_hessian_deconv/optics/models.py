"""A PSF computed from the optics, on the image's voxels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import ndtr

from .diffraction import Lens, RadialPsf, radial_psf
from .microscope import Optics
from .psf import Psf, by_axis, check_size, checked_voxel_size, finished_psf
from .width import describe_fwhm

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

# The support ends at the last plane whose brightest point has this share of the peak.
_FAINTEST_PLANE = 0.002
# Share of the light that the support's width holds. Widefield haze spreads without limit.
_LIGHT_KEPT, _HAZY_LIGHT_KEPT = 0.98, 0.85
_GAUSSIAN_REACH = 4
# The solve grid is padded by the PSF, so its faint outskirts are kept to a share of the image.
_AXIAL_SHARE, _LATERAL_SHARE = 1 / 2, 1 / 4
_COARSEST, _FINEST = 1.5, 0.25


def psf_from_optics(
    optics: Optics,
    voxel_size_um: Sequence[float],
    *,
    image_shape: Sequence[int] | None = None,
    zoom: int = 1,
) -> Psf:
    """The PSF on voxels of (z, y, x) µm, or its focal plane on pixels of (y, x) µm.

    The support follows from the optics. With `image_shape`, faint outskirts that would make the
    solve much larger than the image are left off. The image itself has voxels `zoom` times as long.
    """
    voxel = checked_voxel_size(voxel_size_um)
    optics, assumed = optics.completed()
    shape = np.full(len(voxel), np.inf) if image_shape is None else np.array(image_shape, float)
    if shape.size < len(voxel) or shape.min() < 1:
        raise ValueError(
            f"An image of shape {image_shape} does not suit a voxel size with {len(voxel)} "
            "lengths. Give one length per spatial axis."
        )
    shape = shape[-len(voxel) :]
    if optics.model == "gaussian":
        sigma_um = _sigma_um(optics, len(voxel))
        nyquist = sigma_um * FWHM_PER_SIGMA / 2
        data = _gaussian(sigma_um / voxel, shape)
    else:
        nyquist = np.array(nyquist_um(optics)[-len(voxel) :])
        table = radial_psf(optics, len(voxel))
        reach = _support(table, np.array(voxel), shape, hazy=optics.model == "widefield")
        data = _on_voxels(table, voxel, reach, nyquist[0])
    done = [f"Computed a {_describe(optics)}: {describe_fwhm(data, voxel)}."]
    if assumed:
        done.append(f"Assumed {'; '.join(assumed)}.")
    if (
        len(voxel) == 3
        and optics.depth_um
        and optics.sample_index not in (None, optics.immersion_index)
    ):
        done.append(
            "The PSF is asymmetric in z: the first plane is taken as nearest the coverslip."
        )
    return finished_psf(
        data, voxel, done, _sampling_warnings(optics, [zoom * size for size in voxel], nyquist)
    )


def nyquist_um(optics: Optics) -> tuple[float, float, float]:
    """The largest voxel (z, y, x) that records all the detail that the microscope passes."""
    optics, _ = optics.completed()
    if optics.model == "gaussian":
        raise ValueError("A Gaussian has no band limit. Choose a model of the microscope.")
    emission, excitation = optics.emission_nm or math.inf, optics.excitation_nm or math.inf
    if optics.model == "widefield":
        wavelength_nm = emission
    elif optics.model == "two-photon":
        wavelength_nm = excitation / 2
    elif (optics.pinhole_au or 0) < 0.5:
        wavelength_nm = 1 / (1 / excitation + 1 / emission)
    else:
        # An open pinhole passes next to nothing beyond the band of the excitation.
        wavelength_nm = excitation
    lens = replace(Lens.of(optics, wavelength_nm), depth_um=0)
    return lens.axial_scale_um / 2, lens.lateral_scale_um / 4, lens.lateral_scale_um / 4


def _describe(optics: Optics) -> str:
    if optics.model == "gaussian":
        return "Gaussian PSF"
    wavelengths = (name for name in ("excitation_nm", "emission_nm") if name in optics.used())
    light = "/".join(f"{getattr(optics, name):g}" for name in wavelengths)
    return f"{optics.model} PSF for NA {optics.numerical_aperture:g} at {light} nm"


def _sampling_warnings(optics: Optics, voxel: list[float], nyquist: np.ndarray) -> list[str]:
    ratio = np.divide(voxel, nyquist)
    check = "Check the voxel size" + " and the Gaussian's width" * (optics.model == "gaussian")
    sizes = f"the voxels are {by_axis(voxel, 'µm')}, and Nyquist is {by_axis(list(nyquist), 'µm')}"
    if ratio.max() > _COARSEST:
        return [
            f"The image is undersampled up to {ratio.max():.1f} times: {sizes}. Detail finer than "
            f"a voxel cannot be restored. {check} (in µm, not nm), or acquire with smaller voxels."
        ]
    if ratio.min() < _FINEST:
        return [
            f"The image is oversampled up to {1 / ratio.min():.1f} times: {sizes}. "
            f"{check} (in µm, not nm); if that is right, binning would save time and lose nothing."
        ]
    return []


def _sigma_um(optics: Optics, ndim: int) -> np.ndarray:
    widths = np.atleast_1d(np.array(optics.sigma_um or optics.fwhm_um, float))
    if 1 < widths.size < ndim:
        raise ValueError("The Gaussian has 2 widths, but the image is 3-D. Give them as (z, y, x).")
    return np.broadcast_to(widths[-ndim:], ndim) / (1 if optics.sigma_um else FWHM_PER_SIGMA)


def _gaussian(sigma: np.ndarray, image_shape: np.ndarray) -> np.ndarray:
    reach = np.minimum(np.ceil(_GAUSSIAN_REACH * sigma), image_shape - 1)
    check_size(2 * reach + 1)
    return reduce(np.multiply.outer, map(_gaussian_line, sigma, reach))


def _gaussian_line(sigma: float, reach: float) -> np.ndarray:
    """A Gaussian integrated over pixels, and narrowed so that the result has this `sigma`."""

    def integrated(width: float, reach: float) -> np.ndarray:
        return np.diff(ndtr(np.arange(-reach - 0.5, reach + 1) / width))

    if sigma < 0.35:  # Here the pixels add no variance.
        return integrated(sigma, reach)
    if sigma > 1:  # Here they add Sheppard's 1/12.
        return integrated(math.sqrt(sigma**2 - 1 / 12), reach)
    squares = np.arange(-6, 7) ** 2
    return integrated(brentq(lambda s: integrated(s, 6) @ squares - sigma**2, 0.1, 1), reach)


def _support(
    table: RadialPsf, voxel: np.ndarray, image_shape: np.ndarray, hazy: bool
) -> tuple[int, ...]:
    """How many voxels the PSF reaches from its centre along each axis."""

    def voxels(wanted_um: float, core_um: float, axes: slice, share: float) -> np.ndarray:
        affordable = np.maximum(core_um / voxel[axes], share * image_shape[axes])
        reach = np.ceil(np.minimum(wanted_um / voxel[axes], affordable) - 0.5)
        return np.minimum(reach, image_shape[axes] - 1)

    planes, axial = table.values, np.empty(0)
    if voxel.size == 3:
        distance = np.abs(table.defocus_um)
        depth_um = distance[planes.max(axis=1) >= _FAINTEST_PLANE].max()
        axial = voxels(depth_um, 2 * table.lens.axial_scale_um, slice(1), _AXIAL_SHARE)
        planes = planes[distance <= (axial[0] + 0.5) * voxel[0]]
    enclosed = np.cumsum(planes.sum(axis=0) * table.radius_um)
    kept = _HAZY_LIGHT_KEPT if hazy and voxel.size == 3 else _LIGHT_KEPT
    core_um = 3 * table.lens.lateral_scale_um
    radius_um = table.radius_um[np.searchsorted(enclosed, kept * enclosed[-1])]
    lateral = voxels(max(radius_um, core_um / 2), core_um, slice(-2, None), _LATERAL_SHARE)
    reach = np.concatenate([axial, lateral])
    check_size(2 * reach + 1)
    return tuple(map(int, reach))


def _on_voxels(
    table: RadialPsf, voxel: tuple[float, ...], reach: tuple[int, ...], nyquist_z_um: float
) -> np.ndarray:
    """Average the table over each voxel. One quadrant is computed, and mirrored."""
    planes = table.values
    if len(voxel) == 3:
        # A plane is a point sample in z, which is exact down to Nyquist. Coarser planes each stand
        # for a slab of the object.
        slab_um = math.sqrt(max(voxel[0] ** 2 - nyquist_z_um**2, 0))
        centres = np.arange(-reach[0], reach[0] + 1) * voxel[0]
        z = centres[:, None] + _offsets(slab_um, table.defocus_um, steps=1)
        planes = _averaging(z, table.defocus_um) @ planes
    y, x = (
        np.arange(count + 1)[:, None] * size + _offsets(size, table.radius_um, steps=2)
        for count, size in zip(reach[-2:], voxel[-2:], strict=True)
    )
    radius = np.hypot(y[:, None, :, None], x[None, :, None, :]).reshape(len(y) * len(x), -1)
    quadrant = (_averaging(radius, table.radius_um) @ planes.T).T.reshape(-1, len(y), len(x))
    whole = np.pad(quadrant, ((0, 0), (reach[-2], 0), (reach[-1], 0)), mode="reflect")
    return whole if len(voxel) == 3 else whole[0]


def _offsets(width: float, grid: np.ndarray, steps: int) -> np.ndarray:
    """Midpoints that divide a voxel's `width` about as finely as `steps` of the table's `grid`."""
    width = min(width, 2 * grid[-1])
    count = max(math.ceil(width / (steps * (grid[1] - grid[0]))), 1)
    return width * ((np.arange(count) + 0.5) / count - 0.5)


def _averaging(points: np.ndarray, grid: np.ndarray) -> sparse.csr_array:
    """The matrix that interpolates values on `grid` and sums them over each row of `points`."""
    position = (points - grid[0]) / (grid[1] - grid[0])
    inside = (position >= 0) & (position <= grid.size - 1)
    rows, position = np.nonzero(inside)[0], position[inside]
    left = np.minimum(position.astype(int), grid.size - 2)
    weights = np.concatenate([left + 1 - position, position - left])
    entries = (np.tile(rows, 2), np.concatenate([left, left + 1]))
    return sparse.csr_array((weights, entries), shape=(len(points), grid.size))
