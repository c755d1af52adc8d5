"""The record in every file that this package writes: its provenance, and what the format lacks."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, is_dataclass, replace
from os import PathLike, fspath
from typing import Any

import numpy as np

from .._version import __version__
from .calibration import filled
from .image import Channel, Metadata, WriteError

KEY = "napari-hessian-deconv"
FORMAT_VERSION = 1

_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def printable(text: str) -> str:
    """The text without the control characters that XML cannot hold even when they are escaped."""
    return _NOT_IN_XML.sub("\ufffd", text)


@dataclass(frozen=True)
class StoredAxes:
    """How the axes of an array are stored in a file."""

    axes: str
    shape: tuple[int, ...]
    groups: tuple[str, ...]
    """For each axis of the file, the array's axes that it merges. The first letter names it,
    and the last varies slowest: "TP" is a time axis that runs through each position in turn."""

    def length(self, letters: str) -> int:
        """The joint length of some axes; an axis that the array lacks has length 1."""
        return math.prod(
            n for axis, n in zip(self.axes, self.shape, strict=True) if axis in letters
        )

    @property
    def order(self) -> str:
        """The array's axes from the slowest in the file to the fastest."""
        return "".join(axis for group in self.groups for axis in group[::-1] if axis in self.axes)

    @property
    def stored(self) -> dict[str, int]:
        """The length of each axis of the file, in its order."""
        return {group[0]: self.length(group) for group in self.groups}

    def describes(self, axes: str, shape: tuple[int, ...]) -> bool:
        """Whether a file still has this layout, which editing it elsewhere may have changed."""
        found = [(axis, n) for axis, n in zip(axes, shape, strict=True) if n > 1]
        return found == [(axis, n) for axis, n in self.stored.items() if n > 1]

    def restore(self, stored: Any) -> Any:
        """The array as it was given to the writer."""
        unmerged = stored.reshape([self.length(axis) for axis in self.order])
        return unmerged.transpose([self.order.index(axis) for axis in self.axes])


Layout = StoredAxes
"""The same class, under the name that earlier programs import."""


@dataclass(frozen=True)
class Record:
    """What is known of an image when it is written."""

    layout: StoredAxes
    metadata: Metadata
    provenance: dict[str, Any] | None
    top_row_first: bool = True
    """False from the releases that kept the rows of every input in their stored order."""

    def to_json(self) -> str:
        """Strict JSON in ASCII, on one line."""
        return json.dumps(
            {
                "format_version": FORMAT_VERSION,
                "software": KEY,
                "version": __version__,
                "provenance": _plain(self.provenance),
                "layout": _plain(self.layout),
                "top_row_first": self.top_row_first,
                "metadata": _plain(replace(self.metadata, notices=())),
            }
        )

    @classmethod
    def from_json(cls, text: str | None) -> Record | None:
        """None if there is no record, or it is damaged or of a later format."""
        try:
            values = json.loads(text or "")
            if values["format_version"] != FORMAT_VERSION:
                return None
            layout, metadata = values["layout"], values["metadata"]
            channels = tuple(Channel(**channel) for channel in metadata["channels"])
            return cls(
                StoredAxes(layout["axes"], tuple(layout["shape"]), tuple(layout["groups"])),
                Metadata(**metadata | {"channels": channels, "notices": ()}),
                values["provenance"],
                bool(values.get("top_row_first")),
            )
        except (ValueError, KeyError, TypeError):
            return None

    def stored_channels(self) -> tuple[Channel, ...]:
        """The channels of the file, among which are the RGB samples if it has no axis for them."""
        channels = [self.metadata.channel(i) for i in range(self.layout.length("C"))]
        if "CS" not in self.layout.groups or self.layout.length("S") == 1:
            return tuple(channels)
        samples = [("red", "#ff0000"), ("green", "#00ff00"), ("blue", "#0000ff")]
        samples += [(f"sample {i + 1}", "#ffffff") for i in range(3, self.layout.length("S"))]
        return tuple(
            replace(channel, name=f"{channel.name or ''} {name}".strip(), color=color)
            for name, color in samples[: self.layout.length("S")]
            for channel in channels
        )

    def complete(self, stated: Metadata) -> Metadata:
        """Add what the format could not hold. Its own fields win: other programs edit those."""
        written = self.metadata
        stored = self.stored_channels()
        channels = stated.channels
        if len(channels) != len(stored) or all(map(_is_unedited, channels, stored)):
            channels = written.channels
        sizes = {
            axis: exact
            if math.isclose(size, exact := written.voxel_size_um.get(axis, 0), rel_tol=1e-6)
            else size
            for axis, size in stated.voxel_size_um.items()
        }
        return replace(
            filled(stated, written),
            axes=written.axes,
            name=written.name,
            channels=channels,
            voxel_size_um=sizes,
            origin_um=written.origin_um | stated.origin_um,
        )


def _is_unedited(stated: Channel, written: Channel) -> bool:
    return (written.name is None or stated.name in (None, printable(written.name))) and all(
        value is None or math.isclose(value, other or 0)
        for value, other in (
            (stated.emission_nm, written.emission_nm),
            (stated.excitation_nm, written.excitation_nm),
        )
    )


def _plain(value: Any) -> Any:
    """The value in the types that strict JSON has."""
    if is_dataclass(value) and not isinstance(value, type):
        return _plain(asdict(value))
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, PathLike):
        return fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise WriteError(
        f"The provenance holds a {type(value).__name__}. Give text, numbers, lists and mappings."
    )


def is_restored(provenance: dict[str, Any] | None) -> bool:
    """Whether a file's provenance is that of a result, from a batch or from the dock."""
    return provenance is not None and provenance.get("software") == KEY
