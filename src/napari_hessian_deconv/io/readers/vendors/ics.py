"""The Image Cytometry Standard, versions 1 and 2, which Huygens writes: a text, then pixels."""

from __future__ import annotations

import gzip
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path, PureWindowsPath

import numpy as np

from ...._spec.result import assumed
from ...blocks import Region, extent
from ...calibration import filled
from ...image import Channel, Metadata, ReadError
from ...units import positive, to_micrometres, to_seconds
from .. import _history, light, objectives
from .._claims import DEFLATE, check_held, left_over
from .._rows import turned
from ..arrays import Stamp, byte_count
from ..layouts import StridedPixels, folded
from ..source import CUT_SHORT, DAMAGED, Pixels, Series, Source

SUFFIXES = (".ics", ".ids")
_AXES = {"x": "X", "y": "Y", "z": "Z", "t": "T", "time": "T"}
_AXES |= dict.fromkeys(("c", "ch", "channel", "p", "probe", "tensor"), "C")
_DIRECTIONS = {"upward": "away", "downward": "towards"}
_LONGEST_LINE = 2**16
_SHEET_WIDTH = assumed("sheet-width", "The file's width of the sheet was taken as its FWHM.")

Header = dict[str, list[str]]
"""The values of each line, under its leading words, such as "layout sizes"."""


@contextmanager
def open_ics(path: Path) -> Iterator[Source]:
    text = _text_of(path)
    header, end = _read_header(text)
    if source := header.get("source file"):
        data, start = (
            text.with_name(PureWindowsPath(source[0]).name),
            int(header.get("source offset", ["0"])[0]),
        )
    elif end is not None and header["ics_version"][0].startswith("2"):
        data, start = text, end
    else:
        data, start = _beside(text, ".ids"), 0
    yield Source([partial(_series, header, text, Stamp.of(data), start)])


def is_from_huygens(path: Path) -> bool:
    return _by_huygens(_read_header(_text_of(path))[0])


def _by_huygens(header: Header) -> bool:
    """Fiji goes by its maker's initials, and turns the rows of no other ICS."""
    return "SVI" in " ".join(header.get("history software", ()))


def _text_of(path: Path) -> Path:
    return _beside(path, ".ics") if path.suffix.lower() == ".ids" else path


def _beside(path: Path, suffix: str) -> Path:
    """Version 1 keeps the text and the pixels in two files."""
    endings = (suffix, suffix.upper(), f"{suffix}.gz")
    for other in map(path.with_suffix, endings):
        if other.is_file():
            return other
    raise ReadError(
        f"its other half, {path.with_suffix(suffix).name}, is absent. Put it beside it."
    )


def _read_header(path: Path) -> tuple[Header, int | None]:
    """The header, and the byte after its last line if that says "end"."""
    header: Header = {}
    with path.open("rb") as handle:
        # The first two characters are those that separate words and lines.
        separator = handle.readline(3)[:1].decode("latin-1") or "\t"
        while line := handle.readline(_LONGEST_LINE):
            words = [word.strip() for word in line.decode("latin-1").rstrip().split(separator)]
            if not header and words[0] != "ics_version":
                break
            if words[0] == "end":
                return header, handle.tell()
            if words[0] == "history":  # It is free text, whose keys may repeat.
                key, *rest = " ".join(words[1:]).split() or [""]
                header.setdefault(f"history {key.lower()}", []).extend(rest)
                continue
            of_sensor = words[1:2] in (["s_params"], ["s_states"])
            count = 3 if of_sensor else 1 if words[0] == "ics_version" else 2
            header[" ".join(words[:count]).lower()] = words[count:]
    if not header:
        raise ReadError(f"it is not an image in the Image Cytometry Standard. {DAMAGED}")
    return header, None


def _series(header: Header, text: Path, data: Stamp, start: int) -> Series:
    if not {"layout order", "layout sizes"} <= header.keys():
        raise ReadError(CUT_SHORT)
    names = [name.lower() for name in header["layout order"]]
    sizes = dict(enumerate(map(int, header["layout sizes"])))
    dtype = _dtype(header, sizes.pop(names.index("bits")))
    shape = tuple(sizes.values())[::-1]
    axes = [_AXES.get(names[i], f"entries of the axis {names[i]}") for i in sizes][::-1]

    compression = header.get("representation compression", ["uncompressed"])[0]
    stored: Pixels
    if compression == "gzip" or data.path.suffix == ".gz":
        check_held(math.prod(shape) * dtype.itemsize, data.size - start, DEFLATE)
        stored = _GzipPixels(data, start, dtype, shape)
        held = _inflated_size(data)
    elif compression == "uncompressed":
        stored = StridedPixels.packed(data, start, dtype, shape)
        held = data.size - start
    else:
        raise ReadError(f"its compression, {compression}, is not supported. Save it uncompressed.")
    pixels, letters, notices = folded(stored, axes)
    plane = math.prod(n for n, axis in zip(shape, axes, strict=True) if axis in ("Y", "X"))
    notices += left_over((held - byte_count(stored)) // (plane * dtype.itemsize))
    count = shape[axes.index("C")] if "C" in axes else 1
    parts = (
        light.tolerantly(_calibration, header, names),
        light.tolerantly(_optics, header, count),
    )
    # The program's own name may have "deconvolution" in it.
    keys = [key for key in header if re.match("filename|history (?!software)", key)]
    notices += _history.in_notes([" ".join([key, *header[key]]) for key in keys], "a program")
    stated = reduce(filled, parts, Metadata(notices=notices))
    series = Series([pixels], letters, stated, files=tuple(dict.fromkeys((text, data.path))))
    return turned(series) if _by_huygens(header) else series


def _inflated_size(file: Stamp) -> int:
    """A gzip stream ends in its length, as far as 32 bits hold that; 0 if it does not."""
    with file.path.open("rb") as handle:
        handle.seek(max(file.size - 4, 0))
        size = int.from_bytes(handle.read(4), "little")
    return size if size <= DEFLATE * file.size else 0


def _dtype(header: Header, bits: int) -> np.dtype:
    form = header.get("representation format", ["integer"])[0]
    signed = header.get("representation sign", ["unsigned"])[0] == "signed"
    kind = {"real": "f", "float": "f", "complex": "c"}.get(form, "i" if signed else "u")
    order = header.get("representation byte_order", ["1"])
    if bits not in (8, 16, 32, 64, 128):
        raise ReadError(f"its pixels have {bits} bits. Save them with 8, 16, 32 or 64.")
    return np.dtype(f"{'>' if order[0] not in ('0', '1') else '<'}{kind}{bits // 8}")


@dataclass(eq=False)
class _GzipPixels:
    """One stream, which can only be inflated from its start. A piece is therefore large."""

    file: Stamp
    start: int
    dtype: np.dtype
    shape: tuple[int, ...]

    MOST_BYTES = 2**28

    def __post_init__(self) -> None:
        grain = list(self.shape)
        for axis in range(len(grain) - 2):
            rest = math.prod(grain[axis + 1 :]) * self.dtype.itemsize
            grain[axis] = min(grain[axis], max(self.MOST_BYTES // rest, 1))
        self.grain = tuple(grain)

    def read(self, region: Region) -> np.ndarray:
        self.file.check()
        block = np.empty(extent(region), self.dtype)
        length = math.prod(self.shape[-2:]) * self.dtype.itemsize
        with self.file.path.open("rb") as handle:
            handle.seek(self.start)
            with gzip.GzipFile(fileobj=handle) as stream:
                for index in np.ndindex(block.shape[:-2]):
                    place = [part.start + i for part, i in zip(region, index, strict=False)]
                    stream.seek(
                        int(np.ravel_multi_index([0, *place], (1, *self.shape[:-2]))) * length
                    )
                    if len(plane := stream.read(length)) < length:
                        raise ReadError(CUT_SHORT)
                    block[index] = np.frombuffer(plane, self.dtype).reshape(self.shape[-2:])[
                        region[-2:]
                    ]
                # Reading on from the last plane makes gzip test the checksum of them all.
                if stream.tell() == math.prod(self.shape) * self.dtype.itemsize:
                    stream.read(1)
        return block


def _calibration(header: Header, names: list[str]) -> Metadata:
    scales, units = header.get("parameter scale", []), header.get("parameter units", [])
    steps = {
        _AXES.get(name): (light.number(scale) or 0, unit)
        for name, scale, unit in zip(names, scales, units, strict=False)
    }
    sizes = {a: to_micrometres(abs(steps[a][0]), steps[a][1]) for a in "ZYX" if a in steps}
    return Metadata(
        voxel_size_um=light.known(**sizes),
        time_step_s=to_seconds(*steps["T"]) if "T" in steps else None,
        direction=light.direction_if_negative(steps["Z"][0]) if "Z" in steps else None,
    )


def _optics(header: Header, count: int) -> Metadata:
    unset: set[str] = set()

    def entry(key: str, channel: int) -> str:
        """A line has one value for each channel, or one for all."""
        values = header.get(f"sensor {key.lower()}") or [""]
        return values[channel] if len(values) >= count else values[0] if len(values) == 1 else ""

    def word(key: str, channel: int = 0) -> str:
        """Huygens fills in what it was never told, and marks that as a default."""
        if entry(f"s_states {key}", channel) == "default":
            unset.add(key)
            return ""
        return entry(f"s_params {key}", channel)

    aperture = positive(word("NumAperture"))
    channels = []
    for i in range(count):
        emission, excitation = positive(word("LambdaEm", i)), positive(word("LambdaEx", i))
        kind, radius = entry("type", i), positive(word("PinholeRadius", i)) or 0
        diameter = light.pinhole_diameter(radius)
        two_photon = (positive(word("ExPhotonCnt", i)) or 1) > 1
        channels.append(
            Channel(
                emission_nm=emission,
                excitation_nm=excitation,
                modality="two-photon" if two_photon else objectives.modality(kind),
                pinhole_au=light.airy_units(diameter, aperture, emission or excitation),
                transmitted=objectives.is_transmitted(kind),
                technique=objectives.technique(kind),
            )
        )
    kinds = {channel.modality for channel in channels}
    sheet = positive(word("SPIMPlaneGaussWidth")) if "light-sheet" in kinds else None
    stated = Metadata(
        channels=tuple(channels),
        numerical_aperture=aperture,
        immersion_index=positive(word("RefrInxLensMedium") or word("RefInxLensMedium")),
        notices=(_SHEET_WIDTH,) if sheet else (),
        sample_index=positive(word("RefrInxMedium") or word("RefInxMedium")),
        sheet_um=sheet,
        pinhole_spacing_um=positive(word("PinholeSpacing")) if "spinning-disk" in kinds else None,
        direction=_DIRECTIONS.get(word("ImagingDirection")),
    )
    if not unset:
        return stated
    text = (
        f"The file marks these as mere defaults, so they were ignored: {', '.join(sorted(unset))}."
    )
    return replace(stated, notices=(*stated.notices, assumed("optics-ignored", text)))
