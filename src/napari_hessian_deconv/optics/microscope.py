"""The optics of a microscope, declared once for the settings file, the command and the widget."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from ..engine.values import check_word, described, store

MODELS = ("widefield", "confocal", "two-photon", "gaussian")
WIDTHS = ("fwhm_um", "sigma_um")
"""The two ways to give a Gaussian's width. Each takes one value, or one per axis."""

# The highest aperture that is commonly built for each medium, and the medium's refractive index.
_IMMERSIONS = ((0.96, "air", 1.0), (1.24, "water", 1.333), (1.5, "oil", 1.515), (2, "oil", 1.78))
# Excitation over emission wavelength for a typical dye: GFP has 488 or 920 nm over 520 nm.
_ONE_PHOTON_RATIO = 0.94
_TWO_PHOTON_RATIO = 1.77

# Field: its name in messages, lowest and highest plausible value, unit.
_RANGES = {
    "numerical_aperture": ("The numerical aperture", 0.01, 1.75, ""),
    "emission_nm": ("The emission wavelength", 150, 3000, " nm"),
    "excitation_nm": ("The excitation wavelength", 150, 3000, " nm"),
    "immersion_index": ("The immersion's refractive index", 1, 2, ""),
    "sample_index": ("The sample's refractive index", 1, 2, ""),
    "depth_um": ("The depth", 0, 5000, " µm"),
    "pinhole_au": ("The pinhole's diameter", 0, 50, " Airy units"),
}
_USED = {
    "widefield": tuple(name for name in _RANGES if name not in ("excitation_nm", "pinhole_au")),
    "confocal": tuple(_RANGES),
    "two-photon": tuple(name for name in _RANGES if name not in ("emission_nm", "pinhole_au")),
    "gaussian": WIDTHS,
}


@dataclass(frozen=True)
class Optics:
    """What is known of the microscope for one channel; None stands for unknown."""

    model: str = described(
        "widefield", "The kind of microscope. Choose confocal for a spinning disk.", MODELS
    )
    numerical_aperture: float | None = described(None, "The objective's numerical aperture (NA).")
    emission_nm: float | None = described(None, "Wavelength of the detected light, in nm.")
    excitation_nm: float | None = described(None, "Wavelength of the laser, in nm.")
    immersion_index: float | None = described(
        None, "Refractive index of the immersion: air 1, water 1.333, glycerol 1.47, oil 1.515."
    )
    sample_index: float | None = described(
        None, "Refractive index of the mounting medium; by default that of the immersion."
    )
    depth_um: float | None = described(None, "Distance from the coverslip to the structure, in µm.")
    pinhole_au: float | None = described(None, "Diameter of the confocal pinhole, in Airy units.")
    fwhm_um: float | tuple[float, ...] | None = described(
        None,
        "The Gaussian's full width at half maximum, in µm: one value, or one per axis (z, y, x).",
    )
    sigma_um: float | tuple[float, ...] | None = described(
        None, "The Gaussian's standard deviation, in µm: one value, or one per axis (z, y, x)."
    )

    def __post_init__(self) -> None:
        check_word("PSF model", self.model, MODELS)
        for name, limits in _RANGES.items():
            if getattr(self, name) is not None:
                store(self, name, _within(getattr(self, name), *limits))
        for name in WIDTHS:
            if getattr(self, name) is not None:
                store(self, name, _width(name, getattr(self, name)))
        if self.fwhm_um is not None and self.sigma_um is not None:
            raise ValueError(
                "The Gaussian has both a FWHM and a sigma. Give only one (FWHM = 2.355 sigma)."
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
        if self.model == "gaussian":
            return ("fwhm_um",) if self.fwhm_um is None and self.sigma_um is None else ()
        needed = ["numerical_aperture"] if self.numerical_aperture is None else []
        if self.emission_nm is None and self.excitation_nm is None:
            needed.append("excitation_nm" if self.model == "two-photon" else "emission_nm")
        return tuple(needed)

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
        return replace(self, **values), tuple(phrase for _, phrase in guesses.values())

    def _guesses(self) -> dict[str, tuple[float, str]]:
        """A typical value for each optional field, and a phrase that says so."""
        aperture = self.numerical_aperture or 0
        _, medium, index = next(entry for entry in _IMMERSIONS if aperture < entry[0])
        ratio = _TWO_PHOTON_RATIO if self.model == "two-photon" else _ONE_PHOTON_RATIO
        emission = round((self.excitation_nm or 0) / ratio)
        excitation = round((self.emission_nm or 0) * ratio)
        return {
            "emission_nm": (emission, f"emission at {emission} nm"),
            "excitation_nm": (excitation, f"excitation at {excitation} nm"),
            "immersion_index": (index, f"{medium} immersion (index {index:g})"),
            "sample_index": (self.immersion_index or index, "a sample that matches the immersion"),
            "depth_um": (0, "a structure at the coverslip"),
            "pinhole_au": (1, "a pinhole of 1 Airy unit"),
        }


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _within(value: Any, name: str, lowest: float, highest: float, unit: str) -> float:
    if not _is_number(value) or not lowest <= value <= highest:
        raise ValueError(f"{name} is {value!r}. Give a number from {lowest} to {highest}{unit}.")
    return float(value)


def _width(name: str, value: Any) -> float | tuple[float, ...]:
    items = tuple(value) if isinstance(value, Iterable) else (value,)
    if not 1 <= len(items) <= 3 or not all(_is_number(x) and 0 < x < math.inf for x in items):
        raise ValueError(
            f"{name} is {value!r}. Give one positive length in µm, or one per axis (z, y, x)."
        )
    return float(items[0]) if len(items) == 1 else tuple(map(float, items))
