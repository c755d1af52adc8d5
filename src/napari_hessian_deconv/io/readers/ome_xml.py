"""Calibration and optics from OME-XML, of any schema version and valid or not."""

from __future__ import annotations

from functools import lru_cache
from xml.etree.ElementTree import Element, ParseError, fromstring

from ..._spec.result import as_notice, assumed
from ..image import Channel, Metadata
from ..record import KEY, Record, printable
from ..units import positive, to_micrometres, to_nanometres, to_seconds
from . import _history, light, objectives
from .colors import packed_color
from .noted import Noted, noted_optics

# No real pinhole is smaller, so a smaller figure is its image in the sample.
_SMALLEST_PINHOLE_UM = 3
_IN_THE_SAMPLE = assumed(
    "pinhole-unknown", "The file's pinhole is tiny, and was taken as its diameter in the sample."
)
_POINT_DETECTORS = ("PMT", "APD")


def parse(xml: str | bytes | None) -> Element | None:
    """The root, with the namespaces taken off all tags; None if the text is not XML."""
    try:
        root = fromstring(printable(xml) if isinstance(xml, str) else xml or "")
    except ParseError:
        return None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def find_record(root: Element) -> Record | None:
    return Record.from_json(root.findtext(f".//CommentAnnotation[@Namespace='{KEY}']/Value"))


def image_metadata(root: Element, image: Element) -> Metadata:
    """What the XML states of one of its images."""
    pixels = _attributes(image.find("Pixels"))
    settings = _attributes(image.find("ObjectiveSettings"))
    objective = _objective(root, image)
    elements = image.findall("Pixels/Channel")
    noted = _noted(root, len(elements))
    model = objective.get("Model")
    aperture = positive(objective.get("LensNA")) or objectives.aperture_in_name(model)
    aperture = aperture or noted.numerical_aperture
    media = (settings.get("RefractiveIndex"), objective.get("Immersion"), settings.get("Medium"))
    lens = objectives.lens(aperture, *media, model)
    magnification = positive(objective.get("NominalMagnification"))
    history = [one for one in noted.notices if as_notice(one).kind == "processed"]
    notices = [
        *lens.notices,
        *(history or _history.in_notes(image.findtext("Description"), "a program")),
    ]
    channels = [
        _channel(root, element, noted, number, aperture, magnification, notices)
        for number, element in enumerate(elements)
    ]
    sizes = {
        axis: to_micrometres(
            pixels.get(f"PhysicalSize{axis}", "").removeprefix("-"),
            pixels.get(f"PhysicalSize{axis}Unit", "µm"),
        )
        for axis in "ZYX"
    }
    times = _times_of_planes(image)
    return Metadata(
        voxel_size_um={axis: size for axis, size in sizes.items() if size},
        time_step_s=to_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
        or _mean_step(times),
        times_s=tuple(time for _, time in sorted(times.items())),
        channels=tuple(channels),
        numerical_aperture=aperture,
        immersion_index=lens.immersion_index or noted.immersion_index,
        name=image.get("Name", ""),
        notices=tuple(notices),
        direction=_direction(image),
    )


def _attributes(element: Element | None) -> dict[str, str]:
    return {} if element is None else element.attrib


def _objective(root: Element, image: Element) -> dict[str, str]:
    """The objective that the image names, or else the only one of its instrument."""
    wanted = _attributes(image.find("ObjectiveSettings")).get("ID")
    instrument = _attributes(image.find("InstrumentRef")).get("ID")
    named = [item for item in root.iterfind("Instrument/Objective") if item.get("ID") == wanted]
    candidates = named or [
        item
        for owner in root.iterfind("Instrument")
        if instrument in (None, owner.get("ID"))
        for item in owner.iterfind("Objective")
    ]
    return candidates[0].attrib if len(candidates) == 1 else {}


def _times_of_planes(image: Element) -> dict[int, float]:
    times = {}
    for plane in image.iterfind("Pixels/Plane[@DeltaT][@TheZ='0'][@TheC='0']"):
        if plane.get("TheT", "").isdecimal():
            seconds = to_seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"))
            times[int(plane.attrib["TheT"])] = seconds or 0.0
    return times


def _mean_step(times: dict[int, float]) -> float | None:
    if len(times) < 2:
        return None
    first, last = min(times), max(times)
    return positive((times[last] - times[first]) / (last - first))


def _direction(image: Element) -> str | None:
    places = {
        int(plane.attrib["TheZ"]): light.number(plane.get("PositionZ"))
        for plane in image.iterfind("Pixels/Plane[@PositionZ][@TheT='0'][@TheC='0']")
        if plane.get("TheZ", "").isdecimal()
    }
    first, last = (places[end(places)] if places else None for end in (min, max))
    step = _attributes(image.find("Pixels")).get("PhysicalSizeZ")
    moved = None if first is None or last is None else last - first
    return light.direction_if_negative(step) or light.direction_if_negative(moved)


@lru_cache(maxsize=1)
def _original(root: Element) -> Noted:
    """What Bio-Formats has copied from the vendor's file, for all of its images together."""
    entries = root.iter("OriginalMetadata")
    return Noted((one.findtext("Key", ""), one.findtext("Value", "")) for one in entries)


@lru_cache(maxsize=4)
def _noted(root: Element, channel_count: int) -> Metadata:
    return noted_optics(_original(root), channel_count)


def _part(root: Element, tag: str, reference: Element | None) -> Element:
    """The part of an instrument that an element refers to; an empty one if there is none."""
    wanted = _attributes(reference).get("ID")
    parts = (
        one for one in root.iterfind(f"Instrument/{tag}") if wanted and one.get("ID") == wanted
    )
    return next(parts, Element(""))


def _filtered_emission(root: Element, channel: Element) -> float | None:
    """The band that passes all of a channel's emission filters."""
    filter_set = _part(root, "FilterSet", channel.find("FilterSetRef"))
    references = channel.findall("LightPath/EmissionFilterRef") or filter_set.findall(
        "EmissionFilterRef"
    )
    bands = [
        _attributes(_part(root, "Filter", one).find("TransmittanceRange")) for one in references
    ]
    starts, ends = (
        [
            nm
            for band in bands
            if (nm := to_nanometres(band.get(edge), band.get(f"{edge}Unit", "nm")))
        ]
        for edge in ("CutIn", "CutOut")
    )
    passes = starts and ends and max(starts) < min(ends)
    return light.band_emission(max(starts), min(ends)) if passes else None


def _channel(
    root: Element,
    element: Element,
    noted: Metadata,
    number: int,
    aperture: float | None,
    magnification: float | None,
    notices: list[str],
) -> Channel:
    values, own = element.attrib, noted.channel(number)
    emission, excitation = (
        to_nanometres(values.get(f"{kind}Wavelength"), values.get(f"{kind}WavelengthUnit", "nm"))
        for kind in ("Emission", "Excitation")
    )
    mode = values.get("AcquisitionMode", "Other")
    words = f"{mode} {values.get('IlluminationType')}"
    transmitted = objectives.is_transmitted(f"{words} {values.get('ContrastMethod')}")
    if not emission and not transmitted and (emission := _filtered_emission(root, element)):
        notices.append(light.FROM_BAND)
    pinhole_um = to_micrometres(values.get("PinholeSize"), values.get("PinholeSizeUnit", "µm"))
    modality, technique = objectives.modality(words), objectives.technique(mode)
    if modality is None and mode != "Other" and not transmitted:
        technique = technique or mode
    # Bio-Formats often leaves out the mode. A pinhole or a point detector then tells a scanner.
    detector = _part(root, "Detector", element.find("DetectorSettings")).get("Type")
    modality = modality or own.modality or noted.modality
    if modality is None and (pinhole_um or detector in _POINT_DETECTORS):
        modality = "confocal"
    if modality == "confocal":
        modality = light.scanner_modality(excitation, emission)

    pinhole_au = (own.pinhole_au or noted.pinhole_au) if modality == "confocal" else None
    if pinhole_um and not pinhole_au and modality in ("confocal", "spinning-disk"):
        # A disk sits in the objective's image plane. A point scanner magnifies further, by a
        # factor that the file does not give.
        scale = magnification if modality == "spinning-disk" else None
        if _original(root).found("PinholeRadius"):  # Bio-Formats copies that of an ICS unchanged.
            pinhole_um, scale = light.pinhole_diameter(pinhole_um), 1
        elif pinhole_um < _SMALLEST_PINHOLE_UM:
            scale = 1
            notices.append(_IN_THE_SAMPLE)
        pinhole_au = light.airy_units(
            scale and pinhole_um / scale, aperture, emission or excitation
        )
        if pinhole_au is None:
            notices.append(light.unknown_pinhole(pinhole_um))
    color = values.get("Color", "")
    return Channel(
        name=values.get("Name") or values.get("Fluor") or None,
        emission_nm=emission,
        excitation_nm=excitation,
        color=packed_color(int(color) >> 8) if color.removeprefix("-").isdecimal() else None,
        modality=modality,
        pinhole_au=pinhole_au,
        transmitted=transmitted,
        technique=technique or own.technique,
    )
