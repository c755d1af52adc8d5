"""What of a result is real, as outlines over it; and its report."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Labels
from napari.utils.colormaps import DirectLabelColormap
from scipy.ndimage import binary_dilation

from ..._spec.result import doubts
from ...io.read import stem
from ...pipeline._evidence.weighing import Evidence, in_words
from ...pipeline._report.pictures import REAL, UNSURE
from ..layers import view
from ..layers.display import Appearance, add_quietly, discard
from ..layers.origin import ROLE
from ..session import Session
from ..work._weighing import map_task, report_task
from ..work.request import Request
from ..work.updates import Picture
from .runs import ResultLayers, Runs

_COLOURS = {None: (0, 0, 0, 0), 1: np.divide((*REAL, 255), 255), 2: np.divide((*UNSURE, 255), 255)}


def on_show(session: Session, result: ResultLayers) -> tuple[int, Request]:
    """Which of a result's layers is looked at, and its request for that time point and channel."""
    request, restored, image = result.made.request, result.inputs.restored, session.selection.image
    number = restored.index(image) if image in restored else 0
    position = view.position(session.viewer, result.inputs.image[0], request.source)
    position = {**request.position, **position, **({"C": number} if request.source.split else {})}
    return number, replace(request, position=position | dict(request.recipe.only))


class EvidenceTool:
    """Its layer is 1 where the detail is real, and 2 at the peaks that could be noise."""

    def __init__(self, session: Session, runs: Runs) -> None:
        self._session, self._runs = session, runs
        self.layer: Labels | None = None
        self.evidence: Evidence | None = None
        self._of: ResultLayers | None = None
        session.removed.connect(self._on_removed)
        session.updated.connect(self._follow)

    def start(self) -> None:
        session, result = self._session, self._runs.required()
        number, request = on_show(session, result)
        box = view.visible_box(session.viewer, result.inputs.image[0], request.source)
        centre = None if box is None else [sum(box[axis]) / 2 for axis in "YX"]
        data = [layer.data for layer in result.layers]
        task = partial(map_task, session.cache, result.made, data, request, centre)
        session.activity.start("Two halves", task, partial(self._show, result, number, request))

    def _show(self, result: ResultLayers, number: int, request: Request, found: Evidence) -> None:
        session, over, axes = self._session, result.layers[number], request.source.part_axes
        if over not in session.viewer.layers:
            return
        self.put_away()
        spatial, axes = "ZYX"[-found.real.ndim :], axes[: over.ndim]
        square = np.ones((1, 3, 3)[-len(spatial) :], bool)
        labels = binary_dilation(found.peaks & ~found.real, square) * np.uint8(2)
        labels[found.real] = 1
        labels = labels.transpose([spatial.index(axis) for axis in axes if axis in spatial])
        labels = labels[tuple(slice(None) if axis in spatial else None for axis in axes)]
        corner = {a: at for a, at in request.position.items() if a not in request.recipe.only}
        corner |= dict(zip(spatial, found.corner, strict=True))
        layer = Labels(
            labels,
            name=f"{over.name}: what is real",
            metadata={ROLE: "evidence"},
            colormap=DirectLabelColormap(color_dict=_COLOURS),
            opacity=0.8,
            **Appearance(over, axes).geometry(Picture(labels, corner)),
        )
        layer.contour = 1
        with session.arranging():
            add_quietly(session.viewer, layer)
        self.layer, self.evidence, self._of = layer, found, result
        unit = "µm" if result.made.metadata.steps_um(spatial) else "pixels"
        before, after = (in_words(one, unit) for one in (found.before, found.after))
        limits = [str(one) for one in found.after.notices] if found.after else []
        lines = [str(found), f"Resolution before: {before}; after: {after}.", *limits]
        session.say(
            " ".join([*lines, *found.notices]), "warning" if doubts(found.notices) else "info"
        )

    def put_away(self) -> None:
        layer, self.layer, self.evidence, self._of = self.layer, None, None, None
        if layer is not None:
            with self._session.arranging():
                discard(self._session.viewer, layer)

    def _follow(self) -> None:
        """Over another result, the outlines would mislead."""
        if self.layer is not None and self._runs.current is not self._of:
            self._session.mailbox.post(self._leave)

    def _leave(self) -> None:
        if self.layer is not None and self._runs.current is not self._of:
            self.put_away()
            self._session.outdate_note()
            self._session.updated.emit()

    def _on_removed(self, layer: Any) -> None:
        if layer is self.layer:
            self.layer = self.evidence = self._of = None

    def report_name(self, result_path: Path) -> Path:
        return result_path.with_name(f"{stem(result_path)}_report.html")

    def report(self, path: Path) -> None:
        session, result = self._session, self._runs.required()
        data = [layer.data for layer in result.layers]
        session.activity.start(
            "Report", partial(report_task, session.cache, result.made, data, path)
        )
