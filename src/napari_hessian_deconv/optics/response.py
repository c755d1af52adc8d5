"""What each kind of microscope makes of its lenses' images of a point, in polar coordinates.

Every function takes optics that are complete (see `Optics.completed`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .diffraction import ANGLES, Lens
from .microscope import Optics

# Radii lie this many to a wavelength / NA, and further out this many to their own length.
_RADIAL_STEPS, _FAR_STEPS = 24, 80
# The reach and steps of a `RadialPsf`, in units of the lateral and axial scales of a Lens.
_RADIUS, _TABLE_RADIAL_STEPS = 22, 12
_DEFOCUS, _TABLE_AXIAL_STEPS = 10, 8
# The axial scale is the slope of the focus over this span of depth, clear of the coverslip's pull.
_SLOPE_SPAN_UM, _SHALLOWEST_UM = 6.0, 0.5


def main_lens(optics: Optics) -> Lens:
    """The lens at the wavelength that sets the PSF's size and its best focus."""
    scanned = optics.model in ("confocal", "two-photon", "sted")
    return Lens.of(optics, optics.excitation_nm if scanned else optics.emission_nm)


def depth_per_travel(lens: Lens) -> float:
    """How far the best focus moves in the sample, around the lens's depth, per µm of the stage."""
    if lens.sample_index == lens.immersion_index:
        return 1.0
    top = max(lens.depth_um - _SLOPE_SPAN_UM / 2, _SHALLOWEST_UM)
    near, far = (replace(lens, depth_um=d).best_focus_um() for d in (top, top + _SLOPE_SPAN_UM))
    paraxial = lens.sample_index / lens.immersion_index
    # Very deep, the brightest point may jump between lobes.
    return float(np.clip(_SLOPE_SPAN_UM / max(far - near, 1e-6), 0.6 * paraxial, 1.6 * paraxial))


def radii_um(lens: Lens, reach_um: float) -> np.ndarray:
    """Radii from 0 to just past `reach_um`. A shorter list is the start of a longer one."""
    step = lens.wavelength_um / lens.aperture / _RADIAL_STEPS
    if reach_um < _FAR_STEPS * step:
        return step * np.arange(int(reach_um / step) + 2)
    count = math.log(reach_um / (_FAR_STEPS * step)) / math.log(1 + 1 / _FAR_STEPS)
    far = _FAR_STEPS * (1 + 1 / _FAR_STEPS) ** np.arange(int(count) + 2)
    return step * np.concatenate([np.arange(_FAR_STEPS), far])


def response(optics: Optics, defocus_um: np.ndarray, reach_um: float, *, polar: bool) -> np.ndarray:
    """Light per µm² on axes (azimuth, defocus, radius), at ``radii_um(main_lens, reach_um)``.

    Defocus is stage travel from the best focus, away from the coverslip. Unless `polar`,
    astigmatism and coma are left out, and there is one azimuth. For STED it is the confocal spot,
    before depletion.
    """
    lens = main_lens(optics)
    focus, radius = lens.best_focus_um() + defocus_um, radii_um(lens, reach_um)

    def image(of: Lens, radius: np.ndarray) -> np.ndarray:
        return of.polar_intensity(focus, radius) if polar else of.intensity(focus, radius)[None]

    values = image(lens, radius)
    if optics.model == "widefield":
        return values
    if optics.model == "light-sheet":
        assert optics.sheet_um
        sheet = 0.5 ** np.minimum((2 * defocus_um / optics.sheet_um) ** 2, 40)
        return values * sheet.astype(np.float32)[:, None]
    if optics.model == "two-photon":
        return values**2 * (lens.wavelength_um / lens.aperture) ** 2 / np.pi
    # A point scanner images with its laser and gathers the emission through the pinhole. A disk
    # images the emission on a camera, wherever a pinhole, and so a laser's focus, passes by.
    assert optics.emission_nm and optics.pinhole_au is not None
    disk = optics.model == "spinning-disk"
    other = Lens.of(optics, optics.excitation_nm if disk else optics.emission_nm)
    pinhole_um = max(
        optics.pinhole_au * 0.61e-3 * optics.emission_nm / lens.aperture, radius[1] / 4
    )
    wider = radii_um(lens, radius[-1] + pinhole_um)
    passed = _within_disc(image(other, wider), wider, pinhole_um, len(radius))
    if disk:
        assert optics.pinhole_spacing_um
        wider = radii_um(lens, radius[-1] + 2 * optics.pinhole_spacing_um)
        light = other.intensity(focus, wider)[None]
        passed += _crosstalk(light, other.light(), wider, pinhole_um, optics.pinhole_spacing_um)[
            ..., : len(radius)
        ]
    return values * passed


def _crosstalk(
    values: np.ndarray, light: float, radius: np.ndarray, pinhole: float, spacing: float
) -> np.ndarray:
    """The light in all other pinholes of a hexagonal lattice, averaged as the disk turns.

    The nearest six sweep a ring. The rest let an even share through, outside these seven cells.
    """
    cell = math.sqrt(3) / 2 * spacing**2
    half_width = max(pinhole, spacing / _FAR_STEPS)
    inner, outer, cells = (
        _within_disc(values, radius, disc, len(radius))
        for disc in (spacing - half_width, spacing + half_width, math.sqrt(7 * cell / np.pi))
    )
    ring = 6 * (outer - inner) / (4 * np.pi * spacing * half_width)
    return np.pi * pinhole**2 * np.maximum(ring + (light - cells) / cell, 0)


def _within_disc(values: np.ndarray, radius: np.ndarray, disc: float, count: int) -> np.ndarray:
    """The light in a disc of radius `disc` about each point at the first `count` radii."""
    matrices = _disc_matrices(radius.tobytes(), disc, count, len(values) // 2 + 1)
    if len(values) == 1:
        return values @ matrices
    # A round disc keeps the azimuthal orders apart.
    orders = np.fft.rfft(values, axis=0)
    real, imaginary = (np.ascontiguousarray(part) @ matrices for part in (orders.real, orders.imag))
    return np.maximum(np.fft.irfft(real + 1j * imaginary, ANGLES, axis=0), 0)


@lru_cache(maxsize=12)
def _disc_matrices(radii: bytes, disc: float, count: int, orders: int) -> np.ndarray:
    """The area that each ring (rows) shares with the disc at each radius, for each order."""
    radius = np.frombuffer(radii)
    centre = np.maximum(radius[:count], 1e-6 * radius[1])
    edge = (radius + np.diff(radius, append=2 * radius[-1] - radius[-2]) / 2)[:, None]

    def half_angle(own: np.ndarray | float, other: np.ndarray | float) -> np.ndarray:
        """How much of one circle lies inside the other."""
        return np.arccos(np.clip((centre**2 + own**2 - other**2) / (2 * centre * own), -1, 1))

    def segment(own: np.ndarray | float, other: np.ndarray | float) -> np.ndarray:
        """Area of the part of one circle that lies beyond its common chord with the other."""
        angle = half_angle(own, other)
        return own**2 * (angle - np.sin(2 * angle) / 2)

    area = np.diff(segment(edge, disc) + segment(disc, edge), axis=0, prepend=0)
    arc = half_angle(np.maximum(radius, 1e-6 * radius[1])[:, None], disc)
    area = np.where(area > 1e-9 * disc**2, area, 0)
    return (area * np.sinc(np.arange(orders)[:, None, None] * arc / np.pi)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class RadialPsf:
    """A PSF with rotational symmetry."""

    values: np.ndarray
    """One row per defocus and one column per radius."""
    defocus_um: np.ndarray
    """Evenly spaced and symmetric about the best focus; it grows away from the coverslip."""
    radius_um: np.ndarray
    """Evenly spaced, from 0."""
    lens: Lens
    """The lens at the wavelength that sets the PSF's size."""


def radial_psf(optics: Optics, ndim: int) -> RadialPsf:
    """Tabulate a PSF, less astigmatism and coma; in 2-D, only its plane of best focus."""
    lens = main_lens(optics)
    planes = _DEFOCUS * _TABLE_AXIAL_STEPS if ndim == 3 else 0
    defocus = np.arange(-planes, planes + 1) * lens.axial_scale_um / _TABLE_AXIAL_STEPS
    radius = np.arange(_RADIUS * _TABLE_RADIAL_STEPS) * lens.lateral_scale_um / _TABLE_RADIAL_STEPS
    rows, own = response(optics, defocus, radius[-1], polar=False)[0], radii_um(lens, radius[-1])
    values = np.array([np.interp(radius, own, row) for row in rows])
    return RadialPsf(values / values.max(), defocus, radius, lens)
