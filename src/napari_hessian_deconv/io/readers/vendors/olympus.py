"""Olympus FluoView OIB and OIF, through oiffile: a TIFF and a text of settings for each plane."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import tifffile

from ...._spec.result import Notice
from ...blocks import Region
from ...calibration import filled
from ...image import Channel, Metadata, ReadError
from ...units import positive, to_micrometres, to_seconds
from .. import light, objectives
from .._claims import ANY_CODING, check_held, check_planned
from ..arrays import Stamp
from ..layouts import PlanePixels, PlaneReader, acquired_part, folded
from ..source import CUT_SHORT, Series, Source

_AXES = {"T": "T", "C": "C", "Z": "Z", "L": "emission bands"}
_PLACE = re.compile(r"([A-Z])(\d+)")
# Opening an OIB reads its whole table of contents, so several planes are read each time.
_PLANES_AT_ONCE = 8


@contextmanager
def open_olympus(path: Path) -> Iterator[Source]:
    import oiffile

    if path.suffix.lower() == ".oif" and not Path(f"{path}.files").is_dir():
        raise ReadError(f"its pixels are in the folder {path.name}.files. Put that beside it.")
    with oiffile.OifFile(path) as file:
        # Names such as s_C001Z002.tif; a reference image has other letters, and is a series.
        groups = defaultdict(list)
        for name in file.glob():
            if name.lower().endswith(".tif"):
                groups[re.sub(r"\d", "", PureWindowsPath(name).stem)].append(name)
        if not groups:
            raise ReadError(CUT_SHORT)
        found = sorted(groups.values(), key=len, reverse=True)
        yield Source(
            [partial(_series, file, Stamp.of(path), names, names is found[0]) for names in found]
        )


def _series(file: Any, stamp: Stamp, names: list[str], main: bool) -> Series:
    places = [{a: int(n) for a, n in _PLACE.findall(PureWindowsPath(name).stem)} for name in names]
    order = [axis for axis in places[0] if axis not in "TCZ"] + list("TCZ")
    axes = [_AXES.get(axis, f"entries of the {axis} axis") for axis in order]
    planned = _planned(file.mainfile) if main else {}
    lengths = [max(planned.get(a, 1), *(place.get(a, 1) for place in places)) for a in order]
    grid = [n if a in places[0] else 1 for a, n in zip(order, lengths, strict=True)]
    check_planned(math.prod(grid), len(names))
    keys = np.full(grid, None, object)
    for name, place in zip(names, places, strict=True):
        keys[tuple(place.get(axis, 1) - 1 for axis in order)] = name
    kept, notices = acquired_part(keys.astype(bool), axes)
    keys = keys[np.ix_(*kept)]

    with file.open_file(keys.flat[0]) as handle, tifffile.TiffFile(handle) as tiff:
        plane = tiff.series[0]
        check_held(plane.nbytes, tiff.filehandle.size, 1 if plane.keyframe.is_final else ANY_CODING)
    rows = _vertical_axis(file.mainfile) if main else "Y"
    if plane.ndim != 2 or rows != "Y":
        raise ReadError(f"it is a line scan along X and {rows}. Choose an XY image or a stack.")
    piece = (min(keys.shape[-1], _PLANES_AT_ONCE) if file.is_oib else 1, *plane.shape)
    planes = PlanePixels(stamp, _planes, keys, plane.shape, plane.dtype, piece)
    pixels, letters, joined = folded(planes, [*axes, "Y", "X"])
    parts = (
        light.tolerantly(_calibration, file.mainfile),
        light.tolerantly(_optics, file, keys.flat[0], kept[order.index("C")]),
    )
    files = () if file.is_oib else (stamp.path, *(stamp.path.parent / name for name in keys.flat))
    stated = reduce(filled, parts, Metadata(notices=notices + joined))
    return Series([pixels], letters, stated, files=files)


@contextmanager
def _planes(file: Stamp) -> Iterator[PlaneReader]:
    import oiffile

    def read(name: str, region: Region) -> np.ndarray:
        return opened.asarray(name)[region]

    with oiffile.OifFile(file.path) as opened:
        yield read


def _axis_settings(main: Any) -> dict[str, Any]:
    sections = (main[key] for key in main if re.fullmatch(r"Axis \d+ Parameters Common", key))
    return {section.get("AxisCode"): section for section in sections}


def _planned(main: Any) -> dict[str, int]:
    return {
        axis: int(positive(one.get("MaxSize")) or 1) for axis, one in _axis_settings(main).items()
    }


def _vertical_axis(main: Any) -> str:
    order = str(main.get("Axis Parameter Common", {}).get("AxisOrder", "XY"))
    return "Y" if "Y" in order else order.replace("C", "")[1:2]


def _calibration(main: Any) -> Metadata:
    image, axes = main.get("Reference Image Parameter", {}), _axis_settings(main)

    def step(axis: str) -> tuple[float, Any]:
        one = axes.get(axis, {})
        start, end = (light.number(one.get(f"{end}Position")) or 0 for end in ("Start", "End"))
        count = positive(one.get("MaxSize")) or 1
        signed = (end - start) / (count - 1) if count > 1 else 0
        return signed or light.number(one.get("Interval")) or 0, one.get("PixUnit")

    depth, unit = step("Z")
    return Metadata(
        voxel_size_um=light.known(
            Z=to_micrometres(abs(depth), unit),
            Y=to_micrometres(image.get("HeightConvertValue"), image.get("HeightUnit")),
            X=to_micrometres(image.get("WidthConvertValue"), image.get("WidthUnit")),
        ),
        time_step_s=to_seconds(*step("T")),
        direction=light.direction(depth),
    )


def _optics(file: Any, plane: str, indices: np.ndarray) -> Metadata:
    import oiffile

    notices: list[Notice] = []
    stated = Metadata(
        channels=tuple(
            _channel(file.mainfile.get(f"Channel {i + 1} Parameters", {}), notices) for i in indices
        )
    )
    try:
        with file.open_file(name := f"{plane[:-4]}.pty") as text:
            lens = oiffile.SettingsFile(text, name)["Acquisition Parameters Common"]
    except (OSError, KeyError, ValueError):
        return replace(stated, notices=(*notices, light.UNREADABLE))
    if pinhole_um := to_micrometres(lens.get("PinholeDiameter"), "nm"):
        notices.append(light.unknown_pinhole(pinhole_um))
    name = str(lens.get("ObjectiveLens Name"))
    # Olympus writes the immersion as a letter after the magnification: "UPLSAPO 60X O".
    medium = re.search(r"\dX ?([OWS])(?![A-Za-z])", name)
    words = {"O": "oil", "W": "water", "S": "silicone"}[medium[1]] if medium else name
    return replace(
        stated,
        numerical_aperture=positive(lens.get("ObjectiveLens NAValue"))
        or objectives.aperture_in_name(name),
        immersion_index=objectives.immersion_index(words),
        notices=tuple(notices),
    )


def _channel(values: Any, notices: list[Notice]) -> Channel:
    emission = positive(values.get("EmissionWavelength"))
    if not emission and (emission := light.band_in(values.get("BF Name"))):
        notices.append(light.FROM_BAND)
    excitation, dye = positive(values.get("ExcitationWavelength")), values.get("DyeName")
    return Channel(
        name=str(values.get("CH Name", "") if dye in (None, "", "None", "(null)") else dye) or None,
        emission_nm=emission,
        excitation_nm=excitation,
        modality=light.scanner_modality(excitation, emission),
        transmitted=objectives.is_transmitted(values.get("LightType")),
    )
