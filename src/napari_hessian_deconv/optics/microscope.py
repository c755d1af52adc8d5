"""The optics of a microscope, declared once for the settings file, the command and the widget."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from .._spec.values import check_word, described, store
from .media import IMMERSIONS, index_of

MODELS = ("widefield", "confocal", "two-photon", "gaussian", "light-sheet", "spinning-disk", "sted")
SCANS = ("+x", "-x", "+y", "-y")
STAGE = ("sheet_angle_deg", "scan")
"""The geometry of a stage scan. It is the image's, so it also goes with a measured PSF."""
DIRECTIONS = ("away", "towards")
"""Which way a stack runs: with "away", its first plane is nearest the coverslip."""
ABERRATIONS = (
    "spherical_rad",
    "astigmatism_rad",
    "oblique_astigmatism_rad",
    "coma_x_rad",
    "coma_y_rad",
)
"""Zernike terms of the pupil, in radians rms at the emission (two-photon: laser) wavelength."""
BLURS = ("blur_xy_um", "blur_z_um")
"""A Gaussian blur on top of diffraction, as a fit to beads finds it."""
WIDTHS = ("fwhm_um", "sigma_um")
"""The two ways to give a Gaussian's width. Each takes one value, or one per axis."""

# The highest aperture that is commonly built for each medium, and the medium's refractive index.
_USUAL_IMMERSIONS = (
    (0.96, "air", IMMERSIONS["air"]),
    (1.24, "water", IMMERSIONS["water"]),
    (1.5, "oil", IMMERSIONS["oil"]),
    (2, "oil", 1.78),
)
# Excitation over emission wavelength for a typical dye: GFP has 488 or 920 nm over 520 nm.
_ONE_PHOTON_RATIO = 0.94
_TWO_PHOTON_RATIO = 1.77
# The commonest disks have pinholes of 50 µm, 250 µm apart.
_SPACING_IN_PINHOLES = 5
# A sheet is usually about twice as thick as the objective's depth of focus, and seldom over 6 µm.
_SHEET_IN_FOCAL_DEPTHS, _THICKEST_USUAL_SHEET_UM = 2, 6.0

# The usual depletion lasers, each with the longest emission that it serves, in nm.
_DEPLETION_LASERS = ((545, 592), (590, 660), (760, 775))
# It narrows the spot about three times, as everyday STED does.
USUAL_SATURATION = 10

MAX_DEPTH_UM = 5000
MOST_SATURATION = 1000
# Field: its name in messages, lowest and highest plausible value, unit.
_RANGES = {
    "numerical_aperture": ("The numerical aperture", 0.01, 1.75, ""),
    "emission_nm": ("The emission wavelength", 150, 3000, " nm"),
    "excitation_nm": ("The excitation wavelength", 150, 3000, " nm"),
    "immersion_index": ("The immersion's refractive index", 1, 2, ""),
    "sample_index": ("The sample's refractive index", 1, 2, ""),
    "depth_um": ("The depth", 0, MAX_DEPTH_UM, " µm"),
    "pinhole_au": ("The pinhole's diameter", 0, 50, " Airy units"),
    "sheet_um": ("The light sheet's thickness", 0.1, 100, " µm"),
    "pinhole_spacing_um": ("The pinholes' spacing in the sample", 0.2, 100, " µm"),
    "spherical_rad": ("The spherical aberration", -3, 3, " radians rms"),
    "astigmatism_rad": ("The astigmatism", -3, 3, " radians rms"),
    "oblique_astigmatism_rad": ("The oblique astigmatism", -3, 3, " radians rms"),
    "coma_x_rad": ("The coma along x", -3, 3, " radians rms"),
    "coma_y_rad": ("The coma along y", -3, 3, " radians rms"),
    "thickness_um": ("The sample's thickness", 0, 200, " µm"),
    "blur_xy_um": ("The extra blur across the axis", 0, 10, " µm"),
    "blur_z_um": ("The extra blur along the axis", 0, 50, " µm"),
    "sheet_angle_deg": ("The angle between the sheet and the stage's motion", 5, 90, " degrees"),
    "depletion_nm": ("The depletion wavelength", 150, 3000, " nm"),
    "saturation_factor": ("The saturation factor", 0, MOST_SATURATION, ""),
    "z_doughnut_share": ("The z doughnut's share of the depletion", 0, 1, ""),
}
_AT_THE_DISK = "A length in µm at the pinhole must first be divided by the magnification"
_TOO_HIGH = {
    "pinhole_au": f" {_AT_THE_DISK}, and by 1.22 × wavelength / NA.",
    "pinhole_spacing_um": f" {_AT_THE_DISK}.",
    "sheet_angle_deg": " For an obtuse angle, give its supplement and the opposite scan.",
    "z_doughnut_share": " Divide a percentage by 100.",
}
_LENS = (
    *("numerical_aperture", "immersion_index", "sample_index", "depth_um", "direction"),
    *ABERRATIONS,
    *BLURS,
)
_CONFOCAL = (*_LENS, "emission_nm", "excitation_nm", "pinhole_au")
_USED = {
    "widefield": (*_LENS, "emission_nm", "thickness_um"),
    "confocal": _CONFOCAL,
    "two-photon": (*_LENS, "excitation_nm"),
    "gaussian": WIDTHS,
    "light-sheet": (*_LENS, "emission_nm", "sheet_um", *STAGE),
    "spinning-disk": (*_CONFOCAL, "pinhole_spacing_um"),
    # The doughnuts are round, so the model has no astigmatism or coma.
    "sted": (
        *(name for name in _CONFOCAL if name not in ABERRATIONS[1:]),
        *("depletion_nm", "saturation_factor", "z_doughnut_share", "fwhm_um"),
    ),
}


@dataclass(frozen=True)
class Optics:
    """What is known of the microscope for one channel; None stands for unknown."""

    model: str = described("widefield", "The kind of microscope.", MODELS)
    numerical_aperture: float | None = described(None, "The objective's numerical aperture (NA).")
    emission_nm: float | None = described(None, "Wavelength of the detected light, in nm.")
    excitation_nm: float | None = described(None, "Wavelength of the laser, in nm.")
    immersion_index: float | None = described(
        None, "Refractive index of the immersion: air 1, water 1.333, glycerol 1.47, oil 1.515."
    )
    sample_index: float | None = described(
        None,
        "Refractive index of the mounting medium, or its name, such as water, glycerol, "
        "Vectashield or ProLong-Gold; by default that of the immersion.",
    )
    depth_um: float | None = described(
        None, "From the coverslip to what is in focus in the stack's middle plane, in µm."
    )
    pinhole_au: float | None = described(None, "Diameter of the confocal pinhole, in Airy units.")
    fwhm_um: float | tuple[float, ...] | None = described(
        None,
        "The full width at half maximum of a Gaussian or a STED PSF, in µm: one value, or one per "
        "axis (z, y, x).",
    )
    sigma_um: float | tuple[float, ...] | None = described(
        None, "The Gaussian's standard deviation, in µm: one value, or one per axis (z, y, x)."
    )
    direction: str | None = described(
        None,
        "Which way the stack runs: away from the coverslip (its first plane is nearest), or "
        "towards it.",
        DIRECTIONS,
    )
    sheet_um: float | None = described(None, "The light sheet's thickness (FWHM), in µm.")
    pinhole_spacing_um: float | None = described(
        None, "Distance between a spinning disk's pinholes, in µm in the sample."
    )
    spherical_rad: float | None = described(
        None, "Spherical aberration besides that of the sample, in radians rms."
    )
    astigmatism_rad: float | None = described(None, "Astigmatism along x and y, in radians rms.")
    oblique_astigmatism_rad: float | None = described(
        None, "Astigmatism along the diagonals, in radians rms."
    )
    coma_x_rad: float | None = described(None, "Coma along x, in radians rms.")
    coma_y_rad: float | None = described(None, "Coma along y, in radians rms.")
    thickness_um: float | None = described(
        None,
        "For a 2-D widefield image, the sample's thickness in µm. Give it to remove the haze of a "
        "thick sample; by default the sample is thin and in focus.",
    )
    blur_xy_um: float | None = described(
        None, "Sigma of a further blur across the axis, such as from vibration, in µm."
    )
    blur_z_um: float | None = described(None, "Sigma of a further blur along the axis, in µm.")
    sheet_angle_deg: float | None = described(
        None,
        "For a stage-scanned light sheet, the angle between the sheet and the stage's motion, in "
        "degrees. The voxel's z size is then the stage's step.",
    )
    scan: str | None = described(
        None,
        "For a stage-scanned light sheet, the way that a still feature moves in the image from one "
        "plane to the next.",
        SCANS,
    )
    depletion_nm: float | None = described(None, "Wavelength of the STED laser, in nm.")
    saturation_factor: float | None = described(
        None,
        "The STED intensity at the doughnut's crest, over that which halves the fluorescence. "
        "Unless it or a FWHM is given, it is fitted to the image.",
    )
    z_doughnut_share: float | None = described(
        None, "The share of the STED depletion that is in the z doughnut, from 0 (2-D STED) to 1."
    )

    def __post_init__(self) -> None:
        check_word("PSF model", self.model, MODELS)
        if self.direction is not None:
            check_word("direction", self.direction, DIRECTIONS)
        if self.scan is not None:
            check_word("scan", self.scan, SCANS)
        for name in ("immersion_index", "sample_index"):
            if isinstance(getattr(self, name), str):
                store(self, name, index_of(getattr(self, name), name == "immersion_index"))
        for name in _RANGES:
            if getattr(self, name) is not None:
                store(self, name, _within(name, getattr(self, name)))
        for name in WIDTHS:
            if getattr(self, name) is not None:
                store(self, name, _width(name, getattr(self, name)))
        if self.fwhm_um is not None and self.sigma_um is not None:
            raise ValueError(
                "The Gaussian has both a FWHM and a sigma. Give only one (FWHM = 2.355 sigma)."
            )
        if self.model == "sted" and None not in (self.fwhm_um, self.saturation_factor):
            raise ValueError(
                "The STED PSF has both a FWHM and a saturation factor, of which each sets the "
                "other. Give only one."
            )
        aperture, index = self.numerical_aperture, self.immersion_index
        if aperture is not None and index is not None and aperture >= index:
            raise ValueError(
                f"A numerical aperture of {aperture:g} is impossible with an immersion of index "
                f"{index:g}. Check both: air is 1, water 1.333 and oil 1.515."
            )

    def used(self) -> tuple[str, ...]:
        """Names of the fields that matter to this model."""
        return _USED[self.model]

    def missing(self) -> tuple[str, ...]:
        """Names of the fields that are still needed for a PSF; the others have defaults."""
        stage = [name for name in STAGE if getattr(self, name) is None]
        stage = stage if len(stage) == 1 else []
        if self.model == "gaussian":
            return (*["fwhm_um"] * (self.fwhm_um is None and self.sigma_um is None), *stage)
        needed = ["numerical_aperture"] if self.numerical_aperture is None else []
        if self.emission_nm is None and self.excitation_nm is None:
            needed.append("excitation_nm" if self.model == "two-photon" else "emission_nm")
        return (*needed, *stage)

    def completed(self) -> tuple[Optics, tuple[str, ...]]:
        """These optics with every field that the model uses, and a phrase for each assumption."""
        if self.missing():
            raise ValueError(
                f"A {self.model} PSF needs {' and '.join(self.missing())}. "
                "Give what is missing, or use a measured PSF."
            )
        if self.model == "gaussian":
            return self, ()
        guesses = {
            name: guess
            for name, guess in self._guesses().items()
            if name in self.used() and getattr(self, name) is None
        }
        values: dict[str, Any] = {name: value for name, (value, _) in guesses.items()}
        return replace(self, **values), tuple(phrase for _, phrase in guesses.values() if phrase)

    @property
    def mismatched(self) -> bool:
        """Whether the sample is known to differ from the immersion in its refractive index."""
        if self.model == "gaussian" or self.sample_index is None:
            return False
        return self.sample_index != (self.immersion_index or self._usual_immersion()[1])

    def _usual_immersion(self) -> tuple[str, float]:
        aperture = self.numerical_aperture or 0
        if self.model == "light-sheet" and aperture < _USUAL_IMMERSIONS[1][0]:
            return _USUAL_IMMERSIONS[1][1:]  # Its objectives dip, whatever their aperture.
        return next(entry[1:] for entry in _USUAL_IMMERSIONS if aperture < entry[0])

    def _guesses(self) -> dict[str, tuple[Any, str]]:
        """A typical value for each optional field, and a phrase that says so where it matters."""
        aperture = self.numerical_aperture or 0
        medium, index = self._usual_immersion()
        ratio = _TWO_PHOTON_RATIO if self.model == "two-photon" else _ONE_PHOTON_RATIO
        emission = round((self.excitation_nm or 0) / ratio)
        excitation = round((self.emission_nm or 0) * ratio)
        wavelength_um, immersion = (
            (self.emission_nm or emission) / 1000,
            self.immersion_index or index,
        )
        focal_depth = wavelength_um / (immersion - math.sqrt(immersion**2 - aperture**2))
        sheet = round(min(_SHEET_IN_FOCAL_DEPTHS * focal_depth, _THICKEST_USUAL_SHEET_UM), 1)
        pinhole_um = (self.pinhole_au or 1) * 1.22 * wavelength_um / aperture
        _, closest, widest, _ = _RANGES["pinhole_spacing_um"]
        spacing = min(max(round(_SPACING_IN_PINHOLES * pinhole_um, 1), closest), widest)
        longest = self.emission_nm or emission
        laser = next((nm for end, nm in _DEPLETION_LASERS if longest < end), round(1.15 * longest))
        # With a FWHM, both follow from that.
        depletion = {
            "saturation_factor": (USUAL_SATURATION, ""),
            "z_doughnut_share": (0, ""),
        }
        return {
            **({} if self.fwhm_um else depletion),
            "depletion_nm": (laser, f"depletion at {laser} nm"),
            "emission_nm": (emission, f"emission at {emission} nm"),
            "excitation_nm": (excitation, f"excitation at {excitation} nm"),
            "immersion_index": (index, f"{medium} immersion (index {index:g})"),
            "sample_index": (immersion, "a sample that matches the immersion"),
            "depth_um": (0, "a structure at the coverslip"),
            "pinhole_au": (1, "a pinhole of 1 Airy unit"),
            "sheet_um": (sheet, f"a light sheet {sheet:g} µm thick"),
            "pinhole_spacing_um": (spacing, f"pinholes {spacing:g} µm apart in the sample"),
            # It matters only to a stack whose PSF is lopsided, and is stated there.
            "direction": ("away", ""),
            **dict.fromkeys((*ABERRATIONS, *BLURS, "thickness_um"), (0, "")),
        }


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _within(name: str, value: Any) -> float:
    what, lowest, highest, unit = _RANGES[name]
    if not _is_number(value) or not lowest <= value <= highest:
        hint = _TOO_HIGH.get(name, "") if _is_number(value) and value > highest else ""
        shown = value if _is_number(value) else repr(value)
        raise ValueError(
            f"{what} is {shown}. Give a number from {lowest} to {highest}{unit}.{hint}"
        )
    return float(value)


def _width(name: str, value: Any) -> float | tuple[float, ...]:
    items = tuple(value) if isinstance(value, Iterable) else (value,)
    if not 1 <= len(items) <= 3 or not all(_is_number(x) and 0 < x < math.inf for x in items):
        raise ValueError(
            f"{name} is {value!r}. Give one positive length in µm, or one per axis (z, y, x)."
        )
    return float(items[0]) if len(items) == 1 else tuple(map(float, items))
