"""Starts a run, turns its iterates into layers, and remembers how each result was made."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image

from ..._spec.result import Cancelled
from .. import preferences
from ..layers import view
from ..layers._upright import RECORDED
from ..layers.contrast import SharedContrast
from ..layers.display import Appearance, add_quietly, discard
from ..layers.origin import ORIGIN, RECORD, ROLE, Origin
from ..session import Session
from ..work.methods import METHODS
from ..work.request import Request
from ..work.solving import Finished, Kept, LayerUpdate, run_task
from ..work.updates import Note
from .preview import Preview
from .showing import Showing

# A result keeps the contrast of its preview unless it is so many times brighter than that shows.
_BURNT_OUT = 1.5


@dataclass(frozen=True, eq=False)
class Inputs:
    """The layers that a request was made from."""

    image: list[Image]
    psfs: list[Image]
    mask: Any
    looks: list[Appearance]
    """One for each layer of the result."""
    restored: list[Image]
    """Those of `image` that these are for."""

    @classmethod
    def of(cls, session: Session, request: Request) -> Inputs:
        selection, source = session.selection, request.source
        layers = selection.channels
        if source.split and "C" in request.recipe.only:
            layers = [layers[request.recipe.only["C"]]]
        looks = [Appearance(layer, source.part_axes) for layer in layers]
        return cls(selection.channels, selection.psf_layers(), selection.mask, looks, layers)


@dataclass(frozen=True, eq=False)
class ResultLayers:
    """A finished run."""

    layers: list[Image]
    inputs: Inputs
    made: Finished

    def names(self) -> list[str]:
        """What the layers are called until the user renames them."""
        pairs = zip(self.inputs.looks, self.made.titles, strict=True)
        return [f"{look.name} {title}" for look, title in pairs]


class Runs:
    """The runs of one dock, of which one at a time is going on."""

    def __init__(self, session: Session, showing: Showing, preview: Preview) -> None:
        self._session, self._showing, self._preview = session, showing, preview
        self.results: list[ResultLayers] = []
        self._display: _Display | None = None
        self._ended: _Display | None = None
        self._then: Callable[[], None] | None = None
        session.removed.connect(self._on_removed)

    def holding(self, layers: Sequence[Image]) -> ResultLayers | None:
        return next((one for one in self.results if layers and layers[0] in one.layers), None)

    @property
    def current(self) -> ResultLayers | None:
        """The result on show; None if that is a preview, or unfinished."""
        return self.holding(self._showing.current())

    def required(self) -> ResultLayers:
        if self.current is None:
            raise ValueError("What is on show is not a finished result. Press Run first.")
        return self.current

    def start(self, method: str | None = None, then: Callable[[], None] | None = None) -> None:
        """`then` is called if the run finishes."""
        session = self._session
        self.conclude()
        request = session.request(method)
        inputs = Inputs.of(session, request)
        how = session.form.keep_every, not self._preview.covers_the_frame
        task = partial(run_task, session.cache, request, *how)
        session.activity.start("Preparing", task, self._on_message, self._on_end)
        session.activity.curves.clear()
        self._display, self._then = _Display(session, self._showing, request, inputs), then
        self._preview.hold()

    def adopt(self, layers: list[Image], inputs: Inputs, made: Finished) -> None:
        """Make these layers a finished result."""
        result = ResultLayers(layers, inputs, made)
        record_in(layers, made)
        for earlier in [one for one in self.results if _repeats(one, result)]:
            with self._session.arranging():
                discard(self._session.viewer, *earlier.layers)
            for layer, name in zip(layers, result.names(), strict=True):
                layer.name = name
        self.results.append(result)
        self._session.note = made.note

    def _on_message(self, message: LayerUpdate | Kept | Finished) -> None:
        display = self._display
        assert display is not None
        if isinstance(message, Finished):
            self.adopt(display.layers, display.inputs, message)
            display.finish()
        elif isinstance(message, Kept):
            display.keep(message)
        else:
            display.show(message, under=list(self._preview.layers.values()))
            if len(display.layers) == len(display.inputs.looks):
                self._reveal(display)
                if message.throughout:
                    self._preview.give_way(finished=False)

    def _reveal(self, display: _Display) -> None:
        """Under the preview, if there is one, so that the run shows where that does not reach."""
        present = all(layer in self._session.viewer.layers for layer in display.layers)
        if display.layers and present and not display.revealed:
            display.revealed = True
            self._showing.reveal(display.layers, under=list(self._preview.layers.values()))
            if RECORDED in display.layers[0].metadata and self._session.viewer.dims.ndisplay == 2:
                view.fill_canvas(self._session.viewer, display.layers[0])

    def _on_end(self, error: Exception | None) -> None:
        display, self._display, self._ended = self._display, None, self._display
        self._then = None if error else self._then
        assert display is not None
        if error is None:
            preferences.remember(self._session.form)
        elif display.layers:
            if isinstance(error, Cancelled):
                self._session.note = Note("Cancelled. The layer shows how far it got.")
            display.mark_unfinished()
        # This may come from within one of napari's events, in which no layer can be removed.
        self._session.mailbox.post(self.conclude)

    def conclude(self) -> None:
        """Put the run that has ended on show, and go on to what was to follow it."""
        if self._display is not None or self._ended is None:
            return
        display, self._ended, then, self._then = self._ended, None, self._then, None
        self._reveal(display)
        self._preview.give_way(finished=True)
        if then is not None:
            with self._session.intent():
                then()
        self._session.updated.emit()

    def _on_removed(self, layer: Any) -> None:
        self.results = [result for result in self.results if layer not in result.layers]
        display = self._display
        # Without its source a run can go on, unless that is because the viewer is closing.
        if display is not None and layer in (display.layers or display.inputs.image):
            self._session.activity.cancel()
            self._session.say(f"The run was stopped, because {layer.name} was deleted.")


def record_in(layers: Sequence[Image], made: Finished) -> None:
    """Give the layers of a result their calibration, and the record of how they were made."""
    source, group = made.request.source, uuid.uuid4().hex
    for number, layer in enumerate(layers):
        channel = number if source.split else None
        origin = Origin(made.metadata, channel, group, files=source.files, scale=tuple(layer.scale))
        layer.metadata.update({ROLE: "result", ORIGIN: origin, RECORD: made.record})


def _repeats(earlier: ResultLayers, result: ResultLayers) -> bool:
    """Whether the same was run again, and the earlier layers are as that run left them."""
    return (
        earlier.made.request.run_key == result.made.request.run_key
        and [layer.name for layer in earlier.layers] == earlier.names()
        and all(
            np.array_equal(old.data, new.data)
            for old, new in zip(earlier.layers, result.layers, strict=True)
        )
    )


class _Display:
    """The layers of one run."""

    def __init__(
        self, session: Session, showing: Showing, request: Request, inputs: Inputs
    ) -> None:
        self._session, self._viewer, self._showing = session, session.viewer, showing
        self.inputs, self._method = inputs, METHODS[request.method]
        self.layers: list[Image] = []
        self.revealed = False
        self._group = uuid.uuid4().hex
        self._contrasts: list[SharedContrast] = []
        self._names: dict[int, tuple[str, str]] = {}
        """The name that each layer was given, and what napari made of that."""
        self._limits: dict[int, tuple[float, float]] = {}

    def keep(self, kept: Kept) -> None:
        name = f"{self.inputs.looks[0].name} {self._method} iteration {kept.iteration}"
        layer = self.inputs.looks[0].layer(kept.picture, name, "iterate", visible=False)
        with self._session.arranging():
            add_quietly(self._viewer, layer)

    def show(self, update: LayerUpdate, under: Sequence[Image]) -> None:
        number, picture = update.layer, update.picture
        look = self.inputs.looks[number]
        name = f"{look.name} {update.title}"
        if number < len(self.layers):
            look.show(self.layers[number], picture)
            if (
                self.layers[number].name == self._names[number][1]
                and name != self._names[number][0]
            ):
                self.layers[number].name = name
                self._names[number] = name, self.layers[number].name
        else:
            # It is hidden until all its channels have come.
            layer = look.layer(picture, name, "result", visible=False)
            source = self.inputs.restored[number]
            self._contrasts.append(self._showing.enrol(layer, source, self._group))
            self.layers.append(layer)
            with self._session.arranging():
                add_quietly(
                    self._viewer, layer, min(map(self._viewer.layers.index, under), default=None)
                )
            self._names[number] = name, layer.name
        self._limits[number] = look.limits(picture)
        if len(self._contrasts[number].layers) == 1:
            self._contrasts[number].suit(self._limits[number])

    def finish(self) -> None:
        for number, (layer, contrast) in enumerate(zip(self.layers, self._contrasts, strict=True)):
            (lower, upper), limits = layer.contrast_limits, self._limits[number]
            first = sum(one.metadata[ROLE] == "result" for one in contrast.layers) == 1
            if first and limits[1] - lower > _BURNT_OUT * (upper - lower):
                contrast.suit(limits)

    def mark_unfinished(self) -> None:
        for layer in self.layers:
            layer.metadata[RECORD] = {"finished": False}
            if layer in self._viewer.layers:
                layer.name += " (unfinished)"


# Released names.
Outcome = ResultLayers
