"""Images side by side in one labelled PNG."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..io.writers._files import write_whole

_WIDTH, _GAP, _HEADER = 448, 12, 36
_GAMMA = 0.7


def save_comparison(
    path: Path, panels: Mapping[str, np.ndarray], voxel_size_um: Mapping[str, float]
) -> None:
    """A column for each image, scaled to its own range; a stack is projected along z and y."""
    columns = [_views(data, voxel_size_um) for data in panels.values()]
    height = _HEADER + sum(view.height + _GAP for view in columns[0].values())
    sheet = Image.new("L", (_GAP + len(columns) * (_WIDTH + _GAP), height), 32)
    draw = ImageDraw.Draw(sheet)
    large, small = ImageFont.load_default(20), ImageFont.load_default(14)
    for number, (title, views) in enumerate(zip(panels, columns, strict=True)):
        left, top = _GAP + number * (_WIDTH + _GAP), _HEADER
        draw.text((left, 7), title, fill=255, font=large)
        for label, view in views.items():
            sheet.paste(view, (left, top))
            draw.text((left + 6, top + 4), label, 255, small, stroke_width=1, stroke_fill=0)
            top += view.height + _GAP
    content = io.BytesIO()
    sheet.save(content, Image.registered_extensions().get(Path(path).suffix.lower(), "PNG"))
    write_whole(Path(path), content.getvalue())


def _views(data: np.ndarray, steps: Mapping[str, float]) -> dict[str, Image.Image]:
    planes = {"xy": (data, steps["Y"])}
    if data.ndim == 3:
        planes = {
            "xy, maximum along z": (data.max(axis=0), steps["Y"]),
            "xz, maximum along y": (data.max(axis=1), steps["Z"]),
        }
    views = {}
    for label, (plane, step) in planes.items():
        low, high = np.percentile(plane, (0.5, 99.8))
        grey = 255 * np.clip((plane - low) / (high - low or 1), 0, 1) ** _GAMMA
        height = round(_WIDTH * plane.shape[0] * step / (plane.shape[1] * steps["X"]))
        views[label] = Image.fromarray(grey.astype(np.uint8)).resize(
            (_WIDTH, height), Image.Resampling.BILINEAR
        )
    return views
