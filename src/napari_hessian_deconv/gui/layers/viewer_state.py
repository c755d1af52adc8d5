"""Notes how the viewer looks before a comparison, to put it back afterwards."""

from __future__ import annotations

from typing import Any

import numpy as np


class ViewerState:
    def __init__(self, viewer: Any) -> None:
        self._viewer, grid, camera = viewer, viewer.canvas.grid, viewer.scene.camera
        self._visible = {layer: layer.visible for layer in viewer.layers}
        self._selected = list(viewer.layers.selection)
        self._grid = {
            name: getattr(grid, name) for name in ("stride", "shape", "spacing", "enabled")
        }
        self._camera = {name: getattr(camera, name) for name in ("center", "zoom", "angles")}
        self._cell = np.array(viewer.canvas.viewbox_size(viewer.layers))
        self._ndisplay = viewer.dims.ndisplay

    def show_the_same_field(self) -> None:
        viewer = self._viewer
        shrink = min(np.array(viewer.canvas.viewbox_size(viewer.layers)) / self._cell)
        viewer.scene.camera.update(self._camera | {"zoom": self._camera["zoom"] * shrink})

    def restore(self) -> None:
        viewer = self._viewer
        for layer, visible in self._visible.items():
            if layer in viewer.layers and layer.visible != visible:
                layer.visible = visible
        viewer.canvas.grid.update(self._grid)
        viewer.layers.selection = [layer for layer in self._selected if layer in viewer.layers]
        if viewer.dims.ndisplay == self._ndisplay:
            viewer.scene.camera.update(self._camera)
