"""Imaris 5.5 and later, an HDF5 file with a pyramid, through h5py."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...._spec.result import Notice, assumed
from ...blocks import Region
from ...calibration import filled
from ...image import Channel, Metadata, ReadError
from ...units import positive, to_micrometres
from .. import _history, light, objectives
from .._claims import left_over
from ..arrays import Stamp
from ..colors import hex_color
from ..layouts import PlanePixels, PlaneReader, acquired_part
from ..source import CUT_SHORT, Series, Source
from ._hdf5 import check_stored, open_file

_LOOKED_AT = 256
_PLACEHOLDERS = assumed(
    "optics-ignored",
    "The file gives the same wavelength for excitation and emission, which was ignored.",
)


@contextmanager
def open_imaris(path: Path) -> Iterator[Source]:
    with open_file(path) as file:
        # A file with several images numbers all but the first.
        suffixes = [""] if "DataSet" in file else []
        while suffixes and f"DataSet{len(suffixes)}" in file:
            suffixes.append(str(len(suffixes)))
        if not suffixes:
            raise ReadError("it is an HDF5 file with no Imaris image in it. Choose another file.")
        stamp = Stamp.of(path)
        yield Source(
            [
                partial(_series, stamp, file[f"DataSet{n}"], file.get(f"DataSetInfo{n}", {}))
                for n in suffixes
            ]
        )


def _numbered(group: Any, word: str) -> list[Any]:
    members: list[Any] = []
    while (name := f"{word} {len(members)}") in group:
        members.append(group[name])
    return members


def _texts(group: Any) -> dict[str, str]:
    """Imaris stores each attribute as an array of single letters."""
    texts = {}
    for key, value in getattr(group, "attrs", {}).items():
        raw = value.tobytes() if getattr(value, "dtype", np.dtype("O")).kind == "S" else value
        text = raw.decode("utf-8", "replace") if isinstance(raw, bytes) else str(raw)
        texts[key] = text.strip("\0 ")
    return texts


def _series(stamp: Stamp, images: Any, info: Any) -> Series:
    levels: list[PlanePixels] = []
    notices: tuple[str, ...] = ()
    channels: list[int] = []
    for level in _numbered(images, "ResolutionLevel"):
        groups = [_numbered(time, "Channel") for time in _numbered(level, "TimePoint")]
        keys = np.full((len(groups), max(map(len, groups))), None, object)
        for time, channel in np.ndindex(keys.shape):
            if channel < len(groups[time]) and "Data" in groups[time][channel]:
                keys[time, channel] = groups[time][channel]["Data"].name
        kept, stopped = acquired_part(keys.astype(bool), "TC")
        keys = keys[np.ix_(*kept)]
        data = images.file[keys[0, 0]]
        # The arrays are padded to whole chunks.
        own, finest = _texts(data.parent), {} if levels else _texts(info.get("Image"))
        sizes = [positive(own.get(f"ImageSize{a}") or finest.get(a)) for a in "ZYX"]
        if levels and not all(sizes):
            break
        shape = tuple(int(size or n) for size, n in zip(sizes, data.shape, strict=True))
        if any(size > n for size, n in zip(shape, data.shape, strict=True)):
            raise ReadError(CUT_SHORT)
        piece = tuple(map(min, data.chunks or (1, 1, 1), shape))
        if not levels:
            check_stored(data)
            notices, channels = stopped + _beyond(data, shape), kept[1].tolist()
        elif keys.shape != levels[0].keys.shape:
            break
        levels.append(PlanePixels(stamp, _stacks, keys, shape, data.dtype, piece))
    parts = (
        light.tolerantly(_calibration, info, levels[0].plane),
        light.tolerantly(_timing, info, levels[0].shape[0]),
        light.tolerantly(_optics, info, channels),
    )
    return Series(levels, "TCZYX", reduce(filled, parts, Metadata(notices=notices)))


def _beyond(data: Any, shape: tuple[int, ...]) -> tuple[Notice, ...]:
    """Planes past the stated depth are padding if they are empty."""
    first = shape[0]
    has_light = first < len(data) and data[first, :_LOOKED_AT, :_LOOKED_AT].any()
    return left_over(len(data) - first) if has_light else ()


@contextmanager
def _stacks(file: Stamp) -> Iterator[PlaneReader]:
    def read(name: str, region: Region) -> np.ndarray:
        return opened[name][region]

    with open_file(file.path) as opened:
        yield read


def _calibration(info: Any, shape: tuple[int, ...]) -> Metadata:
    """The extent runs from the outer edge of the first voxel to that of the last."""
    image, steps = _texts(info.get("Image")), {}
    for i, (axis, length) in enumerate(zip("XYZ", shape[::-1], strict=True)):
        start, end = (light.number(image.get(f"Ext{end}{i}")) for end in ("Min", "Max"))
        if start is not None and end is not None:
            steps[axis] = (end - start) / length
    unit = image.get("Unit") or "um"
    return Metadata(
        voxel_size_um=light.known(**{a: to_micrometres(abs(s), unit) for a, s in steps.items()}),
        direction=light.direction_if_negative(steps.get("Z")),
    )


def _timing(info: Any, count: int) -> Metadata:
    if count < 2:
        return Metadata()
    times = _texts(info.get("TimeInfo"))
    first, last = (datetime.fromisoformat(times[f"TimePoint{n}"]) for n in (1, count))
    stamps = filter(None, (times.get(f"TimePoint{n + 1}") for n in range(count)))
    return Metadata(
        time_step_s=positive((last - first).total_seconds() / (count - 1)),
        times_s=tuple((datetime.fromisoformat(one) - first).total_seconds() for one in stamps),
    )


def _wavelength(text: str) -> float | None:
    return light.band_in(text) or positive(text.removesuffix("nm"))


def _optics(info: Any, indices: list[int]) -> Metadata:
    image = _texts(info.get("Image"))
    described = [_texts(info.get(f"Channel {i}")) for i in indices]
    log = [image.get("Description", ""), *_texts(info.get("Log")).values()]
    channels, notices = [], [*_history.in_notes(" ".join(log), "a program")]
    for values in described:
        mode = values.get("MicroscopeMode") or image.get("MicroscopeMode", "")
        emission, excitation = (
            _wavelength(values.get(f"LSM{kind}Wavelength", ""))
            for kind in ("Emission", "Excitation")
        )
        if emission and emission == excitation:
            emission = excitation = None
            notices.append(_PLACEHOLDERS)
        color = [light.number(part) or 0 for part in values.get("Color", "").split()]
        name = values.get("Name", "")
        channels.append(
            Channel(
                None if name.startswith("(name not") else name or None,
                emission,
                excitation,
                hex_color(round(255 * part) for part in color) if len(color) == 3 else None,
                modality=objectives.modality(mode),
                transmitted=objectives.is_transmitted(mode),
                technique=objectives.technique(mode),
            )
        )
    lens = {key: text for one in (*described, image) for key, text in one.items() if text}
    # Imaris fills in 1 for an index that it does not know.
    immersion, sample = (
        index if (index := positive(lens.get(f"RefractionIndex{medium}"))) != 1 else None
        for medium in ("Immersion", "Embedding")
    )
    return Metadata(
        channels=tuple(channels),
        numerical_aperture=positive(lens.get("NumericalAperture")),
        immersion_index=immersion,
        notices=tuple(notices),
        sample_index=sample,
    )
