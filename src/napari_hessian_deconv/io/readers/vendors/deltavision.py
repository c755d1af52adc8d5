"""DeltaVision, through the mrc package, which also knows the objectives by their numbers."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...._spec.result import doubtful
from ...calibration import filled
from ...image import Channel, Metadata, ReadError
from ...units import positive
from .. import _history, light, objectives
from .._claims import check_held, left_over
from .._rows import turned
from ..arrays import Stamp
from ..layouts import StridedPixels, folded
from ..source import CUT_SHORT, Series, Source
from ._stripes import has_stripes

SUFFIXES = (".dv", ".r3d")
_HEADER_BYTES = 1024
_TITLES = slice(224, _HEADER_BYTES)
_BYTE_ORDER_AT, _LITTLE_ENDIAN = 96, b"\xa0\xc0"
_NOTES_LENGTH_AT = 92
_MOST_CHANNELS = 5
# What Priism's libraries write for a wavelength that they were not told.
_NO_WAVELENGTH = 999
# The places of some of the numbers that are noted with each plane.
_TIME, _STAGE_Z, _EXCITATION, _EMISSION = 1, 4, 10, 11
_PROJECTED = doubtful("processed", "By its name, softWoRx has projected this image already.")
# An OMX stores raw SIM along z, as angle, depth and phase (from the manual of SIMcheck).
_ANGLES, _PHASES = 3, 5
# Planes whose noted depths differ by less than this share of the z step are at one depth.
_SAME_DEPTH = 0.25


@contextmanager
def open_deltavision(path: Path) -> Iterator[Source]:
    import mrc

    if not mrc.DVFile.is_supported_file(str(path)):
        raise ReadError("it is not a DeltaVision file, whatever its name says. Copy it again.")
    with path.open("rb") as handle:
        start = handle.read(_HEADER_BYTES)
    order = "<" if start[_BYTE_ORDER_AT:].startswith(_LITTLE_ENDIAN) else ">"
    check_held(struct.unpack_from(f"{order}I", start, _NOTES_LENGTH_AT)[0], path.stat().st_size)
    try:
        file = mrc.DVFile(path)
    except ValueError as error:  # It maps the pixels, which must be there.
        raise ReadError(CUT_SHORT) from error
    with file:
        yield Source([partial(_series, file, Stamp.of(path))])


def _series(file: Any, stamp: Stamp) -> Series:
    header = file.hdr
    sizes = {axis: max(length, 1) for axis, length in file.sizes.items()}
    if math.prod(sizes[axis] for axis in "TCZ") != header.n_sections:
        raise ReadError(
            f"its {header.n_sections} planes do not divide into {sizes['C']} channels and "
            f"{sizes['T']} time points. Save the complete part in softWoRx."
        )
    start = _HEADER_BYTES + header.ext_hdr_len
    stated = filled(
        light.tolerantly(_stated, header, sizes["C"], stamp.path),
        light.tolerantly(_recorded, file, sizes),
    )
    axes = list(sizes.items())
    if not stated.channel(0).technique and _is_striped(stamp, start, file.dtype, sizes):
        raw = tuple(replace(stated.channel(i), technique="raw SIM") for i in range(sizes["C"]))
        stated = replace(stated, channels=raw)
    if stated.channel(0).technique == "raw SIM":
        at, depths = list(sizes).index("Z"), sizes["Z"] // (_ANGLES * _PHASES)
        axes[at : at + 1] = [("angles", _ANGLES), ("Z", depths), ("phases", _PHASES)]
    names, shape = zip(*axes, strict=True)
    pixels, letters, joined = folded(StridedPixels.packed(stamp, start, file.dtype, shape), names)
    held = (stamp.size - start) // (sizes["Y"] * sizes["X"] * file.dtype.itemsize)
    # Reduced copies may follow the planes.
    more = () if header.n_subres > 1 else left_over(held - header.n_sections)
    return turned(Series([pixels], letters, stated).with_notices(*joined, *more))


def _is_striped(stamp: Stamp, start: int, dtype: np.dtype, sizes: dict[str, int]) -> bool:
    """Whether the first channel, at the first time, looks like the raw SIM of an OMX."""
    depths, rest = divmod(sizes["Z"], _ANGLES * _PHASES)
    if rest or dtype.kind == "c":
        return False
    row = sizes["X"] * dtype.itemsize
    step = math.prod(list(sizes.values())[list(sizes).index("Z") + 1 :]) * dtype.itemsize
    steps = (depths * _PHASES * step, _PHASES * step, step, row, dtype.itemsize)
    shape = (_ANGLES, depths, _PHASES, sizes["Y"], sizes["X"])
    offsets = [range(0, n * one, one) for n, one in zip(shape, steps, strict=True)]
    return has_stripes(StridedPixels(stamp, start, dtype, offsets))


def _single(value: float) -> float | None:
    """The shortest number that a 32-bit float stands for."""
    return positive(str(np.float32(abs(value))))


def _stated(header: Any, count: int, path: Path) -> Metadata:
    from mrc.lenses import D as LENSES

    lens = LENSES.get(header.lens_num, {})
    with path.open("rb") as handle:
        titles = handle.read(_HEADER_BYTES)[_TITLES].decode("latin-1")
    structured = "_SIR" in path.stem or "SI Recon" in titles
    history = _history.in_notes(titles, "softWoRx") or _history.in_names(path.stem)
    waves = [getattr(header, f"wave{i + 1}") if i < _MOST_CHANNELS else 0 for i in range(count)]
    stated = Metadata(
        voxel_size_um=light.known(Z=_single(header.dz), Y=_single(header.dy), X=_single(header.dx)),
        channels=tuple(
            # A negative wavelength stands for the polariser, in transmitted light.
            Channel(
                emission_nm=None if wave == _NO_WAVELENGTH else positive(wave),
                transmitted=wave < 0,
                technique="SIM" if structured else None,
            )
            for wave in waves
        ),
        notices=(*history, _PROJECTED) if "_PRJ" in path.stem else history,
        direction=light.direction_if_negative(header.dz),
    )
    return filled(stated, objectives.lens(*map(lens.get, ("lensNA", "immersion", "name"))))


def _recorded(file: Any, sizes: dict[str, int]) -> Metadata:
    """What was noted with each plane, if the file has kept that.

    The library's own reading of it holds only for the byte order of this machine.
    """
    header = file.hdr
    if file.ext_hdr is None or header.n_floats <= _EMISSION:
        return Metadata()
    with open(file.path, "rb") as handle:
        handle.seek(_BYTE_ORDER_AT)
        order = "<" if handle.read(2) == _LITTLE_ENDIAN else ">"
    grid = {axis: length for axis, length in sizes.items() if axis in "TCZ"}
    count = header.n_sections * (header.n_ints + header.n_floats)
    numbers = np.frombuffer(file.ext_hdr.buffer, f"{order}f4", count).reshape(*grid.values(), -1)

    def along(axis: str, entry: int) -> list[float]:
        place = [slice(None) if other == axis else 0 for other in grid]
        return numbers[(*place, header.n_ints + entry)].tolist()

    times, depths = along("T", _TIME), along("Z", _STAGE_Z)
    lights = zip(along("C", _EMISSION), along("C", _EXCITATION), strict=True)
    technique = "raw SIM" if _is_raw_sim(depths, abs(header.dz)) else None
    return Metadata(
        time_step_s=positive((times[-1] - times[0]) / max(len(times) - 1, 1)),
        times_s=tuple(times),
        channels=tuple(
            Channel(None, positive(em), positive(ex), technique=technique) for em, ex in lights
        ),
        direction=light.direction_if_negative(depths[-1] - depths[0]),
    )


def _is_raw_sim(depths: list[float], step: float) -> bool:
    """Whether the stage stood still for the phases, and went through its depths for each angle."""
    if len(depths) % (_ANGLES * _PHASES):
        return False
    by_depth = np.reshape(depths, (_ANGLES, -1, _PHASES))
    return bool(np.ptp(by_depth, axis=(0, 2)).max() < _SAME_DEPTH * step < np.ptp(by_depth))
