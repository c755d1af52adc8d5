"""The part of the image that Run restores: typed, or dragged out as a rectangle."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from napari.layers import Shapes

from ..._spec.settings import Region
from ..layers import view
from ..layers.display import discard
from ..session import Session
from .drawing import drawing_layer


class RegionTool:
    """The region is the form's. Each image has its own, and the rectangle follows what is typed."""

    def __init__(self, session: Session) -> None:
        self._session, self._viewer, self._form = session, session.viewer, session.form
        self.layer: Shapes | None = None
        self._image: Hashable = None
        self._of_images: dict[Hashable, Region | None] = {}
        self._drawn: Region | None = None
        """The region that the rectangle shows."""
        session.changed.connect(self._follow)
        session.removed.connect(self._on_removed)

    @property
    def region(self) -> Region | None:
        return self._form.values["region"]

    def text(self) -> str:
        spans = (
            ":".join("" if end is None else str(end) for end in one) for one in self.region or ()
        )
        return ", ".join(spans)

    def type(self, text: str) -> None:
        self._form.set("region", text.strip() or None)

    def toggle(self) -> None:
        """Hand the user a rectangle to drag out or, if there is a region, go back to all."""
        if self.layer is not None or self.region:
            self._form.set("region", None)
            self._put_away()
            return
        if self._session.source.part_axes.removesuffix("S")[-2:] != "YX":
            raise ValueError("The layer's last axes are not Y and X. Type the region instead.")
        self.layer = layer = drawing_layer(self._session, "Region to run")
        layer.events.data.connect(self._on_data)
        self._viewer.layers.append(layer)
        layer.mode = "add_rectangle"
        self._session.say("Drag a rectangle over the part that is to be restored.", "prompt")

    def _put_away(self) -> None:
        layer, self.layer, self._drawn = self.layer, None, None
        with self._session.arranging():
            discard(self._viewer, layer)

    def _on_data(self, event: Any) -> None:
        if event.action in ("added", "changed", "removed"):
            self._session.mailbox.post(self._read)

    def _read(self) -> None:
        session, image = self._session, self._session.selection.image
        if self.layer is None or image is None or self._viewer.dims.ndisplay == 3:
            return
        with session.intent():
            box = view.drawn_box(self._viewer, image, session.source, self.layer)
            spans = None if box is None else (*(self.region or ())[:-2], box["Y"], box["X"])
            self._form.set("region", spans)
            self._drawn, session.note = self.region, None

    def _follow(self) -> None:
        channels = self._session.selection.channels
        if (image := channels[0].unique_id if channels else None) != self._image:
            before, first = self.region, self._image is None
            self._of_images[self._image], self._image = before, image
            self._form.set("region", self._of_images.pop(image, self.region if first else None))
            # No layer can be removed from within one of napari's events.
            if self.layer is not None or self.region != before:
                self._session.mailbox.post(self._put_away)
                self._session.mailbox.post(self._session.refresh)
        elif self.layer is not None and self.region != self._drawn:
            self._redraw(self.layer)

    def _redraw(self, layer: Shapes) -> None:
        self._drawn, source = self.region, self._session.source
        image, shapes = self._session.selection.image, []
        if self.region and image is not None:
            spans = zip(self.region[-2:], "YX", strict=True)
            ends = np.transpose([slice(*span).indices(source.sizes[a])[:2] for span, a in spans])
            voxels = np.pad(ends - 0.5, ((0, 0), (image.ndim - 2, 0)))
            points = (view.to_viewer(self._viewer, image, voxel) for voxel in voxels)
            shapes = [np.array([view.to_voxels(self._viewer, layer, point) for point in points])]
        with layer.events.data.blocker():
            layer.data = []
            if shapes:
                layer.add_rectangles(shapes)

    def _on_removed(self, layer: Any) -> None:
        if layer is self.layer:
            self.layer = self._drawn = None
            self._form.set("region", None)
