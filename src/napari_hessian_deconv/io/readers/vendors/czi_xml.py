"""Calibration and optics from the XML of a CZI file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element, tostring

from ...._spec.result import Notice, doubtful
from ...calibration import filled
from ...image import Channel, Metadata
from ...units import positive, to_micrometres
from .. import _history, light, objectives
from ..colors import packed_color

_DIRECTIONS = {"FromObjectiveToSpecimen": "away", "FromSpecimenToObjective": "towards"}
_NOTHING = Element("")
# A Lattice Lightsheet 7 marks raw data as Skew60: the sheet is at 60° to the coverslip's normal.
# Zeiss's warpaffine deskews them by moving each plane further along +y. With Shift60 that is done.
_SKEWED, _UPRIGHT = "Skew60", ("None", "Undefined", "", "Shift60")
_LATTICE = Metadata(sheet_angle_deg=30.0, scan="-y")
_SHEARED = doubtful(
    "sheared",
    "The planes are slanted against the stack's axis, in a way that is not known. Give the sheet's "
    "angle and the scan's direction, or deskew them in ZEN first.",
)


def czi_metadata(
    root: Element | None, scene: int | None, channels: Sequence[int], phases: int
) -> Metadata:
    """What the XML states of some channels of a scene."""
    if root is None:
        return Metadata(notices=(light.UNREADABLE,))
    image = _child(root, "Metadata/Information/Image")
    objective = _objective(root, image)
    name = f"{objective.get('Name', '')} {objective.findtext('Manufacturer/Model', '')}"
    steps = {
        axis: light.number(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"))
        for axis in "ZYX"
    }
    notices: list[Notice] = []
    shear = image.findtext("Dimensions/Z/ZAxisShear", "").strip()
    if shear not in (_SKEWED, *_UPRIGHT):
        notices.append(_SHEARED)
    # The trail of what ZEN did is XML too, escaped or not.
    trail = (tostring(one, "unicode") for one in root.iterfind("Metadata//AuditTrail"))
    if any("DeconvolutionApplication" in text for text in trail) or root.findall(
        "Metadata/Information/Processing/Deconvolution"
    ):
        notices.append(_history.deconvolved_by("ZEN"))
    described = dict(enumerate(image.iterfind("Dimensions/Channels/Channel")))
    shown = dict(enumerate(root.iterfind("Metadata/DisplaySetting/Channels/Channel")))
    found = [
        _channel(described.get(i, _NOTHING), shown.get(i, _NOTHING), notices) for i in channels
    ]
    if phases > 1:
        found = [
            replace(one, technique=f"raw {one.technique or 'SIM or Airyscan'}") for one in found
        ]
    lens = objectives.lens(
        _rounded(objective.findtext("LensNA")),
        _rounded(image.findtext("ObjectiveSettings/RefractiveIndex")),
        _rounded(objective.findtext("ImmersionRefractiveIndex")),
        objective.findtext("Immersion"),
        image.findtext("ObjectiveSettings/Medium"),
        name,
    )
    stated = Metadata(
        voxel_size_um=light.known(
            **{a: to_micrometres(abs(s or 0), "m") for a, s in steps.items()}
        ),
        time_step_s=positive(image.findtext("Dimensions/T/Positions/Interval/Increment")),
        channels=tuple(found),
        name=_child(image, f"Dimensions/S/Scenes/Scene[@Index='{scene}']").get("Name", ""),
        notices=tuple(notices),
        direction=_direction(image, steps["Z"]),
    )
    return filled(filled(stated, _LATTICE) if shear == _SKEWED else stated, lens)


def _child(parent: Element, path: str) -> Element:
    child = parent.find(path)
    return _NOTHING if child is None else child


def _rounded(text: str | None) -> float | None:
    """ZEN prints 17 digits, so that 1.4 comes as 1.4000000000000001."""
    value = positive(text)
    return value and round(value, 6)


def _objective(root: Element, image: Element) -> Element:
    """The objective that the image names, or else the only one."""
    wanted = _child(image, "ObjectiveSettings/ObjectiveRef").get("Id")
    every = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    candidates = [one for one in every if one.get("Id") == wanted] or every
    return candidates[0] if len(candidates) == 1 else _NOTHING


def _direction(image: Element, step: float | None) -> str | None:
    """ZEN states which way its z axis points, and a negative step runs against it."""
    axis = _DIRECTIONS.get(image.findtext("Dimensions/Z/ZAxisDirection", "").strip())
    increment = image.findtext("Dimensions/Z/Positions/Interval/Increment")
    if light.direction_if_negative(increment) or light.direction_if_negative(step):
        return "away" if axis == "towards" else "towards"
    return axis


def _channel(values: Element, shown: Element, notices: list[Notice]) -> Channel:
    def text(*paths: str) -> str:
        return " ".join(values.findtext(path, "") for path in paths)

    emission = _rounded(text("EmissionWavelength"))
    if not emission and (emission := light.band_in(text("DetectionWavelength/Ranges"))):
        notices.append(light.FROM_BAND)
    lasers = [line.text for line in values.iterfind("LightSourcesSettings/*/Wavelength")]
    excitation = _rounded(text("ExcitationWavelength")) or light.exciting_laser(lasers, emission)
    mode = text("AcquisitionMode", "IlluminationType")
    modality = objectives.modality(mode)
    if modality == "confocal":
        modality = light.scanner_modality(excitation, emission)
    pinhole = _rounded(text("PinholeSizeAiry"))
    method = f"{mode} {text('ChannelType')} {shown.findtext('ChannelUnit/ChannelType', '')}"
    if text("AiryscanSettings/Mode").strip() not in ("", "Off"):
        method += " Airyscan"
    color = re.search(r"[0-9a-fA-F]{6}$", (shown.findtext("Color") or text("Color")).strip())
    return Channel(
        name=values.get("Name") or shown.get("Name") or text("Fluor") or None,
        emission_nm=emission,
        excitation_nm=excitation,
        color=packed_color(int(color[0], 16)) if color else None,
        modality=modality or ("confocal" if pinhole else None),
        pinhole_au=pinhole,
        transmitted=objectives.is_transmitted(text("IlluminationType", "ContrastMethod")),
        technique=objectives.technique(method),
    )
