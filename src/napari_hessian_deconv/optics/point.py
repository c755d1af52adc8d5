"""The image of a point on an image's voxels, out to any distance, and how small they must be."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, sparse

from . import _sted
from .diffraction import Lens
from .microscope import MAX_DEPTH_UM, Optics
from .response import depth_per_travel, main_lens, radii_um, response

# Lengths in wavelengths / NA. Astigmatism and coma move a ray by about one, so they are faded out
# between the first two radii. Beyond the third, light is left out: it is spread too thin to count.
_ABERRATED, _ROUND, _FURTHEST = 14, 20, 600
# A pixel is sampled this many times to a wavelength / NA, or to its distance from the axis.
_PIXEL_STEPS, _FAR_PIXEL_STEPS = 20, 80
# A thick plane is sampled this many times to Nyquist's step, or to its distance from the focus.
_SLAB_STEPS, _FAR_SLAB_STEPS = 3, 6
# In sigmas; beyond, a Gaussian has next to no light.
_BLUR_REACH = 4
# A wider pinhole passes next to nothing beyond the band of one wavelength.
_OPEN_PINHOLE_AU = 0.5


def nyquist_um(optics: Optics) -> tuple[float, float, float]:
    """The largest voxel (z, y, x) that records all the detail that the microscope passes."""
    optics, _ = optics.completed()
    if optics.model == "gaussian":
        raise ValueError("A Gaussian has no band limit. Choose a model of the microscope.")
    emission, excitation = optics.emission_nm or math.inf, optics.excitation_nm or math.inf
    if optics.model in ("widefield", "light-sheet"):
        wavelength_nm = emission
    elif optics.model == "two-photon":
        wavelength_nm = excitation / 2
    elif (optics.pinhole_au or 0) < _OPEN_PINHOLE_AU:
        wavelength_nm = 1 / (1 / excitation + 1 / emission)
    else:
        wavelength_nm = emission if optics.model == "spinning-disk" else excitation
    lens = replace(Lens.of(optics, wavelength_nm), depth_um=0)
    axial = lens.axial_scale_um
    if optics.model == "light-sheet" and optics.sheet_um:
        axial = 1 / (1 / axial + 1 / optics.sheet_um)  # The bands of a product add up.
    lateral = lens.lateral_scale_um / 2
    if (
        optics.model == "sted"
    ):  # It has no band limit, so its width stands in, as a Gaussian's does.
        widths = _sted.widths_um(optics, *_sted.depletion(optics))
        axial, lateral = min(axial, widths[0]), min(lateral, widths[1])
    return axial / 2, lateral / 2, lateral / 2


def axial_scale(optics: Optics) -> float:
    """True depth per unit of stage travel, around the optics' depth: 1 with no index mismatch."""
    return depth_per_travel(main_lens(optics.completed()[0])) if optics.mismatched else 1.0


def point_image(
    optics: Optics,
    voxel_size_um: Sequence[float],
    reach: Sequence[int] | np.ndarray,
    *,
    depth_um: float | None = None,
    binning: int = 1,
) -> np.ndarray:
    """The light that a point at `depth_um` (by default the optics' own) puts in each voxel.

    The array has the shape ``2 * reach + 1``, as (z, y, x) or, for the plane of best focus alone,
    (y, x). Its middle is the point's best focus, and z is the stage's travel in the stack's
    direction. With `binning`, pixels are that many times as wide.

    The scale is the same for every depth, reach and binning: an endless widefield plane holds 1.
    A point within a wavelength of the coverslip gives more, if the NA exceeds the sample's index.
    """
    optics, _ = optics.completed()
    if optics.model == "gaussian":
        raise ValueError("A Gaussian is no image of a point. Choose a model of the microscope.")
    if depth_um is not None:
        # The far planes of a stack at the greatest depth share that depth's PSF.
        optics = replace(optics, depth_um=min(depth_um, MAX_DEPTH_UM))
    if optics.blur_xy_um or optics.blur_z_um:
        return _blurred(optics, voxel_size_um, reach, binning)
    lens = main_lens(optics)
    unit = lens.wavelength_um / lens.aperture
    pixel = (binning * float(voxel_size_um[-2]), binning * float(voxel_size_um[-1]))
    lateral = (int(reach[-2]), int(reach[-1]))
    defocus, slabs = np.zeros(1), np.ones((1, 1), np.float32)
    if len(reach) == 3:
        defocus, slabs = _slabs(float(voxel_size_um[0]), int(reach[0]), nyquist_um(optics)[0])
    corner_um = min(math.hypot(*np.add(lateral, 0.5) * pixel), _FURTHEST * unit)

    def on_pixels(reach_um: float, polar: bool) -> np.ndarray:
        radius = radii_um(lens, reach_um)
        table, scale = response(optics, defocus, reach_um, polar=polar), unit
        if optics.model == "sted":
            table, radius = _sted.depleted(optics, table, defocus, radius)
            scale = unit / _sted.FINER
        table = slabs @ table
        if not lens.is_round:
            near = np.interp(radius, (_ABERRATED * unit, _ROUND * unit), (1, 0)).astype(np.float32)
            table *= near if polar else 1 - near
        return _on_pixels(table, radius, pixel, lateral, scale)

    if lens.is_round:
        image = on_pixels(corner_um, polar=False)
    else:
        image = on_pixels(min(corner_um, _ROUND * unit), polar=True)
        if corner_um > _ABERRATED * unit:
            image += on_pixels(corner_um, polar=False)
    if len(reach) == 2:
        return image[0]
    return np.ascontiguousarray(image[::-1] if optics.direction == "towards" else image)


def _blurred(
    optics: Optics, voxel_um: Sequence[float], reach: Sequence[int] | np.ndarray, binning: int
) -> np.ndarray:
    """With the optics' extra blur. It is applied to the spectrum, which suits one under a voxel."""
    sigma_um = np.array([optics.blur_z_um, optics.blur_xy_um, optics.blur_xy_um], float)
    sigma = (sigma_um / (1, binning, binning))[-len(reach) :] / voxel_um[-len(reach) :]
    rim = np.ceil(_BLUR_REACH * sigma).astype(int) + 1
    sharp = replace(optics, blur_xy_um=0, blur_z_um=0)
    image = point_image(sharp, voxel_um, reach + rim, binning=binning)
    image = fft.irfftn(
        ndimage.fourier_gaussian(fft.rfftn(image), sigma, image.shape[-1]), image.shape
    )
    return np.maximum(image[tuple(map(slice, rim, -rim))], 0).astype(np.float32)


@lru_cache(maxsize=8)
def _slabs(step_um: float, reach: int, nyquist_z_um: float) -> tuple[np.ndarray, np.ndarray]:
    """Values of defocus, and the matrix that averages them into planes.

    A plane is a point sample in z, which is exact down to Nyquist. Coarser planes each stand for
    a slab of the object.
    """
    thickness = math.sqrt(max(step_um**2 - nyquist_z_um**2, 0))
    centres = np.arange(-reach, reach + 1) * step_um
    spacing = np.maximum(
        nyquist_z_um / _SLAB_STEPS, (np.abs(centres) - thickness / 2) / _FAR_SLAB_STEPS
    )
    counts = np.maximum(np.ceil(thickness / spacing), 1).astype(int)
    defocus = [z + thickness * _midpoints(count) for z, count in zip(centres, counts, strict=True)]
    return np.concatenate(defocus), np.repeat(np.diag(1 / counts), counts, 1).astype(np.float32)


def _on_pixels(
    table: np.ndarray,
    radius: np.ndarray,
    pixel: tuple[float, float],
    reach: tuple[int, int],
    unit: float,
) -> np.ndarray:
    """Sum a table over each pixel. Of a round one, a quadrant is computed, and mirrored."""
    angles, planes, _ = table.shape
    matrix = _pixel_matrix(radius.tobytes(), angles, pixel, reach, unit)
    image = (matrix @ table.transpose(0, 2, 1).reshape(-1, planes)).T
    if angles > 1:
        return image.reshape(planes, 2 * reach[0] + 1, -1)
    quadrant = image.reshape(planes, reach[0] + 1, -1)
    return np.pad(quadrant, ((0, 0), (reach[0], 0), (reach[1], 0)), mode="reflect")


@lru_cache(maxsize=8)
def _pixel_matrix(
    radii: bytes, angles: int, pixel: tuple[float, float], reach: tuple[int, int], unit: float
) -> sparse.csr_array:
    """A row per pixel, which interpolates a table over (azimuth, radius) and integrates it."""
    radius = np.frombuffer(radii)
    lines = (
        np.arange(-n if angles > 1 else 0, n + 1) * d for n, d in zip(reach, pixel, strict=True)
    )
    y, x = (values.ravel() for values in np.meshgrid(*lines, indexing="ij"))
    gap_y, gap_x = np.abs(y) - pixel[0] / 2, np.abs(x) - pixel[1] / 2
    nearest = np.hypot(np.maximum(gap_y, 0), np.maximum(gap_x, 0))
    spacing = np.maximum(unit / _PIXEL_STEPS, nearest / _FAR_PIXEL_STEPS)
    counts = np.where(nearest < radius[-1], np.ceil(max(pixel) / spacing), 0).astype(int)
    rows, columns, weights = [], [], []
    for count in np.unique(counts[counts > 0]):
        chosen = np.flatnonzero(counts == count)
        dy, dx = (size * _midpoints(math.ceil(count * size / max(pixel))) for size in pixel)
        py, px = np.broadcast_arrays(
            y[chosen, None, None] + dy[:, None], x[chosen, None, None] + dx
        )
        # Interpolating in the square of the radius is exact at the summit.
        square = (py**2 + px**2).ravel()
        ring, outward = np.divmod(np.interp(square, radius**2, np.arange(len(radius))), 1)
        area = np.where(square < radius[-1] ** 2, pixel[0] * pixel[1] / (dy.size * dx.size), 0)
        spokes = [(np.zeros(1), area)]
        if angles > 1:
            spoke, onward = np.divmod(np.arctan2(py, px).ravel() * angles / (2 * np.pi), 1)
            spokes = [(spoke % angles, area * (1 - onward)), ((spoke + 1) % angles, area * onward)]
        for spoke, share in spokes:
            for index, part in (
                (ring, 1 - outward),
                (np.minimum(ring + 1, len(radius) - 1), outward),
            ):
                rows.append(np.repeat(chosen, dy.size * dx.size))
                columns.append((spoke * len(radius) + index).astype(int))
                weights.append((share * part).astype(np.float32))
    entries = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(weights), entries), (y.size, angles * len(radius)))


def _midpoints(count: int) -> np.ndarray:
    """Of `count` equal parts of a length of 1 about 0."""
    return (np.arange(count) + 0.5) / count - 0.5
