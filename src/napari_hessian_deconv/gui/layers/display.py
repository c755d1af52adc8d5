"""Makes layers that lie exactly over their source and look like it."""

from __future__ import annotations

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
from napari.layers import Image, Labels
from napari.utils.transforms import CompositeAffine

from ..work._outputs import UprightPicture
from ..work.updates import Picture
from ._upright import RECORDED, STANCE
from .origin import ROLE

_MOST_DIMMING = 4
_LEAST_GREY = 0.35
_COPIED = ("colormap", "gamma", "blending", "rendering", "interpolation2d", "rgb")


class Appearance:
    """A layer's place and appearance, which outlast the layer."""

    def __init__(self, layer: Image, axes: str) -> None:
        self.name, self.axes = layer.name, axes[: layer.ndim]
        self._limits = tuple(layer.contrast_limits)
        self._style = {name: getattr(layer, name) for name in _COPIED}
        self._stance = stance = layer.metadata.get(STANCE)
        self._frame = {
            "rotate": np.array(layer.rotate),
            "shear": np.array(layer.shear),
            "affine": np.array(stance.planes if stance else layer.affine.affine_matrix),
            "units": layer.units,
            "axis_labels": layer.axis_labels,
        }
        self._scale = np.array(layer.scale)
        self._placed = CompositeAffine(
            layer.scale, layer.translate, rotate=layer.rotate, shear=layer.shear
        )

    def geometry(self, picture: Picture | None = None) -> dict[str, Any]:
        """The keywords that put a layer over the source, or over the part in `picture`."""
        corner, zoom = (picture.corner, picture.zoom) if picture else ({}, {})
        if isinstance(picture, UprightPicture):
            pixel, own = self._scale[self.axes.index("X")], zip(self.axes, self._scale, strict=True)
            first = self._placed([0 if a in "ZYX" else corner.get(a, 0) for a in self.axes])
            return self._frame | {
                "affine": np.eye(len(self.axes) + 1) if self._stance else self._frame["affine"],
                "scale": [pixel * picture.steps[a] if a in "ZYX" else step for a, step in own],
                "translate": first + [pixel * picture.origin.get(a, 0) for a in self.axes],
            }
        return self._frame | {
            "scale": self._scale / [zoom.get(axis, 1) for axis in self.axes],
            "translate": self._placed([corner.get(axis, 0) for axis in self.axes]),
        }

    def limits(self, picture: Picture) -> tuple[float, float]:
        """The source's contrast, for comparing the two, unless it burns out or hides them."""
        (lower, upper), (least, most) = self._limits, picture.limits
        if upper - lower > _MOST_DIMMING * (most - least) or lower >= most:
            return least, most
        return lower, max(upper, most)

    def layer(self, picture: Picture, name: str, role: str, **changes: Any) -> Image:
        options = self._style | self.geometry(picture) | {"contrast_limits": picture.limits}
        options |= {"name": name, "metadata": {ROLE: role}, "multiscale": False}
        layer = Image(picture.data, **options | changes)
        if isinstance(picture, UprightPicture):
            layer.metadata[RECORDED] = picture.recorded
        elif self._stance:
            layer.metadata[STANCE] = self._stance
        return layer

    def stacked_layer(
        self, data: np.ndarray, like: Picture, labels: tuple[str, ...], role: str
    ) -> Image:
        """A layer of several pictures `like` this one, along new first axes with these labels."""
        flat, new = self.geometry(like), len(labels)
        return Image(
            data,
            **self._style | {"blending": "translucent"},
            scale=(*[1] * new, *flat["scale"]),
            translate=(*[0] * new, *flat["translate"]),
            # napari applies these two to the last axes.
            rotate=flat["rotate"],
            affine=flat["affine"],
            shear=self._placed.expand_dims(list(range(new))).shear,
            units=("pixel",) * new + flat["units"],
            axis_labels=labels + flat["axis_labels"],
            contrast_limits=like.limits,
            metadata={ROLE: role},
            multiscale=False,
        )

    def show(self, layer: Image, picture: Picture) -> None:
        layer.data = picture.data
        if isinstance(picture, UprightPicture):
            layer.metadata[RECORDED] = picture.recorded
        geometry = self.geometry(picture)
        for name in ("scale", "translate"):
            if not np.array_equal(getattr(layer, name), geometry[name]):
                setattr(layer, name, geometry[name])


class AutoContrast:
    """Keeps a layer's contrast suited to its pictures until the user changes it."""

    def __init__(self, layer: Image) -> None:
        self._layer, self._own_gamma = layer, layer.gamma
        self._limits, self._gamma = tuple(layer.contrast_limits), layer.gamma

    def suit(self, limits: tuple[float, float]) -> None:
        layer = self._layer
        if tuple(layer.contrast_limits) == self._limits != limits:
            set_limits(layer, limits)
            self._limits = tuple(layer.contrast_limits)

    def keep_visible(self, peak: float) -> None:
        """Lower the gamma if a linked image with this peak would be too dark to see."""
        layer = self._layer
        lower, upper = layer.contrast_limits
        share = (peak - lower) / (upper - lower)
        if layer.gamma == self._gamma and 0 < share < 1:
            gamma = min(max(round(math.log(_LEAST_GREY, share), 2), 0.3), self._own_gamma)
            if gamma != self._gamma:
                layer.gamma = self._gamma = gamma


def set_limits(layer: Image, limits: tuple[float, float]) -> None:
    lower, upper = limits
    if upper >= layer.contrast_limits_range[1]:
        # The slider gets room above the limit, for the peaks that the limit leaves out.
        layer.contrast_limits_range = (min(lower, 0), upper + 2 * (upper - lower))
    layer.contrast_limits = limits


def mask_layer(image: Image, labels: np.ndarray) -> Labels:
    """A Labels layer over the last axes of `image`."""
    last = slice(-labels.ndim, None)
    return Labels(
        labels,
        name="Ignored pixels",
        scale=image.scale[last],
        translate=image.translate[last],
        units=image.units[last],
        metadata={ROLE: "mask"},
    )


def add_quietly(viewer: Any, layer: Any, index: int | None = None) -> None:
    """Add a layer, and leave the selection as it is."""
    selected = set(viewer.layers.selection)
    viewer.layers.insert(len(viewer.layers) if index is None else index, layer)
    if selected:
        viewer.layers.selection = selected


def discard(viewer: Any, *layers: Any) -> None:
    """Remove those of the layers that are still there."""
    present = [layer for layer in layers if layer is not None and layer in viewer.layers]
    # napari collects garbage after each removal, or once after a batch, which takes half a second.
    with viewer.layers.batched_update() if len(present) > 1 else nullcontext():
        for layer in present:
            viewer.layers.remove(layer)


# Released names.
Look = Appearance
