"""Telling a real calibration from a placeholder, and possible optics from impossible ones."""

from __future__ import annotations

import math
import re
from dataclasses import fields, replace
from itertools import pairwise
from typing import Any, TypeVar

from .._spec.result import assumed, doubtful
from ..optics.microscope import STAGE, Optics
from .image import Channel, Metadata

Facts = TypeVar("Facts", Channel, Metadata)

# What drawing programs, printers and scanners put in a file that nobody calibrated.
_DOTS_PER_INCH = (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 400, 600, 1200, 2400, 4800)
_SMALLEST_UM, _LARGEST_UM = 1e-5, 1e4
_MOST_ANISOTROPY = 1000
# What microscopes and their users call a channel of transmitted light.
_TRANSMITTED_NAMES = re.compile(
    r"(?<![a-z])(bright.?field|bf|dic|phase|phc|ph[123]|trans|transmi[st]\w+|tl|td|t.?pmt|esid|dodt"
    r"|chd)(?![a-z])",
    re.IGNORECASE,
)
# Labels and stages of the cell cycle that only look like those.
_FLUORESCENT_NAMES = re.compile(
    r"[pP]H3|(?i:chd\d|td.?(tom|eos)|trans.?golgi|\b(s|m|g[012]).phase)"
)
# Files often state no method, and say it in a name such as "STAR RED_STED" or "488 SIM".
# SIM1 and Sim are genes.
_TECHNIQUE_NAMES = {
    "STED": re.compile(r"(?<![a-z])g?sted(?![a-z])", re.IGNORECASE),
    "SIM": re.compile(r"(?<![A-Za-z])([23]D|[Ni]|TIRF)?SIM(?![A-Za-z]|\d\b)|(?i:[23]d.?sim\b)"),
}
# Time points are uneven if the longest step is this many times the shortest.
_UNEVEN = 1.1


def filled(first: Facts, second: Facts) -> Facts:
    """`first`, with what it lacks taken from `second`."""
    values: dict[str, Any] = {
        spec.name: getattr(first, spec.name) or getattr(second, spec.name) for spec in fields(first)
    }
    if isinstance(first, Metadata) and isinstance(second, Metadata):
        values["voxel_size_um"] = second.voxel_size_um | first.voxel_size_um
        values["notices"] = first.notices + second.notices
        if len(first.channels) == len(second.channels):
            values["channels"] = tuple(map(filled, first.channels, second.channels))
    return replace(first, **values)


def vetted(stated: Metadata, shape: tuple[int, ...], *, trusted: bool = False) -> Metadata:
    """What can be believed of a file's metadata, with a notice for all that cannot.

    A `trusted` voxel size is one that this package wrote, so it is no placeholder.
    """
    notices = list(stated.notices)
    sizes = {axis: size for axis, size in stated.voxel_size_um.items() if axis in stated.axes}
    if not trusted:
        sizes = _real_sizes(sizes, notices)
    sizes = _completed_sizes(sizes, stated.axes, notices)

    count = shape[stated.axes.index("C")] if "C" in stated.axes else 1
    # Names and wavelengths that cannot be matched to the channels are worse than none.
    channels = stated.channels if len(stated.channels) == count else (Channel(),) * count
    channels = tuple(_possible_channel(channel, stated, notices) for channel in channels)
    for technique in filter(None, (channel.technique for channel in channels)):
        if technique != "STED":
            notices.append(_beyond_the_models(technique))
    shared: dict[str, Any] = {
        name: _possible(name, getattr(stated, name), notices)
        for name in ("sample_index", "sheet_um", "pinhole_spacing_um", "sheet_angle_deg", "scan")
    }
    if "Z" not in stated.axes:
        shared |= dict.fromkeys(STAGE)
    for name in ("modality", "pinhole_au"):
        if len(values := {getattr(channel, name) for channel in channels}) == 1:
            cleared: dict[str, Any] = {name: None}
            channels = tuple(replace(channel, **cleared) for channel in channels)
        shared[name] = values.pop() if len(values) == 1 else None

    aperture = _possible("numerical_aperture", stated.numerical_aperture, notices)
    index = _possible("immersion_index", stated.immersion_index, notices)
    if aperture and index and aperture >= index:
        notices.append(
            assumed(
                "optics-ignored",
                f"The file's immersion index ({index:g}) is impossible with its numerical aperture "
                f"({aperture:g}), and was ignored.",
            )
        )
        index = None
    return replace(
        stated,
        voxel_size_um=sizes,
        time_step_s=stated.time_step_s if "T" in stated.axes else None,
        times_s=_uneven_times(stated, shape),
        channels=channels,
        numerical_aperture=aperture,
        immersion_index=index,
        notices=tuple(dict.fromkeys(notices)),
        direction=stated.direction if "Z" in stated.axes else None,
        **shared,
    )


def _uneven_times(stated: Metadata, shape: tuple[int, ...]) -> tuple[float, ...]:
    """From the first. Times that do not rise, or are not one for each time point, say nothing."""
    times = stated.times_s
    steps = sorted(after - before for before, after in pairwise(times))
    if "T" not in stated.axes or len(times) != shape[stated.axes.index("T")] or not steps:
        return ()
    if not all(0 < step < math.inf for step in steps) or steps[-1] < _UNEVEN * steps[0]:
        return ()
    return tuple(round(float(time - times[0]), 6) for time in times)


def _real_sizes(sizes: dict[str, float], notices: list[str]) -> dict[str, float]:
    lateral = [size for axis, size in sizes.items() if axis != "Z"]
    if lateral and (any(map(_is_placeholder, lateral)) or set(sizes.values()) == {1.0}):
        notices.append(
            assumed(
                "voxel-size-ignored",
                f"The file's pixel size of {lateral[0]:.4g} µm looks like a placeholder, "
                "and was ignored.",
            )
        )
        return {}
    step = sizes.get("Z")
    if step and not (
        _SMALLEST_UM < step < _LARGEST_UM
        and all(1 / _MOST_ANISOTROPY < step / size < _MOST_ANISOTROPY for size in lateral)
    ):
        notices.append(
            assumed(
                "voxel-size-ignored",
                f"The file's z step of {step:.4g} µm is not plausible, and was ignored.",
            )
        )
        return {axis: size for axis, size in sizes.items() if axis != "Z"}
    return sizes


def _is_placeholder(size_um: float) -> bool:
    return not _SMALLEST_UM < size_um < _LARGEST_UM or any(
        math.isclose(25400 / size_um, dots, rel_tol=2e-4) for dots in _DOTS_PER_INCH
    )


def _completed_sizes(sizes: dict[str, float], axes: str, notices: list[str]) -> dict[str, float]:
    lateral = sizes.get("X") or sizes.get("Y")
    if lateral is None:
        notices.append(
            assumed(
                "voxel-size-guessed",
                "The pixel size is unknown. Set the voxel size to make or resample a PSF.",
            )
        )
        return sizes
    if "X" not in sizes or "Y" not in sizes:
        notices.append(
            assumed(
                "square-pixels",
                "The file gives the pixel size along one axis only; pixels were taken as square.",
            )
        )
    if "Z" in axes and "Z" not in sizes:
        notices.append(
            assumed(
                "voxel-size-guessed",
                "The z step is unknown. Set the voxel size to make or resample a 3-D PSF.",
            )
        )
    sizes = {"Y": lateral, "X": lateral} | sizes
    return {axis: sizes[axis] for axis in "ZYX" if axis in sizes}


def _possible_channel(channel: Channel, image: Metadata, notices: list[str]) -> Channel:
    modality = channel.modality or image.modality
    pinhole = channel.pinhole_au or image.pinhole_au
    # Any name is that of fluorescence if a wavelength comes with it.
    name = channel.name or ""
    named = not channel.emission_nm and _TRANSMITTED_NAMES.search(_FLUORESCENT_NAMES.sub("", name))
    techniques = (one for one, words in _TECHNIQUE_NAMES.items() if words.search(name))
    return replace(
        channel,
        transmitted=channel.transmitted or bool(named),
        technique=channel.technique or next(techniques, None),
        emission_nm=_possible("emission_nm", channel.emission_nm, notices),
        excitation_nm=_possible("excitation_nm", channel.excitation_nm, notices),
        modality=modality,
        pinhole_au=None if modality == "widefield" else _possible("pinhole_au", pinhole, notices),
    )


def _beyond_the_models(technique: str) -> str:
    if technique.startswith("raw "):
        return doubtful(
            "raw-technique",
            f"These are {technique} data. Each phase or detector element is restored on its own, "
            "which does not reconstruct them: use the microscope's software for that.",
        )
    if technique == "lattice light sheet":
        return doubtful(
            "no-psf-model",
            "These are lattice light sheet data. The model's sheet is a Gaussian with no side "
            "lobes, so prefer a PSF measured from beads.",
        )
    return doubtful(
        "no-psf-model",
        f"These are {technique} data, for which there is no PSF model. Prefer a PSF measured from "
        "beads that were recorded and processed in the same way."
        + (" Raw SIM must be reconstructed first." if technique == "SIM" else ""),
    )


def _possible(name: str, value: Any, notices: list[str]) -> Any:
    try:
        return getattr(Optics(**{name: value}), name)
    except ValueError as error:
        notices.append(assumed("optics-ignored", f"A value in the file was ignored. {error}"))
        return None
