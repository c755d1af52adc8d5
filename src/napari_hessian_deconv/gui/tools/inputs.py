"""Keeps the image that the dock works on the one that is seen, among scenes, channels and PSFs."""

from __future__ import annotations

from functools import partial
from typing import Any

from napari.layers import Image

from ..._estimate.doubts import SWAPPED
from ..layers import view
from ..layers.origin import channel_layers, file_of, lend_scale
from ..session import Session
from ..work.inspection import Findings
from ..work.layer_image import is_dyed
from ._region import RegionTool
from ._stage import UprightLayers
from .showing import Showing


class InputLayers:
    """napari selects the last layer of a file, which may be a hidden scene or transmitted light."""

    def __init__(self, session: Session, showing: Showing) -> None:
        self._session, self._selection, self._showing = session, session.selection, showing
        self._layers = session.viewer.layers
        self._put_aside: set[Any] = set()
        self.region, self._upright = RegionTool(session), UprightLayers(session, showing)
        session.viewer.dims.events.range.connect(view.reach_last_planes, position="last")
        session.inserted.connect(self._on_inserted)
        session.selected.connect(self._on_selected)
        session.inspector.found.connect(self._put_psfs_aside)
        self._selection.update()
        self._start_on_show()

    def show(self, image: Image) -> None:
        """Take a layer for the image. A hidden one, such as a file's other scene, is shown."""
        selection = self._selection
        earlier = [*selection.channels, *self._showing.restored()]
        selection.image = image
        selection.update()
        if not self._is_seen():
            self._turn_from(earlier)
        self._showing.select()

    def _is_seen(self) -> bool:
        return any(one.visible for one in (*self._selection.channels, *self._showing.restored()))

    def _turn_from(self, earlier: list[Image]) -> None:
        others = [*earlier, *self._other_scenes()]
        for layer in (*others, *self._showing.made_from(others)):
            layer.visible = False
        for layer in self._selection.channels:
            layer.visible = True
        view.fill_canvas(self._session.viewer, self._selection.image)

    def _other_scenes(self) -> list[Image]:
        """The layers of the other images in the current one's file, the lowest first."""
        image, own = self._selection.image, self._selection.channels
        file = None if image is None else file_of(image)
        layers = reversed(self._selection.images()) if file else ()
        return [one for one in layers if one not in own and file_of(one) == file]

    def _on_inserted(self, layer: Any) -> None:
        def once_all_have_come() -> None:
            if layer in self._selection.channels:
                self._start_on_show()

        # napari adds a file's layers one by one, and selects each in passing.
        self._session.mailbox.post(once_all_have_come)

    def _start_on_show(self) -> None:
        selection = self._selection
        image, seen = selection.image, [one for one in self._other_scenes() if one.visible]
        if image is None or self._session.borrowed:
            return
        if seen and not self._is_seen():
            selection.image = channel_layers(seen[0], self._layers)[0]
            selection.update()
            view.fill_canvas(self._session.viewer, selection.image)
        if selection.source is not None and selection.source.split:
            metadata = selection.source.metadata
            dyed = [one for n, one in enumerate(selection.channels) if is_dyed(metadata, n)]
            if dyed and selection.image not in dyed:
                selection.image = dyed[0]
        if selection.image is not image:
            if self._layers.selection.active is image:
                self._showing.select()
            self._session.refresh()

    def _on_selected(self, layer: Any) -> None:
        self._session.mailbox.post(partial(self._show_selected_scene, layer))

    def _show_selected_scene(self, layer: Any) -> None:
        chosen = layer is self._layers.selection.active is self._selection.image
        if not chosen or self._session.borrowed or self._is_seen():
            return
        others = self._other_scenes()
        if any(one.visible for one in (*others, *self._showing.made_from(others))):
            self._turn_from([])
            self._showing.select()

    def _put_psfs_aside(self, findings: Findings) -> None:
        """A PSF that was opened after the image covers it. Each is hidden once only."""
        selection = self._selection
        for layer in () if SWAPPED in findings.doubts else selection.psf_layers():
            if layer.unique_id not in self._put_aside and layer not in selection.channels:
                self._put_aside.add(layer.unique_id)
                layer.visible = False
                lend_scale(selection.image, layer)
                if self._layers.selection.active is layer:
                    self._layers.selection.active = selection.image
