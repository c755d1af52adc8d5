"""Nikon ND2, through the nd2 package."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...._spec.result import Notice, doubtful
from ...blocks import Region
from ...calibration import filled
from ...image import Channel, Metadata, ReadError
from ...units import positive, to_seconds
from .. import _history, light, objectives
from .._claims import DEFLATE, check_held, check_planned
from ..arrays import Stamp
from ..colors import hex_color
from ..layouts import PlanePixels, PlaneReader, acquired_part, folded
from ..source import CUT_SHORT, Series, Source

_IN_A_FRAME = "CYXS"
# Stands for the number of a frame that was planned and never stored.
_ABSENT = -1
# The settings of the first frame, and their code for an axis of the picture that is time.
_PICTURE, _TIME_AXIS = "ImageMetadataSeqLV|0", 2
# The distance between the pinholes of Yokogawa's disks, in µm at the disk.
_PINHOLE_SPACINGS_UM = {"CSU-W1": 500, "CSU-X1": 253}
_OTHER_LOOPS = {"U": "steps of a custom loop", "R": "repeats that it does not describe"}
_MODALITIES = {
    "multiphoton": "two-photon",
    "spinningDiskConfocal": "spinning-disk",
    "laserScanConfocal": "confocal",
    "sweptFieldConfocalPinhole": "confocal",
    "sweptFieldConfocalSlit": "confocal",
    "dsdConfocal": "confocal",
}


@contextmanager
def open_nd2(path: Path) -> Iterator[Source]:
    import nd2

    with nd2.ND2File(path) as file:
        yield Source(_positions(file, Stamp.of(path)))


def _positions(file: Any, stamp: Stamp) -> list[Callable[[], Series]]:
    """A series for each position of the stage."""
    stored = _stored_frames(file, stamp)
    loops, surplus = _loops(file, len(stored))
    check_planned(math.prod(loops.values()), len(stored))
    frames = np.arange(math.prod(loops.values())).reshape(tuple(loops.values()))
    frames[~np.isin(frames, stored)] = _ABSENT
    readers = (_calibration, _timing, _times, _focus, _optics, _processing)
    parts = [light.tolerantly(read, file) for read in readers]
    stated = reduce(filled, [*parts, _barest(_picture(file))], Metadata(notices=surplus))
    axes = [axis if axis in "TZ" else _OTHER_LOOPS[axis] for axis in loops if axis != "P"]
    series = partial(_series, file, stamp, axes)
    if "P" not in loops:
        return [partial(series, frames, stated)]
    stage = [loop.parameters for loop in file.experiment if loop.type == "XYPosLoop"]
    names = dict(enumerate(point.name for loop in stage for point in loop.points))
    return [
        partial(series, own, replace(stated, name=names.get(number) or f"XYPos:{number}"))
        for number, own in enumerate(np.moveaxis(frames, list(loops).index("P"), 0))
    ]


def _series(file: Any, stamp: Stamp, axes: list[str], frames: Any, stated: Metadata) -> Series:
    present = frames != _ABSENT
    if stated.name and not present.any():
        raise ReadError(
            f"the acquisition was stopped before position {stated.name}. Choose another series."
        )
    kept, notices = acquired_part(present, axes)
    # All channels of a frame are interleaved, so they are read together.
    found = file.attributes
    frame = (found.channelCount or 1, found.heightPx, found.widthPx, file.components_per_channel)
    planes = PlanePixels(
        stamp, partial(_frames, frame), np.asarray(frames[np.ix_(*kept)]), frame, file.dtype
    )
    pixels, letters, joined = folded(planes, [*axes, *_IN_A_FRAME])
    return Series([pixels], letters, replace(stated, notices=notices + joined + stated.notices))


def _picture(file: Any) -> dict[str, Any]:
    """The first frame's settings as they are stored; nothing for the older kinds of file."""
    if file.version < (3, 0):
        return {}
    chunk = file.unstructured_metadata(strip_prefix=False, include={_PICTURE}).get(_PICTURE)
    return chunk.get("SLxPictureMetadata", {}) if isinstance(chunk, dict) else {}


def _barest(picture: dict[str, Any]) -> Metadata:
    """The library gives these with the channels, and so loses them over any fault in those."""
    pixel = positive(picture.get("dCalibration")) if picture.get("bCalibrated") else None
    in_time = _TIME_AXIS in (picture.get("ePictureXAxis"), picture.get("ePictureYAxis"))
    return Metadata(
        voxel_size_um=light.known(Y=pixel, X=pixel),
        numerical_aperture=positive(picture.get("dObjectiveNA")),
        immersion_index=positive(picture.get("dRefractIndex1")),
        notices=(light.LINE_SCAN,) if in_time else (),
    )


def _loops(file: Any, frame_count: int) -> tuple[dict[str, int], tuple[Notice, ...]]:
    """The length of each loop, outermost first. The library overlooks frames beyond its loops."""
    loops = {axis: length for axis, length in file.sizes.items() if axis not in _IN_A_FRAME}
    planned = math.prod(loops.values())
    if frame_count <= planned:
        return loops, ()
    if frame_count % planned == 0:
        return {"R": frame_count // planned, **loops}, ()
    text = f"The file holds {frame_count} frames, but describes only the {planned} that were read."
    return loops, (doubtful("part-read", text),)


def _stored_frames(file: Any, stamp: Stamp) -> list[int]:
    """The library answers with zeros for a frame that is absent, or lies beyond the file's end."""
    attributes = file.attributes
    # It offers no public list of the frames; legacy files have none, and fail by themselves.
    offsets = getattr(file._rdr, "_frame_offsets", None)
    if offsets is None:
        check_held(attributes.sequenceCount, stamp.size)
        return list(range(attributes.sequenceCount))
    values = attributes.heightPx * attributes.widthPx * attributes.componentCount
    check_held(
        values * file.dtype.itemsize, stamp.size, DEFLATE if attributes.compressionType else 1
    )
    length = (
        0
        if attributes.compressionType == "lossless"
        else attributes.heightPx * attributes.widthBytes
    )
    if length and max(offsets.values(), default=0) + length > stamp.size:
        raise ReadError(CUT_SHORT)
    return list(offsets)


@contextmanager
def _frames(shape: tuple[int, ...], file: Stamp) -> Iterator[PlaneReader]:
    import nd2

    def read(index: int, region: Region) -> np.ndarray:
        frame = opened.read_frame(index).reshape(shape)
        # Colours are stored as blue, green and red. The frame is a view of the open file.
        return (frame[..., ::-1] if shape[-1] == 3 else frame)[region].copy()

    with nd2.ND2File(file.path) as opened:
        yield read


def _calibration(file: Any) -> Metadata:
    """The library gives a step of 1 along an axis that was never calibrated."""
    if file.is_legacy:
        steps, calibrated = file.voxel_size(), [step != 1 for step in file.voxel_size()]
    else:
        volume = file.metadata.channels[0].volume
        steps, calibrated = volume.axesCalibration, volume.axesCalibrated
    sizes = zip("XYZ", steps, calibrated, strict=True)
    return Metadata(
        voxel_size_um=light.known(**{a: positive(abs(step)) for a, step, real in sizes if real})
    )


def _timing(file: Any) -> Metadata:
    for loop in file.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop"):
            period = getattr(loop.parameters, "periods", [loop.parameters])[0]
            step = positive(period.periodDiff.avg) or positive(period.periodMs)
            return Metadata(time_step_s=to_seconds(step or _recorded_period_ms(file), "ms"))
    return Metadata()


def _times(file: Any) -> Metadata:
    """Each takes a read of its own, so they are looked up only where the periods differ."""
    loops = [one.parameters for one in file.experiment if one.type in ("TimeLoop", "NETimeLoop")]
    periods = [period for loop in loops for period in getattr(loop, "periods", [loop])]
    if len(periods) < 2 and not any(p.periodDiff.max > 1.1 * p.periodDiff.min for p in periods):
        return Metadata()
    firsts: dict[int, int] = {}
    for frame, place in enumerate(file.loop_indices[: file.attributes.sequenceCount]):
        firsts.setdefault(place.get("T", 0), frame)
    stamps = (file.frame_metadata(frame).channels[0].time for frame in firsts.values())
    return Metadata(times_s=tuple(stamp.relativeTimeMs / 1000 for stamp in stamps))


def _recorded_period_ms(file: Any) -> float | None:
    """An acquisition with no delay states no period, but each frame has its time."""
    second = next((i for i, place in enumerate(file.loop_indices) if place.get("T") == 1), None)
    if second is None:
        return None
    start, end = (file.frame_metadata(i).channels[0].time.relativeTimeMs for i in (0, second))
    return positive(end - start)


def _focus(file: Any) -> Metadata:
    for loop in file.experiment:
        if loop.type == "ZStackLoop" and loop.count > 1:
            step, rising = loop.parameters.stepUm, loop.parameters.bottomToTop
            return Metadata(
                voxel_size_um=light.known(Z=positive(abs(step))),
                direction="away" if rising and step >= 0 else "towards",
            )
    return Metadata()


def _processing(file: Any) -> Metadata:
    return Metadata(notices=_history.in_notes(" ".join(file.text_info.values()), "NIS-Elements"))


def _optics(file: Any) -> Metadata:
    described = file.metadata.channels
    text = file.text_info.get("description", "")
    texts = re.split(r"Plane #\d+:", text)[1:]
    if len(texts) != len(described):
        texts = [text if len(described) == 1 else ""] * len(described)
    notices: list[Notice] = []
    channels = tuple(_channel(*pair, notices) for pair in zip(described, texts, strict=True))
    lens = described[0].microscope
    stated = filled(
        Metadata(channels=channels, notices=tuple(notices)),
        objectives.lens(
            lens.objectiveNumericalAperture, lens.immersionRefractiveIndex, lens.objectiveName
        ),
    )
    if any(channel.modality == "spinning-disk" for channel in channels):
        spacing = next((um for disk, um in _PINHOLE_SPACINGS_UM.items() if disk in text), None)
        return replace(stated, pinhole_spacing_um=_in_the_sample(spacing, lens))
    return stated


def _in_the_sample(length_um: float | None, lens: Any) -> float | None:
    """A length at a spinning disk, which lies behind the objective and the stand's zoom."""
    magnification = positive(lens.objectiveMagnification)
    if not length_um or not magnification:
        return None
    return length_um / magnification / (positive(lens.zoomMagnification) or 1)


def _channel(described: Any, text: str, notices: list[Notice]) -> Channel:
    channel, lens = described.channel, described.microscope
    flags = list(lens.modalityFlags or ())
    # For a colour camera, the library makes up wavelengths.
    grey = described.volume.componentCount == 1
    emission = positive(channel.emissionLambdaNm) if grey else None
    # The library names the first line of a laser bank, even if it was off. The text is right.
    lines = re.findall(r"ExW:\s*([\d.]+);[^\r\n]*;\s*(On|Off|Active)\b", text)
    lasers = [line for line, state in lines if state != "Off"]
    if grey and not lines:
        lasers = [channel.excitationLambdaNm]
    excitation = light.exciting_laser(lasers, emission)
    modality = next((kind for flag, kind in _MODALITIES.items() if flag in flags), None)
    # Swept fields and disks have cameras too, and older files name them only in the text.
    mode = re.findall(r"Modality:.*", text)
    modality = modality or objectives.modality(mode) or ("widefield" if "camera" in flags else None)
    technique = objectives.technique(" ".join(flags + mode))

    disk = light.pinhole_in(re.findall(r"Disk Position:.*", text))
    pinhole_um, pinhole = positive(lens.pinholeDiameterUm) or disk, None
    if pinhole_um and modality == "spinning-disk" and not technique:
        pinhole = light.airy_units(
            _in_the_sample(pinhole_um, lens),
            positive(lens.objectiveNumericalAperture),
            emission or excitation,
        )
    if pinhole_um and not pinhole and modality in ("confocal", "spinning-disk"):
        notices.append(light.unknown_pinhole(pinhole_um))
    return Channel(
        name=channel.name or None,
        emission_nm=emission,
        excitation_nm=excitation,
        color=hex_color(channel.color[:3]),
        modality=modality,
        pinhole_au=pinhole,
        transmitted=objectives.is_transmitted(" ".join(flags)),
        technique=technique,
    )
