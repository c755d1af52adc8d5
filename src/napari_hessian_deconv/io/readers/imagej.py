"""Calibration, channels and optics from the metadata that ImageJ and Fiji save."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..._spec.result import assumed
from ..calibration import filled
from ..image import Channel, Metadata
from ..record import KEY, Record
from ..units import positive, to_micrometres, to_seconds
from . import light
from .colors import hex_color
from .noted import Noted, noted_optics

# The calibration by which ImageJ marks signed pixels: a straight line, from -32768 in steps of 1.
_SIGNED = (0, -32768, 1)
_CALIBRATED = assumed(
    "stored-values", "ImageJ shows these pixels through a calibration. The stored values were read."
)


def find_record(values: dict[str, Any]) -> Record | None:
    match = re.search(rf"^{KEY} = (.*)$", str(values.get("Info", "")), re.MULTILINE)
    return Record.from_json(match[1]) if match else None


def imagej_metadata(
    values: dict[str, Any], pixel_size: dict[str, float], channel_count: int
) -> Metadata:
    """`pixel_size` is from the resolution tags, in the unit that only `values` names."""
    steps = {**pixel_size, "Z": positive(str(values.get("spacing")).removeprefix("-"))}
    unit = values.get("unit")
    sizes = {
        axis: to_micrometres(step, values.get(f"{axis.lower()}unit", unit))
        for axis, step in steps.items()
    }
    names = _channel_names(values.get("Labels"), channel_count)
    colors = _channel_colors(values.get("LUTs"), channel_count)
    stated = Metadata(
        voxel_size_um={axis: size for axis, size in sizes.items() if size},
        time_step_s=to_seconds(values.get("finterval"), values.get("tunit", "s")),
        channels=tuple(
            Channel(name, color=color) for name, color in zip(names, colors, strict=True)
        ),
        notices=(_CALIBRATED,) if "cf" in values and not is_signed(values) else (),
        direction=light.direction_if_negative(values.get("spacing")),
    )
    # Bio-Formats leaves lines of "key = value" when it imports a file.
    lines = (line.partition(" = ") for line in str(values.get("Info", "")).splitlines())
    return filled(stated, noted_optics(Noted(line[::2] for line in lines), channel_count))


def is_signed(values: dict[str, Any]) -> bool:
    return tuple(values.get(key) for key in ("cf", "c0", "c1")) == _SIGNED


def _channel_names(labels: Any, count: int) -> list[str | None]:
    """The planes' labels are channel names if they repeat with the channels."""
    labels = labels if isinstance(labels, list) else []
    names = labels[:count]
    if (
        len(labels) < max(count, 2)
        or any(label != names[i % count] for i, label in enumerate(labels))
        or any(re.match(r"[czt]:\d+/\d+", name) for name in names)
    ):
        return [None] * count
    return [name or None for name in names]


def _channel_colors(tables: Any, count: int) -> list[str | None]:
    if tables is None or np.size(tables) != count * 3 * 256:
        return [None] * count
    return [hex_color(table[:, -1]) for table in np.reshape(tables, (count, 3, 256))]
