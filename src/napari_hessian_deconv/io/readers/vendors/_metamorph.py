"""MetaMorph's .nd: a text that plans an acquisition, beside an STK or TIFF for each stack."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from ...image import Metadata, ReadError
from ...units import positive
from .. import light, tiff, tiff_vendors
from .._claims import check_planned
from ..layouts import acquired_part
from ..source import DAMAGED, Series, Source, StackedPixels, reading

_SUFFIXES = (".stk", ".tif", ".tiff")
_LINE = re.compile(r'^"(\w+)",[ \t]*"?(.*?)"?\s*$', re.MULTILINE)
# The axes of a page, which come last in a TIFF's series.
_PAGE_AXES = 5


@dataclass(frozen=True)
class _Set:
    path: Path
    values: dict[str, str]
    files: np.ndarray
    """The path for each position, time and wavelength; None where there is no file."""


@contextmanager
def open_nd(path: Path) -> Iterator[Source]:
    found = _read_set(path)
    if not found.files.any():
        raise ReadError(
            f"its pixels are in STK or TIFF files whose names begin with {path.stem}, and there "
            "are none. Put them beside it."
        )
    groups = _alike_waves(found)
    yield Source(
        [partial(_series, found, at, *group) for at in range(len(found.files)) for group in groups]
    )


def files_of(path: Path) -> list[Path]:
    """The images that belong to a .nd file; none if it cannot be read."""
    try:
        with reading(path):
            return [file for file in _read_set(path).files.flat if file]
    except ReadError:
        return []


def _read_set(path: Path) -> _Set:
    values = dict(_LINE.findall(path.read_text("latin-1")))
    if "NDInfoFile" not in values:
        raise ReadError(f"it is not a MetaMorph set, whatever its name says. {DAMAGED}")
    loops = {"DoStage": "NStagePositions", "DoTimelapse": "NTimePoints", "DoWave": "NWavelengths"}
    shape = [
        int(positive(values.get(count)) or 1) if values.get(switch) == "TRUE" else 1
        for switch, count in loops.items()
    ]
    beside = {
        _key(one.stem): one for one in path.parent.iterdir() if one.suffix.lower() in _SUFFIXES
    }
    check_planned(np.prod(shape, dtype=float), len(beside))

    def endings(switch: str, *words: str) -> list[str]:
        return [*words] if values.get(switch) == "TRUE" else ["", *words]

    files = np.full(shape, None, object)
    for at, time, wave in np.ndindex(*shape):
        names = itertools.product(
            endings(
                "DoWave", f"_w{wave + 1}{values.get(f'WaveName{wave + 1}', '')}", f"_w{wave + 1}"
            ),
            endings("DoStage", f"_s{at + 1}"),
            endings("DoTimelapse", f"_t{time + 1}"),
        )
        keys = (_key(path.stem + "".join(parts)) for parts in names)
        files[at, time, wave] = next((beside[key] for key in keys if key in beside), None)
    return _Set(path, values, files)


def _key(name: str) -> str:
    """MetaMorph replaces some of the signs in a wavelength's name when it names a file."""
    return re.sub("[^0-9a-z]", "-", name.lower())


def _stack(path: Path) -> Series:
    with tiff.open_tiff(path) as source:
        return source.series[0]()


def _alike_waves(found: _Set) -> list[tuple[list[int], int]]:
    """The wavelengths that make one image, and the time points from one frame of it to the next.

    A wavelength may have no z series, another camera, or only every nth time point.
    """
    present = found.files.astype(bool)
    reached = np.flatnonzero(present.any(axis=(0, 2)))
    groups = defaultdict(list)
    for wave in np.flatnonzero(present.any(axis=(0, 1))).tolist():
        pixels = _stack(next(filter(None, found.files[..., wave].flat))).levels[0]
        times = np.flatnonzero(present[..., wave].any(axis=0))
        # Having only the first of two time points is how a stopped acquisition ends.
        stride = int(np.gcd.reduce(times)) or (present.shape[1] if len(reached) > 2 else 1)
        groups[pixels.shape, pixels.dtype, stride].append(wave)
    return [(waves, key[-1]) for key, waves in groups.items()]


def _series(found: _Set, at: int, waves: list[int], stride: int) -> Series:
    name = found.values.get(f"Stage{at + 1}", "") if len(found.files) > 1 else ""
    files = found.files[at, ::stride][:, waves]
    if not files.any():
        raise ReadError(
            f"the files of position {name or at + 1} are absent. Choose another series."
        )
    stacks = {file: _stack(file) for file in files.flat if file}
    first = next(iter(stacks.values()))
    # The last stack of a stopped acquisition may be short.
    whole = {file for file, one in stacks.items() if one.levels[0].shape == first.levels[0].shape}
    kept, notices = acquired_part(np.vectorize(whole.__contains__)(files), "TC")
    files = files[np.ix_(*kept)]
    pixels = StackedPixels([StackedPixels([stacks[one].levels[0] for one in row]) for row in files])

    depth = "Z" * (len(first.letters) - _PAGE_AXES)
    # Without a z series, the planes of a file were streamed in time.
    if found.values.get("DoZSeries") != "TRUE":
        depth = first.letters[:-_PAGE_AXES]
    own = [stacks[file].stated for file in files[0]]
    step = light.number(found.values.get("ZStepSize"))
    stated = replace(
        first.stated,
        voxel_size_um=light.known(Z=positive(abs(step or 0))) | first.stated.voxel_size_um,
        time_step_s=light.tolerantly(_timing, files[:, 0]).time_step_s or first.stated.time_step_s,
        channels=tuple(
            replace(
                one.channel(0),
                name=found.values.get(f"WaveName{waves[i] + 1}") or one.channel(0).name,
                modality=one.modality,
                pinhole_au=one.pinhole_au,
            )
            for i, one in zip(kept[1], own, strict=True)
        ),
        modality=None,
        pinhole_au=None,
        name=name,
        notices=(*notices, *(said for one in stacks.values() for said in one.stated.notices)),
        direction=first.stated.direction or light.direction_if_negative(step),
    )
    letters = "TC" + depth + first.letters[-_PAGE_AXES:]
    return Series([pixels], letters, stated, files=(found.path, *files.flat))


def _timing(frames: np.ndarray) -> Metadata:
    """From the first plane of the first frame to that of the last."""
    times = []
    for path in (frames[0], frames[-1]):
        with tifffile.TiffFile(path) as file:
            times += tiff_vendors.metamorph_times(file)[:1]
    if len(times) < 2 or len(frames) < 2:
        return Metadata()
    return Metadata(time_step_s=positive(round((times[1] - times[0]) / (len(frames) - 1), 3)))
