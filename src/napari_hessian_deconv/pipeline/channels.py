"""Each channel's optics, from the file and from the user, and the channels that are left alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._spec.result import Notice, assumed, done, doubtful
from ..io.image import Channel, Metadata
from ..optics._stage import StageScan
from ..optics.microscope import STAGE, WIDTHS, Optics
from .recipe import PsfSource

Overrides = Mapping[str, Any]
"""Fields of `Optics` that the user has given."""

_WAVELENGTHS = ("emission_nm", "excitation_nm")
_DEPLETION = {"depletion_nm", "saturation_factor", "z_doughnut_share"}
# What a file may state, in words, and its unit.
_STATED = {
    "model": ("kind of microscope", ""),
    "numerical_aperture": ("numerical aperture", ""),
    "emission_nm": ("emission wavelength", " nm"),
    "excitation_nm": ("excitation wavelength", " nm"),
    "immersion_index": ("immersion's index", ""),
    "sample_index": ("sample's index", ""),
    "pinhole_au": ("pinhole", " AU"),
    "pinhole_spacing_um": ("pinholes' spacing", " µm"),
    "sheet_um": ("sheet's thickness", " µm"),
    "direction": ("direction", ""),
    "sheet_angle_deg": ("sheet's angle", "°"),
    "scan": ("scan's direction", ""),
}
_OF_SOME_MODELS = {
    "pinhole_au": ("pinhole", "the confocal and spinning-disk models"),
    "pinhole_spacing_um": ("pinholes' spacing", "the spinning-disk model"),
    "sheet_um": ("sheet's thickness", "the light-sheet model"),
    "thickness_um": ("sample's thickness", "a widefield image that is restored in 2-D"),
    "depletion_nm": ("depletion wavelength", "the STED model"),
    "saturation_factor": ("saturation factor", "the STED model"),
    "z_doughnut_share": ("z doughnut's share", "the STED model"),
}
# An Airyscan's own pinhole is wide open. What resolves is each element of its detector, this wide.
_AIRYSCAN_ELEMENT_AU = 0.2
_ALL_TRANSMITTED = (
    "The image shows only transmitted light, and is left unchanged. "
    "To restore it all the same, give a PSF or a wavelength."
)


def channel_count(metadata: Metadata, shape: Sequence[int]) -> int:
    """Each colour of an RGB image counts as a channel."""
    return math.prod(n for letter, n in zip(metadata.axes, shape, strict=True) if letter in "CS")


def file_channel(metadata: Metadata, channel: int) -> int:
    """The colours of an RGB image follow one another within each of the file's channels."""
    if "S" not in metadata.axes:
        return channel
    return channel // 3 if "C" in metadata.axes else 0


def _stated(metadata: Metadata, channel: int) -> Channel:
    return metadata.channel(file_channel(metadata, channel))


def _is_airyscan(metadata: Metadata, channel: int) -> bool:
    return _stated(metadata, channel).technique in ("Airyscan", "raw Airyscan")


def channel_optics(metadata: Metadata, channel: int, overrides: Overrides) -> Optics:
    """What the file says of a channel's optics, corrected by what the user says."""
    known = metadata.optics(file_channel(metadata, channel))
    if _is_airyscan(metadata, channel):
        known = replace(known, model="confocal", pinhole_au=_AIRYSCAN_ELEMENT_AU)
    known = replace(known, model=implied_model(metadata, channel, overrides) or known.model)
    if (
        "model" not in overrides
        and set(WIDTHS) & set(overrides)
        and not _DEPLETION & set(overrides)
    ):
        known = replace(known, model="gaussian")
    return replace(known, **overrides)


def implied_model(metadata: Metadata, channel: int, overrides: Overrides) -> str | None:
    """The kind of microscope that the file states, or that follows from it or from given values."""
    stated = _stated(metadata, channel)
    model = stated.modality or metadata.modality
    if stated.technique == "STED" or (model in (None, "confocal") and _DEPLETION & set(overrides)):
        return "sted"
    scanned = metadata.scan is not None or set(STAGE) & set(overrides)
    return model or ("light-sheet" if scanned else None)


def stage_scan(
    metadata: Metadata, given: Sequence[Overrides], voxel_size_um: Sequence[float] | None
) -> StageScan | None:
    """The scan that the file or the user states, which is the same for all channels."""
    stated = {name: getattr(metadata, name) for name in STAGE}
    each = [{name: one.get(name, stated[name]) for name in STAGE} for one in given or ({},)]
    if any(one != each[0] for one in each):
        raise ValueError(
            "The channels have different sheet angles or scans, but they are of one stack. "
            "Give one sheet_angle_deg and one scan for all."
        )
    return StageScan.of(Optics(**each[0]), voxel_size_um)


def spread_optics(
    metadata: Metadata, count: int, given: Sequence[Overrides]
) -> tuple[tuple[Overrides, ...], list[Notice]]:
    """One wavelength for all channels goes only to those that lack one, if there are any."""
    if len(given) != 1:
        return tuple(given), []
    sets, notices = [dict(given[0]) for _ in range(count)], []
    for name in (name for name in _WAVELENGTHS if name in given[0]):
        known = {c: nm for c in range(count) if (nm := getattr(_stated(metadata, c), name))}
        if 0 < len(known) < count:
            for channel in known:
                del sets[channel][name]
            kept = ", ".join(f"{nm:g}" for nm in known.values())
            text = (
                f"The {_STATED[name][0]} of {given[0][name]:g} nm is used only where the file has "
                f"none; its own ({kept} nm) are kept. Give one for each channel to replace them."
            )
            notices.append(done("optics-filled", text))
    return (tuple(sets) if notices else tuple(given)), notices


def passed_through(
    metadata: Metadata, count: int, source: PsfSource, measured: int = 0
) -> dict[int, Notice]:
    """The channels that are copied as they are, and why. There are `measured` PSFs from files.

    An image of nothing but transmitted light is restored if the user says what its PSF is.
    """
    if source.kind == "none":
        return {}
    given = source.optics if len(source.optics) == count else (source.optics or ({},))[:1] * count
    transmitted = [c for c in range(count) if _stated(metadata, c).transmitted]
    insisted = source.kind != "optics" or any({*_WAVELENGTHS, *WIDTHS} & set(one) for one in given)
    if len(transmitted) == count and insisted:
        return {}
    unknown = [
        channel
        for channel, overrides in enumerate(given)
        if channel not in transmitted
        and set(_WAVELENGTHS) & set(channel_optics(metadata, channel, overrides).missing())
    ]
    rest = count - len(transmitted) - len(unknown)
    # With no wavelength anywhere, one is asked for. A measured PSF needs none.
    if not rest or (source.kind != "optics" and not 1 < measured == rest):
        unknown = []
    notices = {}
    for channel in sorted(transmitted + unknown):
        number, name = file_channel(metadata, channel), _stated(metadata, channel).name
        cause = "shows transmitted light" if channel in transmitted else "has no wavelength"
        text = f"Channel {number}{f' ({name})' if name else ''} {cause}, and is left unchanged."
        if channel in unknown:
            text += " If it is fluorescence, give its emission wavelength."
        if len(transmitted) == count:
            text = _ALL_TRANSMITTED
        say = done if channel in transmitted and len(transmitted) < count else doubtful
        notices[channel] = say("passed-through", text)
    return notices


def assumed_model(metadata: Metadata, channel: int, overrides: Overrides) -> Notice | None:
    """What is assumed of the kind of microscope, if anything."""
    model = channel_optics(metadata, channel, overrides).model
    if _is_airyscan(metadata, channel):
        if model != "confocal" or "pinhole_au" in overrides:
            return None
        return assumed(
            "model-assumed",
            f"The Airyscan is taken for a confocal with a pinhole of {_AIRYSCAN_ELEMENT_AU} Airy "
            "units, the size of one element of its detector.",
        )
    if implied_model(metadata, channel, overrides) or "model" in overrides or model == "gaussian":
        return None
    return assumed(
        "model-assumed",
        "The image does not say what kind of microscope made it, so widefield is assumed. "
        "Choose the model if it was another, such as a confocal.",
    )


def optics_notices(metadata: Metadata, channel: int, overrides: Overrides) -> Iterator[Notice]:
    """What was assumed of the microscope, and each value of the file's that was replaced."""
    if notice := assumed_model(metadata, channel, overrides):
        yield notice
    stated = vars(metadata.optics(file_channel(metadata, channel))) | {
        "model": implied_model(metadata, channel, {})
    }
    for name, (words, unit) in _STATED.items():
        old, new = stated[name], overrides.get(name)
        if old is None or new is None or old == new:
            continue
        if isinstance(old, float):
            if math.isclose(old, new, rel_tol=1e-3):
                continue
            old, new = f"{old:.4g}{unit}", f"{new:.4g}{unit}"
        yield done("optics-set", f"The {words} is set to {new}, in place of the file's {old}.")


def unused_optics(
    metadata: Metadata, given: Mapping[int, Overrides], *, volumes: bool
) -> Iterator[Notice]:
    """Of the values that the user gave for these channels, those that none of their PSFs heeds."""
    used = {
        name
        for channel, overrides in given.items()
        for name in channel_optics(metadata, channel, overrides).used()
    }
    for name, (words, holder) in _OF_SOME_MODELS.items():
        heeded = name in used and not (volumes and name == "thickness_um")
        if not heeded and any(name in overrides for overrides in given.values()):
            yield done("optics-unused", f"The {words} is not used: it counts only for {holder}.")


def with_optics(metadata: Metadata, overrides: Sequence[Overrides]) -> Metadata:
    """The metadata with what the user said of each channel's optics, for the result to keep."""
    if not any(overrides):
        return metadata
    channels = []
    for number, optics in enumerate(overrides):
        own = {name: optics[name] for name in (*_WAVELENGTHS, "pinhole_au") if name in optics}
        if optics.get("model", "gaussian") != "gaussian":
            own["modality"] = optics["model"]
        channel = metadata.channel(number)
        channels.append(channel if channel.transmitted else replace(channel, **own))
    shared: dict[str, Any] = {
        name: values.pop()
        for name in _STATED.keys() - {"model", "pinhole_au", *_WAVELENGTHS}
        if len(values := {one.get(name) for one in overrides}) == 1 and None not in values
    }
    return replace(metadata, channels=tuple(channels), **shared)
