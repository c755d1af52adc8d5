"""Wavelengths, pinholes and focus steps, from the forms in which files state them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from ..._spec.result import Notice, assumed, doubtful
from ..image import Metadata
from ..units import positive

# A Ti:sapphire laser; the visible lines of a confocal end well below.
_TWO_PHOTON_NM = 690
# A band that is wider lies behind a long-pass filter, and most of a dye's light is near its start.
_WIDEST_BAND_NM, _PAST_THE_EDGE_NM = 200, 40
# Huygens shows a pinhole's radius in the sample in nm, and saves it in µm. Others save the nm.
_WIDEST_RADIUS_UM = 20

FROM_BAND = assumed(
    "emission-from-band", "Where the file gives a detected band, its middle is the emission."
)
UNREADABLE = assumed("metadata-damaged", "Damaged metadata in the file were ignored.")
LINE_SCAN = doubtful(
    "line-scan", "The file holds one line, scanned again and again. No PSF of an image suits that."
)


def tolerantly(read: Callable[..., Metadata], *arguments: Any) -> Metadata:
    """One group of a file's facts, or a notice: what is wrong with it spoils no other."""
    try:
        return read(*arguments)
    except Exception:  # Each library fails in its own ways on what it does not expect.
        return Metadata(notices=(UNREADABLE,))


def band_emission(start: Any, end: Any) -> float | None:
    """The wavelength that stands for a detected band, in nm."""
    low, high = positive(start), positive(end)
    if low is None or high is None:
        return None
    low, high = sorted((low, high))
    return round(low + _PAST_THE_EDGE_NM if high - low > _WIDEST_BAND_NM else (low + high) / 2, 3)


def band_in(text: Any) -> float | None:
    """The emission for a text that holds one band, such as "BA505-525"; None for several."""
    bands = re.findall(r"(\d{3,4}(?:\.\d+)?)\s*(?:nm)?\s*-\s*(\d{3,4}(?:\.\d+)?)", str(text))
    return band_emission(*bands[0]) if len(bands) == 1 else None


def exciting_laser(lasers: Iterable[Any], emission_nm: float | None) -> float | None:
    """Of the lasers that are on together, the nearest below the emission excites a channel."""
    lines = {round(line, 1) for line in map(positive, lasers) if line}
    if below := [line for line in lines if emission_nm and line < emission_nm]:
        return max(below)
    if len(lines) == 1 and (emission_nm is None or min(lines) > _TWO_PHOTON_NM):
        return min(lines)
    return None


def scanner_modality(excitation_nm: float | None, emission_nm: float | None) -> str:
    """A point scanner is a two-photon microscope if its laser is infrared, beyond the emission."""
    beyond = excitation_nm and excitation_nm > max(_TWO_PHOTON_NM, emission_nm or 0)
    return "two-photon" if beyond else "confocal"


def airy_units(
    diameter_um: float | None, aperture: float | None, wavelength_nm: float | None
) -> float | None:
    """A pinhole in Airy units, from the diameter of its image in the sample."""
    if not (diameter_um and aperture and wavelength_nm):
        return None
    return round(diameter_um / (1.22e-3 * wavelength_nm / aperture), 3)


def pinhole_diameter(radius: float) -> float:
    """In µm, from the radius of a pinhole's image in the sample, in µm or nm."""
    return 2 * (radius / 1000 if radius > _WIDEST_RADIUS_UM else radius)


def pinhole_in(disk: Any) -> float | None:
    """The diameter in µm in a disk's name, such as "60 um pinhole". A slit has none."""
    match = re.search(r"(\d+(?:\.\d+)?)\s*(?:[uµμ]m|micron)", str(disk), re.IGNORECASE)
    return float(match[1]) if match and "slit" not in str(disk).lower() else None


def unknown_pinhole(diameter_um: float) -> Notice:
    return assumed(
        "pinhole-unknown",
        f"The pinhole of {diameter_um:.3g} µm cannot be turned into Airy units from what the file "
        "says. Set it if it was far from 1 Airy unit.",
    )


def number(value: Any) -> float | None:
    """A finite number of either sign, from a number or its text."""
    try:
        found = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return None
    return found if math.isfinite(found) else None


def direction(step: Any) -> str | None:
    """Which way a stack runs, from a step of the focus drive, which rises into the sample."""
    signed = number(step)
    if not signed:
        return None
    return "away" if signed > 0 else "towards"


def direction_if_negative(step: Any) -> str | None:
    """The same for formats in which a positive step may be just a length."""
    return "towards" if direction(step) == "towards" else None


def known(**sizes: float | None) -> dict[str, float]:
    return {axis: size for axis, size in sizes.items() if size}
