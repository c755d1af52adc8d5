"""The side views of a stack, before and after, which follow the canvas and what is on show."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image
from psygnal import Signal

from ..._spec.result import Cancelled
from ..layers import view
from ..layers._upright import RECORDED
from ..layers.origin import made_of, pixels
from ..session import Session
from ..work.comparing import INPUT
from ..work.methods import METHODS
from ..work.sections import Sectioner, Sections, Shear, Volume
from ._stage import stage_of
from .comparison import Comparison
from .preview import Preview
from .showing import Showing

BEFORE, AFTER = "Input", "Result"


class SideViews:
    """They span what is in view on the canvas, and pass through the point that was last clicked."""

    drawn = Signal()

    def __init__(
        self, session: Session, showing: Showing, preview: Preview, comparison: Comparison
    ) -> None:
        self._session, self._viewer = session, session.viewer
        self._showing, self._preview, self._comparison = showing, preview, comparison
        self._worker, self._sectioner = session.worker("sections"), Sectioner()
        self.wanted = False
        self.projected = False
        self.sections: Sections | None = None
        self._point: dict[str, int] = {}
        self._due = self._again = False
        self._filled: tuple[Any, Any] | None = None
        """The camera and the canvas's size, for as long as the image is kept filling that."""
        session.moved.connect(self._on_moved)
        for signal in (session.moved, session.updated, session.restyled):
            signal.connect(self._follow)
        comparison.redrawn.connect(self._on_patched)

    @property
    def possible(self) -> bool:
        source = self._session.selection.source
        return source is not None and source.sizes.get("Z", 1) > 1

    @property
    def active(self) -> bool:
        return self.wanted and self.possible

    def enable(self, on: bool) -> None:
        self.wanted = self._preview.whole_depth = on
        self._filled = self._view() if self.possible and self._all_in_view() else None
        callbacks = self._viewer.mouse_drag_callbacks
        if self._on_press in callbacks:
            callbacks.remove(self._on_press)
        if on:
            callbacks.append(self._on_press)
        else:
            self._worker.cancel()
            self.sections, self._sectioner = None, Sectioner()

    def _view(self) -> tuple[Any, Any]:
        camera = self._viewer.scene.camera
        return np.array([*camera.center[-2:], camera.zoom]), tuple(self._viewer.canvas.size)

    def _all_in_view(self) -> bool:
        source = self._session.source
        box = view.visible_box(self._viewer, self._session.selection.image, source)
        return box is not None and all(box[axis] == (0, source.sizes[axis]) for axis in "YX")

    def _on_moved(self) -> None:
        if self._filled is not None:
            self._session.mailbox.post(self._keep_filled)

    def _keep_filled(self) -> None:
        """The views take their room from the canvas, which would crop the image."""
        filled, (camera, size) = self._filled, self._view()
        if filled is None or not self.possible or not np.allclose(camera, filled[0], rtol=1e-4):
            self._filled = None
        elif size != filled[1]:
            view.fill_canvas(self._viewer, self._session.selection.image)
            self._filled = self._view()

    def go_to(self, place: Mapping[str, int]) -> None:
        """Pass through a voxel, given along some axes. The canvas turns to its plane."""
        image, axes = self._session.selection.image, self._session.source.part_axes
        assert image is not None
        self._point |= {axis: index for axis, index in place.items() if axis != "Z"}
        if "Z" in place:
            view.go_to(self._viewer, image, axes.index("Z"), place["Z"])
        self._follow()

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        position = event.position
        if (yield from view.clicked(event)) and self.active and viewer.dims.ndisplay == 2:
            image, axes = self._session.selection.image, self._session.source.part_axes
            assert image is not None
            voxel = dict(zip(axes, view.to_voxels(viewer, image, position), strict=False))
            if shear := self._shear():
                voxel[shear.axis] -= shear.pixels * round(voxel["Z"])
            self.go_to({axis: round(voxel[axis]) for axis in "YX"})

    def _shear(self) -> Shear | None:
        stage = stage_of(self._session)
        return Shear("ZYX"[stage.axis], stage.shear) if stage else None

    def _on_patched(self) -> None:
        self._sectioner = Sectioner()  # A panel's pixels change in place.
        self._follow()

    def _follow(self) -> None:
        """Many events come at once, and in the midst of napari's changes to the layers."""
        if self.active and not self._due:
            self._due = True
            self._session.mailbox.post(self._draw)

    def _draw(self) -> None:
        self._due, self._again = False, self._worker.busy
        if self._again or not self.active:
            return
        session = self._session
        image, source = session.selection.image, session.source
        assert image is not None
        whole = {axis: (0, source.sizes[axis]) for axis in "ZYX"}
        seen = view.visible_box(self._viewer, image, source) or whole
        # After napari's axes are rolled, the canvas holds a single row or column.
        box = whole | {axis: seen[axis] for axis in "YX" if seen[axis][1] - seen[axis][0] > 1}
        position, shear = session.position(), self._shear()
        if shear and any(RECORDED in one.metadata and one.visible for one in self._showing.after()):
            box = whole  # The canvas is not on the input's grid.
        box = dict(shear.upright(box)) if shear else box
        for axis in "YX":
            if self._point.get(axis, -1) not in range(*box[axis]):
                self._point.pop(axis, None)
        point = {axis: sum(box[axis]) // 2 for axis in "YX"} | self._point | {"Z": position["Z"]}
        steps = {axis: abs(image.scale[source.part_axes.index(axis)]) for axis in "ZYX"}
        if source.metadata.voxel_size_um and "Z" not in source.metadata.voxel_size_um:
            steps["Z"] = steps["X"]  # The run, too, takes the voxels for cubes.
        if stage := stage_of(session):
            steps = dict(zip("ZYX", stage.upright_voxel_um, strict=True))
        rows = {row: self._volumes(layers, position) for row, layers in self._layers().items()}
        wanted = Sections({}, box, point, steps, self.projected)
        if AFTER not in rows:  # The panels of a comparison show xy already, and need the room.
            wanted = replace(wanted, views=("xz",))
        task = partial(self._sectioner.sections, rows, wanted)
        self._worker.submit(task, self._show, self._end)

    def _layers(self) -> dict[str, list[Image]]:
        panels, channels = self._comparison.panels, self._session.selection.channels
        if INPUT in panels:
            methods = (one for one in self._comparison.methods if one in panels)
            return {BEFORE: [panels[INPUT].layer]} | {
                METHODS[m]: [panels[m].layer] for m in methods
            }
        after = self._showing.after()
        after = [layer for layer in after if layer.visible] or after
        sources = {made.source for layer in after if (made := made_of(layer))}
        before = [one for one in channels if (one.unique_id in sources if after else one.visible)]
        return {BEFORE: before or channels, AFTER: after}

    def _volumes(self, layers: Sequence[Image], position: Mapping[str, int]) -> list[Volume]:
        image, axes = self._session.selection.image, self._session.source.part_axes
        assert image is not None
        volumes = []
        for layer in layers:
            data, own = pixels(layer), axes[: layer.ndim]
            corner = np.rint(image.world_to_data(layer.data_to_world([0] * layer.ndim))).astype(int)
            zooms = np.maximum(np.rint(np.abs(image.scale / layer.scale)), 1).astype(int)
            if (picture := layer.metadata.get(RECORDED)) is not None:
                data, corner = picture.data, np.array([picture.corner.get(a, 0) for a in own])
                zooms = np.array([picture.zoom.get(a, 1) for a in own])
            ends = corner + np.array(data.shape[: layer.ndim]) // zooms
            spans = dict(zip(own, zip(corner.tolist(), ends.tolist(), strict=True), strict=True))
            others = [axis for axis in own if axis not in "ZYX"]
            if all(position[axis] in range(*spans[axis]) for axis in others):
                colours = layer.colormap.map(np.linspace(0, 1, 256))[:, :3]
                volumes.append(
                    Volume(
                        data,
                        own + ("S" if layer.rgb else ""),
                        {axis: position[axis] - spans[axis][0] for axis in others},
                        {axis: spans[axis] for axis in "ZYX"},
                        dict(zip(own, zooms.tolist(), strict=True)),
                        tuple(layer.contrast_limits),
                        layer.gamma,
                        np.rint(255 * colours).astype(np.uint8),
                        self._shear(),
                    )
                )
        return volumes

    def _show(self, sections: Sections) -> None:
        self.sections = sections
        self.drawn.emit()

    def _end(self, error: Exception | None) -> None:
        if error is not None and not isinstance(error, Cancelled):
            self.enable(False)
            self._session.fail(error)
        elif self._again:
            self._follow()
