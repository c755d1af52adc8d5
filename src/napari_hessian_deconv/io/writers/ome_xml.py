"""The OME-XML of an output. It is built as a tree, so that any name stays text."""

from __future__ import annotations

import math
import uuid
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from ..._version import __version__
from ...optics.media import IMMERSIONS
from ..image import Channel, Metadata
from ..record import KEY, Record, printable

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_PIXEL_TYPES = {"float32": "float", "float64": "double"}
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "two-photon": "MultiPhotonMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "light-sheet": "SPIM",
}
_OME_IMMERSIONS = ("air", "water", "glycerol", "oil")


def ome_xml(record: Record, dtype: np.dtype) -> bytes:
    """One image for each position, whose planes follow each other in the file."""
    metadata = record.metadata
    root = Element(
        "OME",
        {
            "xmlns": _SCHEMA,
            "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
            "xsi:schemaLocation": f"{_SCHEMA} {_SCHEMA}/ome.xsd",
            "UUID": uuid.uuid4().urn,
            "Creator": f"{KEY} {__version__}",
        },
    )
    has_objective = bool(metadata.numerical_aperture or metadata.immersion_index)
    if has_objective:
        _add(
            _add(root, "Instrument", ID="Instrument:0"),
            "Objective",
            ID="Objective:0",
            LensNA=metadata.numerical_aperture,
            Immersion=_immersion(metadata.immersion_index),
        )
    positions = record.layout.stored["P"]
    for position in range(positions):
        name = (
            metadata.name if positions == 1 else f"{metadata.name} position {position + 1}".strip()
        )
        image = _add(root, "Image", ID=f"Image:{position}", Name=name or None)
        if has_objective:
            _add(image, "InstrumentRef", ID="Instrument:0")
            _add(
                image,
                "ObjectiveSettings",
                ID="Objective:0",
                RefractiveIndex=metadata.immersion_index,
            )
        _add_pixels(image, record, dtype, position)
        _add(image, "AnnotationRef", ID="Annotation:0")
    note = _add(
        _add(root, "StructuredAnnotations"), "CommentAnnotation", ID="Annotation:0", Namespace=KEY
    )
    _add(note, "Value").text = record.to_json()
    return b'<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, encoding="unicode").encode()


def _add(parent: Element, tag: str, **values: Any) -> Element:
    known = {key: printable(str(value)) for key, value in values.items() if value is not None}
    return SubElement(parent, tag, known)


def _with_unit(key: str, value: float | None, unit: str) -> dict[str, Any]:
    return {key: float(value), f"{key}Unit": unit} if value else {}


def _immersion(index: float | None) -> str | None:
    near = (name for name in _OME_IMMERSIONS if index and abs(index - IMMERSIONS[name]) < 0.02)
    return next(map(str.title, near), None)


def _add_pixels(image: Element, record: Record, dtype: np.dtype, position: int) -> None:
    metadata, stored = record.metadata, record.layout.stored
    samples = stored.get("S", 1)
    sizes = {f"Size{axis}": stored[axis] * (samples if axis == "C" else 1) for axis in "XYZCT"}
    steps = _with_unit("TimeIncrement", metadata.time_step_s, "s")
    for axis in "XYZ":
        steps |= _with_unit(f"PhysicalSize{axis}", metadata.voxel_size_um.get(axis), "µm")
    pixels = _add(
        image,
        "Pixels",
        ID=f"Pixels:{position}",
        DimensionOrder="".join(axis for axis in reversed(stored) if axis in "XYZCT"),
        Type=_PIXEL_TYPES.get(dtype.name, dtype.name),
        Interleaved=str(list(stored)[-1] == "S").lower(),
        **sizes,
        **steps,
    )
    for index, channel in enumerate(record.stored_channels()):
        values = _channel_attributes(channel, metadata)
        _add(pixels, "Channel", ID=f"Channel:{position}:{index}", SamplesPerPixel=samples, **values)
    planes = math.prod(stored[axis] for axis in "TZC")
    _add(pixels, "TiffData", IFD=position * planes, PlaneCount=planes)
    for index, time in enumerate(metadata.times_s if len(metadata.times_s) == stored["T"] else ()):
        _add(pixels, "Plane", TheZ="0", TheT=str(index), TheC="0", DeltaT=str(time))


def _channel_attributes(channel: Channel, metadata: Metadata) -> dict[str, Any]:
    rgba = channel.color and bytes.fromhex(channel.color[1:]) + b"\xff"
    return {
        "Name": channel.name,
        "AcquisitionMode": _MODES.get(channel.modality or metadata.modality or ""),
        "IlluminationType": "Transmitted" if channel.transmitted else None,
        "Color": int.from_bytes(rgba, "big", signed=True) if rgba else None,
        **_with_unit("EmissionWavelength", channel.emission_nm, "nm"),
        **_with_unit("ExcitationWavelength", channel.excitation_nm, "nm"),
    }
