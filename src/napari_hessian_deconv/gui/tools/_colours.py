"""Measures the channels' shift and bleed-through in open layers, or takes them from a file."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image

from ..._spec import colours
from ...pipeline._colour_images import alignment_in, crosstalk_in
from ..layers.origin import ROLE, channel_layers
from ..session import Session
from ..work.layer_image import LayerImage
from ..work.updates import Note
from ..work.workers import CancelToken, Messages

NAMES = ("alignment", "crosstalk")


class ColourTool:
    """What it finds goes into the form, and so serves every image with these channels."""

    def __init__(self, session: Session) -> None:
        self._session, self._form, self._selection = session, session.form, session.selection
        self.beads: Image | None = None
        self.controls: dict[int, Image] = {}
        """For each dye, the first layer of its control."""
        session.removed.connect(self._on_removed)

    @property
    def channels(self) -> int:
        return self._selection.source.channel_count if self._selection.source else 1

    def candidates(self) -> list[Image]:
        """The first layers of the images that have as many channels as the current one."""
        found = []
        for layer in self._selection.images():
            if ROLE not in layer.metadata and self._layers(layer)[0] is layer:
                with suppress(ValueError):
                    found += [layer] * (self._source(layer).channel_count == self.channels)
        return found

    def _layers(self, layer: Image) -> list[Image]:
        return channel_layers(layer, self._session.viewer.layers)

    def _source(self, layer: Image) -> LayerImage:
        return self._selection.source_of(self._layers(layer))

    def _hide(self, first: Image) -> None:
        """Its channels would be added to those of the image on the canvas."""
        if first not in self._selection.channels:
            for layer in self._layers(first):
                layer.visible = False

    def choose_beads(self, layer: Image | None) -> None:
        self._session.activity.check_free()
        self.beads = layer
        self._form.set("alignment", None)
        if layer is not None:
            self._hide(layer)
            self._measure("alignment", partial(alignment_in, self._source(layer).image()))

    def choose_control(self, dye: int, layer: Image | None) -> None:
        self._session.activity.check_free()
        self.controls.pop(dye, None)
        self._form.set("crosstalk", None)
        if layer is not None:
            self.controls[dye] = layer
            self._hide(layer)
        if all(dye in self.controls for dye in range(self.channels)):
            images = [self._source(self.controls[dye]).image() for dye in range(self.channels)]
            self._measure("crosstalk", partial(crosstalk_in, images))

    def _measure(self, name: str, find: Callable[[], Any]) -> None:
        def task(_: CancelToken) -> Messages:
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always", UserWarning)
                found = find()
            yield [found]
            yield from (Note(str(one.message), "warning") for one in doubts)

        def take(found: list[Any]) -> None:
            self._form.set(name, found[0])
            self._session.refresh()

        self._session.activity.start(f"Measuring the {name}", task, take)

    def forget(self) -> None:
        self.beads, self.controls = None, {}
        self._form.values |= dict.fromkeys(NAMES)

    def load(self, path: Path) -> None:
        found = colours.load(path)
        self.forget()
        self._form.values |= found

    def save(self, path: Path) -> None:
        values = {name: self._form.values[name] for name in NAMES}
        values["alignment"] = values["alignment"] and asdict(values["alignment"])
        colours.save(path, **{name: value for name, value in values.items() if value})
        self._session.say(f"Saved {path.name}.")

    def _on_removed(self, layer: Any) -> None:
        self.beads = None if layer is self.beads else self.beads
        self.controls = {dye: one for dye, one in self.controls.items() if one is not layer}
