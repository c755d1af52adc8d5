"""The intensity along a drawn line, through every image layer that is on show."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Shapes
from scipy.ndimage import map_coordinates

from ..._spec.result import Cancelled
from ...io.units import to_micrometres
from ...io.writers._files import write_whole
from ...optics._peak import profile_fwhm
from ...pipeline.results_table import safe_cell
from ..layers import view
from ..layers.display import discard
from ..layers.origin import ROLE, pixels
from ..layers.viewer_state import regridded
from ..session import Session
from ..work.methods import METHODS
from ..work.updates import Note
from ..work.workers import CancelToken, Messages
from .comparison import Comparison
from .drawing import drawing_layer

_MOST_SAMPLES = 2000
_INVITATION = Note("Drag across the image to draw the line.")


@dataclass(frozen=True, eq=False)
class Profiles:
    """The values along one line."""

    distance: np.ndarray
    unit: str
    values: dict[str, np.ndarray]
    """By the name of the layer; NaN where the line leaves it."""

    @property
    def widths(self) -> dict[str, float | None]:
        """The FWHM of each layer's highest peak; None where the line crosses no whole peak."""
        return {name: profile_fwhm(self.distance, values) for name, values in self.values.items()}

    def save(self, path: Path) -> None:
        """A table with a column for each layer, whose heading has its FWHM."""
        text = io.StringIO()
        writer = csv.writer(text)
        headings = [
            safe_cell(name) + ("" if width is None else f" (FWHM {width:.4g} {self.unit})")
            for name, width in self.widths.items()
        ]
        writer.writerow([f"distance ({self.unit})", *headings])
        for row in zip(self.distance, *self.values.values(), strict=True):
            writer.writerow(["" if math.isnan(value) else f"{value:.7g}" for value in row])
        # Without the mark at its start, Excel does not take the text for UTF-8.
        write_whole(path, text.getvalue().encode("utf-8-sig", "backslashreplace"))


class ProfileTool:
    """Measures again whenever the line or the layers change."""

    def __init__(self, session: Session, comparison: Comparison) -> None:
        self._session, self._viewer, self._comparison = session, session.viewer, comparison
        self._worker = session.worker("profile")
        self.line: Shapes | None = None
        self.profiles: Profiles | None = None
        self._copies: list[Shapes] = []
        self._selected: Any = None
        for signal in (session.moved, session.updated, comparison.redrawn):
            signal.connect(self._measure)
        session.removed.connect(self._on_removed)
        comparison.leaving.connect(self.put_away)

    def toggle(self) -> None:
        """Let the user draw the line or, if there is one, put it away."""
        if self.line is not None:
            self.put_away()
            return
        line, layers = drawing_layer(self._session, "Profile line"), self._viewer.layers
        self._selected = layers.selection.active
        # In a grid a layer shows in one cell, so each panel is paired with a copy of the line.
        others = list(self._comparison.panels.items())[:-1]
        with regridded(self._viewer, -2) if others else nullcontext():
            for method, panel in others:
                self._copies.append(drawing_layer(self._session, f"Line on {METHODS[method]}"))
                layers.insert(layers.index(panel.layer) + 1, self._copies[-1])
            layers.append(line)
        line.mode = "add_line"
        line.events.data.connect(self._on_drawn)
        self.line = line
        self._session.say(_INVITATION.text)

    def put_away(self) -> None:
        viewer, layers, selected = self._viewer, [self.line, *self._copies], self._selected
        in_grid = self._copies and self._comparison.active
        self.line, self._copies, self.profiles, self._selected = None, [], None, None
        self._worker.cancel()
        with regridded(viewer, -1) if in_grid else nullcontext():
            discard(viewer, *layers)
        if selected is not None and selected in viewer.layers and not viewer.layers.selection:
            viewer.layers.selection.active = selected

    def _on_removed(self, layer: Any) -> None:
        if layer is self.line or layer in self._copies:
            self._session.mailbox.post(self.put_away)

    def _on_drawn(self, event: Any) -> None:
        if self.line is None or not str(event.action).endswith("ed"):
            return
        for copy in self._copies:
            copy.data = []
            copy.add_lines([shape[[0, -1]] for shape in self.line.data[-1:]])
        if self._session.note == _INVITATION:
            self._session.say("")
        self._measure()

    def _measure(self) -> None:
        viewer, line = self._viewer, self.line
        if line is None or not len(line.data) or line not in viewer.layers:
            return
        ends = np.tile(viewer.dims.point, (2, 1))
        ends[:, -2:] = [view.to_viewer(viewer, line, end) for end in line.data[-1][[0, -1]]]
        samples = [
            (
                layer.name,
                pixels(layer),
                np.array([view.to_voxels(viewer, layer, end) for end in ends]),
            )
            for layer in reversed(viewer.layers)
            if isinstance(layer, Image) and layer.visible and layer.metadata.get(ROLE) != "residual"
        ]
        first, last = map(np.array, map(line.data_to_world, line.data[-1][[0, -1]]))
        length = float(np.linalg.norm(last - first))
        in_um = to_micrometres(length, str(line.units[-1]))
        task = partial(_profiles, samples, in_um or length, "µm" if in_um else "pixels")
        self._worker.submit(task, self._show, self._end)

    def _show(self, profiles: Profiles) -> None:
        self.profiles = profiles
        self._session.progressed.emit()

    def _end(self, error: Exception | None) -> None:
        if error is not None and not isinstance(error, Cancelled):
            self.put_away()
            self._session.fail(error)


def _profiles(
    layers: Sequence[tuple[str, Any, np.ndarray]], length: float, unit: str, _: CancelToken
) -> Messages:
    longest = max((np.abs(ends[1] - ends[0]).max() for _, _, ends in layers), default=1)
    count = min(math.ceil(2 * longest) + 1, _MOST_SAMPLES)
    values = {name: along_line(data, ends, count) for name, data, ends in layers}
    yield Profiles(np.linspace(0, length, count), unit, values)


def along_line(data: Any, ends: np.ndarray, count: int) -> np.ndarray:
    """Interpolated values between two points of a plane; of an RGB image, the colours' mean."""
    points = np.linspace(ends[0], ends[1], count)
    points[:, :-2] = points[:, :-2].round()
    shape = data.shape[: ends.shape[1]]
    first = np.clip(np.floor(points.min(axis=0)), 0, shape).astype(int)
    last = np.clip(np.ceil(points.max(axis=0)) + 1, 0, shape).astype(int)
    if (first >= last).any():
        return np.full(count, np.nan)
    box = np.asarray(data[tuple(map(slice, first, last))], np.float32)
    box = box[..., :3].mean(axis=-1) if box.ndim > len(shape) else box
    values = map_coordinates(box, (points - first).T, order=1, mode="nearest")
    inside = ((points > -0.5) & (points < np.array(shape) - 0.5)).all(axis=1)
    return np.where(inside, values, np.nan)
