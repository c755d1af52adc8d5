"""The optics in a vendor's own keys, as Bio-Formats copies them into Fiji's Info and OME-XML."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from ..._spec.result import Notice, assumed
from ..image import Channel, Metadata
from ..units import positive, to_nanometres
from . import _history, objectives

# How the keys end under which Bio-Formats copies Zeiss, Leica, Nikon and Olympus settings.
_APERTURE = r"(LensNA|Numerical ?Aperture|ObjectiveNA|Objective Lens na|ObjectiveLens NAValue)"
_INDEX = r"(Refracti(ve|on) ?Index|RefractIndex1)"
_OBJECTIVE = r"(Objective ?Name|sObjective)"
_ZEISS_CHANNEL = r"^Information\|Image\|Channel\|"
_MODE = rf"({_ZEISS_CHANNEL}AcquisitionMode|\bModality|MicroscopeMode|sensor type)"
# A key, a value, and the kind of microscope that has both.
_SIGNS = (
    (r"DataSourceTypeName", "Confocal", "confocal"),
    (r"DataSourceTypeName", "Camera", "widefield"),
    (r"ATLConfocalSettingDefinition.*\|Pinhole|dblPinhole", r"0\.0*[1-9].*|.*E-.*", "confocal"),
    (r"ATLCameraSettingDefinition.*\|NumericalAperture", ".+", "widefield"),
    (r"\bConfocal", "ON", "confocal"),
    (r"(system deviceName|Observation Mode)", "LSM", "confocal"),
    (r"(DetectionChannel.*Pinhole Diameter|\{Pinhole Size\(um\)\})", r"[1-9].*", "confocal"),
)


class Noted:
    """Keys and their values. Bio-Formats numbers a key that occurs several times."""

    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        numbered = []
        for key, value in pairs:
            match = re.fullmatch(r"(.*) #(\d+)", key.strip())
            name, place = (match[1], int(match[2])) if match else (key.strip(), 0)
            numbered.append((place, name, value.strip()))
        self.entries: dict[str, list[str]] = {}
        for _, name, value in sorted(numbered, key=lambda entry: entry[0]):
            self.entries.setdefault(name, []).append(value)

    def found(self, pattern: str) -> list[str]:
        ending = re.compile(f"({pattern})$", re.IGNORECASE)
        return [
            value for key, values in self.entries.items() if ending.search(key) for value in values
        ]

    def agreed(self, pattern: str, convert: Callable[[str], Any] = positive) -> Any:
        """The value under these keys, if all that have one say the same."""
        values = filter(None, map(convert, self.found(pattern)))
        distinct = {round(value, 4) if isinstance(value, float) else value for value in values}
        return distinct.pop() if len(distinct) == 1 else None


def noted_optics(noted: Noted, channel_count: int) -> Metadata:
    """What holds for the image, even if channels were split off or dropped since."""
    technique = noted.agreed(rf"{_MODE}|{_ZEISS_CHANNEL}(ChannelType|Mode)", objectives.technique)
    if "1" in noted.found("IsSTEDActive"):
        technique = "STED"
    if any("SI Recon" in title for title in noted.found("^Title")):
        technique = "SIM"
    media = (noted.agreed(key, objectives.immersion_index) for key in ("Immersion", _OBJECTIVE))
    lens = objectives.lens(noted.agreed(_APERTURE), noted.agreed(_INDEX), *media)
    shared = replace(
        lens,
        notices=lens.notices + noted_history(noted),
        modality=_modality(noted),
        pinhole_au=noted.agreed(rf"\|PinholeAiry|{_ZEISS_CHANNEL}PinholeSizeAiry"),
        channels=(Channel(technique=technique),) * channel_count,
    )
    # After channels were split or dropped, the lines no longer say which is which.
    if len(noted.found(_ZEISS_CHANNEL + "Name")) != channel_count:
        return shared
    return _with_zeiss_channels(shared, noted, channel_count)


def noted_history(noted: Noted) -> tuple[Notice, ...]:
    """A warning if the vendor's file had been deconvolved."""
    if noted.found(r"^Information\|Processing\|Deconvolution\|.*|DeconvolutionApplication.*"):
        return (_history.deconvolved_by("ZEN"),)
    steps = noted.found(r"^Title|AuditTrail|^history(?! software).*")
    return _history.in_notes(" ".join(steps), "a program")


def _modality(noted: Noted) -> str | None:
    if any(map(objectives.modality, noted.found(_MODE))):
        return noted.agreed(_MODE, objectives.modality)
    kinds = {
        kind
        for key, sign, kind in _SIGNS
        if any(re.fullmatch(sign, value, re.IGNORECASE) for value in noted.found(key))
    }
    return kinds.pop() if len(kinds) == 1 else None


def _with_zeiss_channels(shared: Metadata, noted: Noted, count: int) -> Metadata:
    def per_channel(key: str) -> list[Any]:
        values = noted.found(_ZEISS_CHANNEL + key)
        # The lines are numbered as they occur, not by channel, so a gap cannot be placed.
        if len(values) == 1 and key not in ("ChannelType", "IlluminationType"):
            return values * count
        return values if len(values) == count else [None] * count

    keys = ("Name", "EmissionWavelength", "ExcitationWavelength", "AcquisitionMode")
    keys_too = ("PinholeSizeAiry", "ChannelType", "IlluminationType")
    channels = tuple(
        Channel(
            name,
            to_nanometres(emission, "nm"),
            to_nanometres(excitation, "nm"),
            modality=objectives.modality(mode),
            pinhole_au=positive(pinhole),
            transmitted=objectives.is_transmitted(lit),
            technique=objectives.technique(f"{mode} {kind}")
            if kind
            else shared.channel(0).technique,
        )
        for name, emission, excitation, mode, pinhole, kind, lit in zip(
            *map(per_channel, (*keys, *keys_too)), strict=True
        )
    )
    notices = [
        *shared.notices,
        assumed(
            "optics-from-import",
            "The optics are those noted when Fiji imported the image, in the same channel order.",
        ),
    ]
    if count > 1 and len(noted.found(_ZEISS_CHANNEL + "EmissionWavelength")) == 1:
        notices.append(
            assumed(
                "wavelength-shared",
                "The file gives one emission wavelength, which was taken for every channel.",
            )
        )
    return replace(shared, channels=channels, notices=tuple(notices))
