"""The image of a point through one lens, by vectorial diffraction, in polar coordinates.

The integrals are those of Richards and Wolf (Proc. R. Soc. A 253, 358, 1959), with the Fresnel
terms of Török and Varga (Appl. Opt. 36, 2305, 1997) and the phase of Gibson and Lanni (JOSA A 9,
154, 1992) for a coverslip as designed. By reciprocity, the image of an emitter with no preferred
orientation is the intensity at the focus of an unpolarised beam, so one formula serves both.
Every function takes optics that are complete (see `Optics.completed`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import j0, j1, jv

from .._core.arrays import on_host
from .._core.devices import here
from .._released import moved_to
from .media import COVERSLIP_INDEX
from .microscope import ABERRATIONS, Optics

ANGLES = 48
"""Azimuths of a table without rotational symmetry; seven or more to a turn of its pattern."""

# A sum over N rings of the pupil repeats itself N wavelengths / NA from the axis. Rays are faded
# out halfway there, so a table needs this many rings for each such length, and some to spare.
_RINGS_PER_LENGTH, _SPARE_RINGS = 2.6, 72
# The phase step between two rings, in radians, at which a ray is faded to 1/e.
_FASTEST_TURN = 3.6
# Azimuthal orders of the pupil with less of its power than this are left out.
_FAINTEST_ORDER = 3e-5
# The search for the best focus: steps to an axial scale, its longest reach in them, and its rings.
_FOCUS_STEPS, _LONGEST_FOCUS_SEARCH, _FOCUS_RINGS = 8, 60, 256


@dataclass(frozen=True)
class Lens:
    """An objective that looks into a sample, at one wavelength."""

    wavelength_um: float
    aperture: float
    immersion_index: float
    sample_index: float
    depth_um: float
    aberrations: tuple[float, ...] = (0.0,) * len(ABERRATIONS)
    """In the order of `ABERRATIONS`, in radians rms at this wavelength."""
    coverslip_index: float = COVERSLIP_INDEX

    @classmethod
    def of(cls, optics: Optics, wavelength_nm: float | None) -> Lens:
        """The lens of complete `optics`, at one of their wavelengths."""
        assert wavelength_nm and optics.numerical_aperture
        assert optics.immersion_index and optics.sample_index and optics.depth_um is not None
        stated_nm = optics.excitation_nm if optics.model == "two-photon" else optics.emission_nm
        scale = (stated_nm or wavelength_nm) / wavelength_nm
        # A light sheet's objective dips, and the highest apertures need glass as dense as the oil.
        glass = 0 if optics.model == "light-sheet" else COVERSLIP_INDEX
        return cls(
            wavelength_nm / 1000,
            optics.numerical_aperture,
            optics.immersion_index,
            optics.sample_index,
            optics.depth_um,
            tuple(scale * (getattr(optics, name) or 0) for name in ABERRATIONS),
            max(glass, optics.immersion_index),
        )

    @property
    def filled_aperture(self) -> float:
        """Beyond the sample's index, light reaches the objective only from the coverslip itself."""
        deep = self.depth_um > self.wavelength_um
        return min(self.aperture, self.sample_index) if deep else self.aperture

    @property
    def lateral_scale_um(self) -> float:
        """Wavelength over aperture: about twice the lateral FWHM."""
        return self.wavelength_um / self.filled_aperture

    @property
    def axial_scale_um(self) -> float:
        """Distance from the focus to the first dark point on the axis: about the axial FWHM."""
        index = self.immersion_index
        return self.wavelength_um / (index - math.sqrt(index**2 - self.filled_aperture**2))

    @property
    def is_round(self) -> bool:
        """Whether the image has rotational symmetry: no astigmatism and no coma."""
        return not any(self.aberrations[1:])

    def intensity(self, focus_um: np.ndarray, radius_um: np.ndarray) -> np.ndarray:
        """Light per µm², with a row per nominal depth of focus and a column per radius.

        Astigmatism and coma are left out. Each plane holds `light` in all.
        """
        return self._round_intensity(focus_um, radius_um, self._ring_count(radius_um))

    def polar_intensity(self, focus_um: np.ndarray, radius_um: np.ndarray) -> np.ndarray:
        """As `intensity`, with all aberrations, on axes (azimuth, focus, radius).

        The pupil is expanded in azimuthal orders, each of which has its own Hankel transform.
        """
        rings = self._ring_count(radius_um)
        waves, parts = self._waves(focus_um, rings), self._polarisations(rings)
        orders, harmonics = self._harmonics(rings)
        bessel = self._bessel(radius_um, rings, int(orders.max()) + 2)
        azimuth = 2 * np.pi * np.arange(ANGLES) / ANGLES
        total = here(np.zeros((ANGLES, len(focus_um) * len(radius_um)), np.float32))
        # The two circular polarisations share their first part, and turn the others opposite ways.
        for twist in range(-2, 3):
            order = orders + twist
            weights = harmonics * parts[abs(twist)] * (math.sqrt(0.5) if twist else 1)
            rows = weights.astype(np.complex64)[:, None] * waves
            both = here(np.concatenate([rows.real, rows.imag], axis=1)) @ here(
                bessel[np.abs(order)]
            )
            turns = 1j ** np.abs(order) * np.exp(1j * np.outer(azimuth, order))
            stacked = both.reshape(2 * len(order), -1)
            for real, imaginary in ((turns.real, -turns.imag), (turns.imag, turns.real)):
                mixing = np.stack([real, imaginary], axis=2).reshape(ANGLES, -1)
                field = here(mixing.astype(np.float32)) @ stacked
                field *= field
                total += field
        return on_host(total).reshape(ANGLES, len(focus_um), len(radius_um))

    def doughnut(
        self, focus_um: np.ndarray, radius_um: np.ndarray, *, axial: bool = False
    ) -> np.ndarray:
        """As `intensity`, of a circularly polarised beam that a phase plate leaves dark in focus.

        A vortex raises each Bessel function's order by one, which gives a ring. The `axial` plate
        turns over the pupil's middle, as much of it as cancels the rest, and gives two lobes.
        """
        rings = self._ring_count(radius_um)
        parts, lowest = self._polarisations(rings), 0 if axial else 1
        if axial:
            field = np.abs(parts[0]) * (self._rings(rings)[0] < self.filled_aperture)
            beyond_half = (np.cumsum(field) - field.sum() / 2) / np.maximum(field, 1e-30)
            parts = parts * (2 * np.clip(beyond_half, 0, 1) - 1)
        rows = parts.astype(np.complex64)[:, None] * self._waves(focus_um, rings)
        bessel = self._bessel(radius_um, rings, 3)[lowest : lowest + 3]
        return (np.square(rows.real @ bessel) + np.square(rows.imag @ bessel)).sum(axis=0)

    def light(self) -> float:
        """What a whole plane holds: 1, and more within a wavelength of a denser coverslip."""
        decay = np.exp(-self._in_sample(self._rings(_FOCUS_RINGS)[0]).imag)
        return self._power(self._polarisations(_FOCUS_RINGS) * decay, _FOCUS_RINGS)

    def best_focus_um(self) -> float:
        """The nominal depth of focus at which the point is brightest."""
        outer_sine = 0.9 * min(self.aperture, self.sample_index)
        paraxial, marginal = (
            self.depth_um
            * math.sqrt((self.immersion_index**2 - sine**2) / (self.sample_index**2 - sine**2))
            for sine in (0, outer_sine)
        )
        if self.sample_index == self.immersion_index and not self.aberrations[0]:
            return paraxial
        scale = self.axial_scale_um
        reach = min(abs(marginal - paraxial) / scale, _LONGEST_FOCUS_SEARCH)
        step = math.copysign(scale, marginal - paraxial) / _FOCUS_STEPS
        candidates = paraxial + step * np.arange(-_FOCUS_STEPS, (reach + 1) * _FOCUS_STEPS)
        on_axis = self._round_intensity(candidates, np.zeros(1), _FOCUS_RINGS)[:, 0]
        best = 1 + int(on_axis[1:-1].argmax())
        before, top, after = map(float, on_axis[best - 1 : best + 2])
        # A parabola through the summit makes the focus change smoothly with depth.
        between = 0.5 * (after - before) / max(2 * top - before - after, 1e-30)
        return float(candidates[best] + step * np.clip(between, -1, 1))

    def _round_intensity(self, focus_um: np.ndarray, radius_um: np.ndarray, rings: int) -> Any:
        rows = self._polarisations(rings).astype(np.complex64)[:, None] * self._waves(
            focus_um, rings
        )
        bessel = here(self._bessel(radius_um, rings, 2))
        parts = (here(np.ascontiguousarray(part)) @ bessel for part in (rows.real, rows.imag))
        return on_host(sum((part * part).sum(0) for part in parts))

    def _ring_count(self, radius_um: np.ndarray) -> int:
        lengths = float(np.max(radius_um)) * self.aperture / self.wavelength_um
        return math.ceil(_RINGS_PER_LENGTH * lengths) + _SPARE_RINGS

    def _rings(self, rings: int) -> tuple[np.ndarray, np.ndarray]:
        return _rings(self.aperture, self.sample_index, rings)

    def _in_sample(self, sine: np.ndarray) -> np.ndarray:
        """The phase gained in the sample. It is imaginary where the wave decays with depth."""
        wavenumber = 2 * np.pi / self.wavelength_um
        return wavenumber * self.depth_um * np.sqrt(self.sample_index**2 - sine**2 + 0j)

    def _waves(self, focus_um: np.ndarray, rings: int) -> np.ndarray:
        """The phase factor of each ring (columns) at each focus (rows)."""
        sine = self._rings(rings)[0]
        in_sample = self._in_sample(sine)
        in_immersion = 2 * np.pi / self.wavelength_um * np.sqrt(self.immersion_index**2 - sine**2)
        square = (sine / self.aperture) ** 2
        spherical = self.aberrations[0] * math.sqrt(5) * (6 * square**2 - 6 * square + 1)
        phase = in_sample.real + spherical - np.outer(focus_um, in_immersion)
        phase = (phase - phase[:, :1]).astype(np.float32)
        # Rings whose phase turns too fast to be sampled send their light far outside the table.
        turn = np.minimum(np.abs(np.gradient(phase, axis=1)) / _FASTEST_TURN, 2)
        for _ in range(3):
            turn *= turn
        fading = turn + in_sample.imag.astype(np.float32)
        # Zero is far quicker to multiply than a number too small for single precision.
        amplitude = np.where(fading < 12, np.exp(-np.minimum(fading, 12)), 0)
        return amplitude * np.cos(phase) + 1j * (amplitude * np.sin(phase))

    def _polarisations(self, rings: int) -> np.ndarray:
        """The weight of each ring in Richards and Wolf's three integrals, a row for each."""
        sine, width = self._rings(rings)
        indices = self.immersion_index, self.coverslip_index, self.sample_index
        cosines = [np.sqrt(1 - (sine / index) ** 2 + 0j) for index in indices]
        s: Any = 1
        p: Any = 1
        for n1, n2, cos1, cos2 in zip(indices, indices[1:], cosines, cosines[1:], strict=False):
            s = s * 2 * n1 * cos1 / (n1 * cos1 + n2 * cos2)
            p = p * 2 * n1 * cos1 / (n2 * cos1 + n1 * cos2)
        along_z = math.sqrt(2) * p * sine / self.sample_index
        parts = np.array([s + p * cosines[2], along_z, s - p * cosines[2]])
        # An aplanatic lens gives sqrt(cos) sin dθ, which is sine d(sine) / sqrt(cos).
        parts *= sine * width / np.sqrt(cosines[0])
        return parts / math.sqrt(self._power(np.where(sine < self.sample_index, parts, 0), rings))

    def _power(self, parts: np.ndarray, rings: int) -> float:
        """The light in a plane, by Parseval's theorem for the Hankel transform."""
        sine, width = self._rings(rings)
        return float(self.wavelength_um**2 / (2 * np.pi) * np.sum(abs(parts) ** 2 / (sine * width)))

    def _harmonics(self, rings: int) -> tuple[np.ndarray, np.ndarray]:
        """The azimuthal orders of astigmatism's and coma's phase factor, and each on the rings."""
        rho = self._rings(rings)[0] / self.aperture
        azimuth = 2 * np.pi * np.arange(2 * ANGLES)[:, None] / (2 * ANGLES)
        _, straight, oblique, along_x, along_y = self.aberrations
        astigmatism = straight * np.cos(2 * azimuth) + oblique * np.sin(2 * azimuth)
        coma = along_x * np.cos(azimuth) + along_y * np.sin(azimuth)
        phase = math.sqrt(6) * rho**2 * astigmatism - math.sqrt(8) * (3 * rho**3 - 2 * rho) * coma
        harmonics = np.fft.fft(np.exp(1j * phase), axis=0, norm="forward")
        orders = np.rint(np.fft.fftfreq(2 * ANGLES) * 2 * ANGLES).astype(int)
        power = np.square(np.abs(harmonics)) @ rho / rho.sum()
        kept = np.abs(orders) <= np.abs(orders[power > _FAINTEST_ORDER]).max()
        return orders[kept], harmonics[kept]

    def _bessel(self, radius_um: np.ndarray, rings: int, highest: int) -> np.ndarray:
        turns = np.asarray(radius_um, float) * (2 * np.pi / self.wavelength_um)
        # Few sizes of table serve all strengths of aberration.
        orders = 3 if highest == 2 else 8 * (highest // 8 + 1)
        return _bessel_table(turns.tobytes(), self._rings(rings)[0].tobytes(), orders)


@lru_cache(maxsize=32)
def _rings(aperture: float, index: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The middles and widths of the pupil's rings, none wider than `aperture` / `count`.

    They are given as index times sine, which is the same in every medium. Even steps of the angle
    in the sample crowd them about the critical angle, where phase and amplitude have a cusp.
    """
    widest = math.asin(min(aperture / index, 1))
    inner = math.ceil(count * index * widest / aperture)
    angle = widest * (np.arange(inner) + 0.5) / inner
    beyond = max(aperture - index, 0)
    outer = math.ceil(2 * count * beyond / aperture + (_SPARE_RINGS / 8 if beyond else 0))
    root = (np.arange(outer) + 0.5) / max(outer, 1)
    sine = np.concatenate([index * np.sin(angle), index + beyond * root**2])
    width = [index * np.cos(angle) * widest / inner, 2 * beyond * root / max(outer, 1)]
    return sine, np.concatenate(width)


@lru_cache(maxsize=12)
def _bessel_table(turns: bytes, sines: bytes, orders: int) -> np.ndarray:
    """Bessel functions on axes (order, ring, radius). Depth and aberrations do not change them."""
    x = np.outer(np.frombuffer(sines), np.frombuffer(turns))
    table = [j0(x), j1(x)]
    for order in range(2, orders):
        following = 2 * (order - 1) * table[-1] / np.maximum(x, 1e-3) - table[-2]
        # The recurrence is quick, but unstable where the argument is below the order.
        unstable = x < order - 1
        following[unstable] = jv(order, x[unstable])
        table.append(following)
    values = np.array(table)
    return np.where(np.abs(values) < 1e-9, 0, values).astype(np.float32)


__getattr__ = moved_to(__name__, RadialPsf="optics.response", radial_psf="optics.response")
