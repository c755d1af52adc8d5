"""Saves the result that is on show, after running it if it is only a preview."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image

from ..._spec.result import doubts
from ...io.read import stem
from ...io.write import FORMATS
from ...pipeline.destinations import MARK
from ..layers.origin import ROLE
from ..plugin.writer import writer_for
from ..session import Session
from ..work.layer_image import LayerImage
from ..work.methods import METHODS
from ..work.updates import Note
from ..work.workers import CancelToken, Messages, reporter
from .comparison import Comparison
from .runs import Runs
from .showing import Showing


@dataclass(frozen=True)
class Offer:
    """What pressing Save would do."""

    title: str
    """Names the result."""
    path: Path
    obstacle: str = ""
    """Why it has to be run first, if it has."""


class Saving:
    """Asks what is on show each time, so that nothing else can be saved in its place."""

    def __init__(
        self, session: Session, showing: Showing, runs: Runs, comparison: Comparison
    ) -> None:
        self._session, self._showing = session, showing
        self._runs, self._comparison = runs, comparison

    @property
    def possible(self) -> bool:
        if self._comparison.active:
            return True
        layers = [] if self._session.borrowed else self._showing.current()
        return bool(self._runs.holding(layers) or (layers and self._session.selection.source))

    def suggested(self, source: LayerImage, method: str = "") -> Path:
        name = stem(source.files[0]) if source.files else source.metadata.name
        if source.series:
            name += f"_series{source.series}"
        if method:
            name += f"_{method}"
        folder = source.files[0].parent if source.files else Path.cwd()
        suffix = FORMATS[self._session.form.format or "ome-tiff"]
        return folder / (re.sub(r'[/\\:*?"<>|]', "_", name) + MARK + suffix)

    def offer(self) -> Offer:
        """If the input is on show, this first shows the result again."""
        session, method = self._session, self._session.form.method
        if self._comparison.active:
            panel, path = (
                self._comparison.finished_panel(method),
                self.suggested(session.source, method),
            )
            if panel is not None and panel.made is not None:
                return Offer(panel.made.titles[0], path)
            return Offer(METHODS[method], path, "The panel holds only a part of the result.")
        layers = self._showing.current()
        self._showing.reveal(layers)
        if (result := self._runs.holding(layers)) is not None:
            return Offer(_named(result.layers), self.suggested(result.made.request.source))
        if layers[0] not in self._showing.restored():
            session.selection.follow(layers[0])
            session.refresh()
        session.request()
        what = "a preview" if layers[0].metadata[ROLE] == "preview" else "an unfinished run"
        return Offer(METHODS[method], self.suggested(session.source), f"What is on show is {what}.")

    def save(self, path: Path, dtype: str) -> None:
        """The caller has asked before an existing file is replaced, and before a run."""
        comparison, method = self._comparison, self._session.form.method
        later = partial(self._save_latest, path, dtype)
        if not comparison.active:
            if (result := self._runs.current) is None:
                self._runs.start(then=later)
            else:
                self._write(result.layers, _named(result.layers), path, dtype)
        elif (panel := comparison.finished_panel(method)) is None:
            comparison.keep(then=later)
        else:
            layer = comparison.as_result(panel)
            self._write([layer], layer.name, path, dtype)

    def _save_latest(self, path: Path, dtype: str) -> None:
        layers = self._runs.results[-1].layers
        self._write(layers, _named(layers), path, dtype)

    def _write(self, layers: Sequence[Image], name: str, path: Path, dtype: str) -> None:
        write = writer_for(layers, path, dtype)
        self._session.activity.start("Saving", partial(_save, write, name, dtype))


def _named(layers: Sequence[Image]) -> str:
    *others, last = (layer.name for layer in layers)
    return f"{', '.join(others)} and {last}" if others else last


def _save(write: Callable[[Any], Any], name: str, dtype: str, token: CancelToken) -> Messages:
    report = write(reporter(token, "Saving"))
    said = [f"Saved {name} as {report.path.name} ({dtype}).", *report.notices]
    if report.clipped:
        said.append(f"{report.clipped} voxels did not fit the pixel type, and were clipped.")
    yield Note(" ".join(said), "warning" if report.clipped or doubts(report.notices) else "info")
