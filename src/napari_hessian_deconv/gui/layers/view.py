"""What the user is looking at, in a layer's own pixels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator
from typing import Any

import numpy as np

from ..work.layer_image import LayerImage
from ..work.regions import Box
from .origin import pixels

_CLICK_PIXELS = 3
_FILLED = 0.95
_ROUNDING = 1e-6


def to_voxels(viewer: Any, layer: Any, point: Any) -> np.ndarray:
    """A point of the viewer in a layer's pixels."""
    own = np.asarray(point, float)[-layer.ndim :] / _unit_ratios(viewer, layer)
    return np.asarray(layer.world_to_data(own))


def to_viewer(viewer: Any, layer: Any, voxel: Any) -> np.ndarray:
    """The inverse, along the layer's axes."""
    return np.asarray(layer.data_to_world(voxel)) * _unit_ratios(viewer, layer)


def go_to(viewer: Any, layer: Any, along: int, index: int) -> None:
    """Move the slider of one of a layer's axes."""
    point = to_viewer(viewer, layer, [index] * layer.ndim)[along]
    viewer.dims.set_point(along - layer.ndim, point)


def reach_last_planes(event: Any) -> None:
    """For changes of the sliders' ranges. napari rounds their steps down, and may lose the last."""
    dims, ranges = event.source, []
    for start, stop, step in dims.range:
        count = (stop - start) / (step or 1)
        short = 0 < math.ceil(count) - count < _ROUNDING
        ranges.append((start, stop + _ROUNDING * step * short, step))
    if ranges != list(dims.range):
        dims.range = ranges


def fill_canvas(viewer: Any, layer: Any) -> None:
    """Show all of one layer. napari's own reset makes room for the hidden layers too."""
    shape, dims = pixels(layer).shape[: layer.ndim], viewer.dims
    corners = itertools.product(*((-0.5, size - 0.5) for size in shape))
    points = np.array([to_viewer(viewer, layer, corner) for corner in corners])
    lowest, highest = np.array(dims.point, float), np.array(dims.point, float)
    lowest[-layer.ndim :], highest[-layer.ndim :] = points.min(axis=0), points.max(axis=0)
    middle, shown = (lowest + highest) / 2, list(dims.displayed)
    for axis in dims.not_displayed:
        if not lowest[axis] <= dims.point[axis] <= highest[axis]:
            dims.set_point(axis, middle[axis])
    viewer.scene.camera.center = tuple(middle[shown])
    if (extent := (highest - lowest)[shown][-2:]).all():
        viewer.scene.camera.zoom = _FILLED * min(viewer.canvas.viewbox_size(viewer.layers) / extent)


def _unit_ratios(viewer: Any, layer: Any) -> np.ndarray:
    """The viewer counts in the smallest unit of any layer, but a layer's own "world" in its own."""
    common = (viewer.layers.units or ())[-layer.ndim :]
    if len(common) < layer.ndim or tuple(common) == tuple(layer.units):
        return np.ones(layer.ndim)
    return np.array(
        [
            (1 * own).to(unit).magnitude if own.is_compatible_with(unit) else 1
            for own, unit in zip(layer.units, common, strict=True)
        ]
    )


def position(viewer: Any, layer: Any, source: LayerImage) -> dict[str, int]:
    """The index of the viewer's sliders along each axis of `layer`, a part of `source`."""
    point, sizes = np.zeros(layer.ndim), source.sizes
    if viewer.dims.ndim >= layer.ndim:
        point = to_voxels(viewer, layer, viewer.dims.point)
    return {
        axis: min(max(round(float(index)), 0), sizes[axis] - 1)
        for axis, index in zip(source.part_axes, point, strict=False)
    }


def visible_box(viewer: Any, layer: Any, source: LayerImage, drawn: Any = None) -> Box | None:
    """The pixels on the canvas, or in the last shape of the layer `drawn`; None if there are none.

    A stack that is shown plane by plane has one plane on the canvas.
    """
    sizes, axes = source.sizes, source.part_axes[: layer.ndim]
    spatial = [axis for axis in axes if axis in "ZYX"]
    if viewer.dims.ndisplay == 3:
        box = {axis: (0, sizes[axis]) for axis in spatial}
    else:
        half = np.array(viewer.canvas.viewbox_size(viewer.layers)) / viewer.scene.camera.zoom / 2
        middle = np.array(viewer.scene.camera.center[-2:])
        box = _box(viewer, layer, axes, viewer.dims.displayed, [middle - half, middle + half])
    if drawn is not None and len(drawn.data):
        corners = np.array([to_viewer(viewer, drawn, corner) for corner in drawn.data[-1]])
        inside = _box(viewer, layer, axes, (-2, -1), [corners.min(axis=0), corners.max(axis=0)])
        box |= {axis: inside[axis] for axis in axes[-2:]}
    box = {axis: (max(box[axis][0], 0), min(box[axis][1], sizes[axis])) for axis in spatial}
    return box if all(start < stop for start, stop in box.values()) else None


def drawn_box(viewer: Any, layer: Any, source: LayerImage, drawn: Any) -> Box | None:
    """Along Y and X, the pixels whose centres lie in the last shape; None if there are none."""
    if not len(drawn.data):
        return None
    corners = np.tile(np.array(viewer.dims.point, float), (len(drawn.data[-1]), 1))
    corners[:, -2:] = [to_viewer(viewer, drawn, corner) for corner in drawn.data[-1]]
    voxels = np.array([to_voxels(viewer, layer, corner)[-2:] for corner in corners])
    box = {
        axis: (max(math.ceil(along.min()), 0), min(math.floor(along.max()) + 1, source.sizes[axis]))
        for axis, along in zip("YX", voxels.T, strict=True)
    }
    return box if all(start < stop for start, stop in box.values()) else None


def _box(viewer: Any, layer: Any, axes: str, dims: Any, ends: Any) -> dict[str, tuple[int, int]]:
    """The pixels between two corners along the world's `dims`, at the sliders along the others."""
    corners = []
    for corner in itertools.product(*np.transpose(ends)):
        world = np.array(viewer.dims.point, float)
        world[list(dims)] = corner
        corners.append(to_voxels(viewer, layer, world))
    return {
        axis: (math.floor(along.min() + 0.5), math.floor(along.max() + 0.5) + 1)
        for axis, along in zip(axes, np.transpose(corners), strict=True)
    }


def drawing(viewer: Any) -> bool:
    """Whether the mouse is a pen or a brush, which selecting another layer would put down."""
    active = viewer.layers.selection.active
    return active is not None and str(active.mode) != "pan_zoom"


def clicked(event: Any) -> Generator[None, None, bool]:
    """For one of napari's drag callbacks: waits for the release, and tells if it was a click."""
    pressed, farthest = np.array(event.pos), 0.0
    yield
    while event.type == "mouse_move":
        farthest = max(farthest, float(np.abs(np.array(event.pos) - pressed).max()))
        yield
    return farthest <= _CLICK_PIXELS
