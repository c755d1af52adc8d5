"""The optics in the XML of a Leica image: from LAS X, and in the records of the older LAS AF."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

from ...._spec.result import Notice
from ...calibration import filled
from ...image import Channel, Metadata
from ...units import positive
from .. import _history, light, objectives

_SCANNER, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"
_COLORS = {
    "red": "#ff0000",
    "green": "#00ff00",
    "blue": "#0000ff",
    "cyan": "#00ffff",
    "magenta": "#ff00ff",
    "yellow": "#ffff00",
    "gray": "#ffffff",
}


def lif_optics(image: Element, described: list[Element]) -> Metadata:
    """What an image's attachments state of the microscope, and of the channels `described`."""
    hardware = Element("")
    hardware.extend(
        a for a in image.iterfind("Attachment") if "HardwareSetting" in a.get("Name", "")
    )
    scanner, camera = (_settings(hardware, tag) for tag in (_SCANNER, _CAMERA))
    records = {one.get("Attribute"): one.get("Variant", "") for one in _lens_records(hardware)}
    lens = {key: value for one in scanner + camera for key, value in one.attrib.items()} | records
    name = lens.get("Objective") or lens.get("ObjectiveName")
    source = " ".join(one.get("DataSourceTypeName", "") for one in hardware)
    notices: list[Notice] = []

    modality, pinhole, channels = objectives.modality(source), _old_pinhole(hardware), []
    if camera and modality != "confocal":
        channels = [_camera_channel(info) for one in camera for info in _camera_infos(one)]
        modality = modality or "widefield"
    elif scanner or pinhole:
        channels = [channel for setting in scanner for channel in _detected(setting)]
        if len(channels) != len(described):
            channels = list(_old_detected(hardware))
        modality = "confocal"
        pinhole = pinhole or positive(lens.get("PinholeAiry"))
        if any(channel.emission_nm for channel in channels):
            notices.append(light.FROM_BAND)
    if len(channels) != len(described):
        # Such as after dyes were separated. Only what all detectors share still holds.
        technique = next((one.technique for one in channels if one.technique), None)
        channels, notices = [Channel(technique=technique)] * len(described), []
    if any(
        word in one.get("Name", "").lower()
        for one in image.iter("Attachment")
        for word in ("lightning", "thunder", "deconvol", "huygens")
    ):
        notices.append(_history.deconvolved_by("LAS X"))
    stated = Metadata(
        channels=tuple(
            filled(_shown(one), found) for one, found in zip(described, channels, strict=True)
        ),
        modality=modality,
        pinhole_au=pinhole,
        notices=tuple(notices),
    )
    medium = f"{lens.get('Immersion')} {name}"
    index = lens.get("RefractionIndex")
    return filled(stated, objectives.lens(lens.get("NumericalAperture"), index, medium))


def _settings(hardware: Element, tag: str) -> list[Element]:
    """The settings that made the channels: one for each step of a sequential scan, or the main."""
    main = hardware.find(f"*/{tag}")
    steps = hardware.findall(f".//LDM_Block_Sequential_List/{tag}")
    steps = [step for step in steps if step.get("IsEnabledForScanning") != "0"]
    if main is None:
        main = hardware.find(f".//LDM_Block_Sequential_Master/{tag}")
    if main is None or not steps:
        return steps if main is None else [main]
    # A step leaves out what it shares with the main setting.
    merged = []
    for step in steps:
        merged.append(Element(tag, main.attrib | step.attrib))
        merged[-1].extend([*step, *(part for part in main if step.find(part.tag) is None)])
    return merged


def _shown(channel: Element) -> Channel:
    dye = channel.findtext("ChannelProperty[Key='DyeName']/Value", "").removeprefix("Leica/")
    return Channel(dye or None, color=_COLORS.get(channel.get("LUTName", "").lower()))


def _detected(setting: Element) -> Iterator[Channel]:
    """A channel for each detector that is on."""
    bands = {band.get("Channel"): band.attrib for band in setting.iter("MultiBand")}
    lasers = [
        line.get("LaserLine")
        for line in setting.iter("LaserLineSetting")
        if positive(line.get("IntensityDev"))
    ]
    for detector in setting.iterfind("DetectorList/Detector[@IsActive='1']"):
        if detector.get("ScanType") == "TLD" or "Trans" in detector.get("Name", ""):
            yield Channel(detector.get("Name"), transmitted=True)
            continue
        band = bands.get(detector.get("Channel"), {})
        emission = light.band_emission(band.get("LeftWorld"), band.get("RightWorld"))
        excitation = light.exciting_laser(lasers, emission)
        yield Channel(
            band.get("DyeName", "").removeprefix("Leica/") or None,
            emission,
            excitation,
            modality=light.scanner_modality(excitation, emission),
            pinhole_au=positive(setting.get("PinholeAiry")),
            technique="STED" if setting.get("IsSTEDActive") == "1" else None,
        )


def _camera_infos(setting: Element) -> list[Element]:
    return [
        info
        for group in setting.iterfind("WideFieldChannelConfigurator")
        if group.get("ThisIsHSAutofocusInstance") != "1"
        for info in group.iterfind("WideFieldChannelInfo")
    ]


def _camera_channel(info: Element) -> Channel:
    method = info.get("ContrastingMethodName", "")
    channel = Channel(info.get("UserDefName") or None, technique=objectives.technique(method))
    if objectives.is_transmitted(method):
        return replace(channel, transmitted=True)
    emission = positive(info.get("EmissionWavelength"))
    lamps = [
        info.get(key.replace("ActiveState", "Wavelength"))
        for key, state in info.attrib.items()
        if key.startswith("ILLEDActiveState") and state == "1"
    ]
    return replace(
        channel, emission_nm=emission, excitation_nm=light.exciting_laser(lamps, emission)
    )


def _records(hardware: Element, part: str) -> list[Element]:
    return hardware.findall(f".//FilterSettingRecord[@ClassName='{part}']")


def _lens_records(hardware: Element) -> list[Element]:
    wanted = ("Objective", "NumericalAperture", "RefractionIndex")
    return [one for one in hardware.iter("FilterSettingRecord") if one.get("Attribute") in wanted]


def _old_pinhole(hardware: Element) -> float | None:
    record = hardware.find(".//ScannerSettingRecord[@Identifier='dblPinholeAiry']")
    return None if record is None else positive(record.get("Variant"))


def _old_detected(hardware: Element) -> Iterator[Channel]:
    """LAS AF lists the state of every part. A detector and its band end in the same number."""
    edges: dict[str, list[str | None]] = {}
    for one in _records(hardware, "CSpectrophotometerUnit"):
        if one.get("Attribute") == "Wavelength":
            edges.setdefault(one.get("ObjectName", "")[-1:], []).append(one.get("Variant"))
    for one in _records(hardware, "CDetectionUnit"):
        if one.get("Attribute") == "State" and one.get("Variant") == "Active":
            name = one.get("ObjectName", "")
            band = [] if "NDD" in name else edges.get(name[-1:], [])
            emission = light.band_emission(*band) if len(band) == 2 else None
            yield Channel(name, emission, transmitted="Trans" in name)
