"""Gives an image's layers the voxel size that the user typed, with all that lies over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.transforms import CompositeAffine

from . import view
from .origin import BORROWED, lend_scale, made_of


@dataclass(frozen=True)
class Steps:
    """A layer's scale and units."""

    scale: tuple[float, ...]
    units: tuple[Any, ...]

    @classmethod
    def of(cls, layer: Any) -> Steps:
        return cls(tuple(layer.scale), tuple(layer.units))

    def calibrated(self, axes: str, voxel_size_um: Mapping[str, float]) -> Steps:
        own = zip(axes, self.scale, self.units, strict=False)
        steps = [(voxel_size_um[a], "µm") if a in voxel_size_um else rest for a, *rest in own]
        return Steps(*zip(*steps, strict=True))


def _placed(layer: Image) -> CompositeAffine:
    """From its voxels to where its `translate` counts, which is before its affine."""
    return CompositeAffine(layer.scale, layer.translate, rotate=layer.rotate, shear=layer.shear)


def rescale(viewer: Any, image: Sequence[Image], steps: Steps, helpers: Sequence[Any]) -> None:
    """`helpers` are the PSFs and the mask, which are shown on the image's voxels."""
    first = image[0]
    ratio = np.divide(steps.scale, first.scale)
    if all(ratio == 1) and list(map(str, steps.units)) == list(map(str, first.units)):
        return
    sources = {layer.unique_id for layer in image}
    over = [one for one in viewer.layers if (made := made_of(one)) and made.source in sources]
    corners = [_placed(first).inverse(layer.translate) for layer in over]
    looked_at = view.to_voxels(viewer, first, viewer.dims.point)
    for layer in image:
        layer.metadata.pop(BORROWED, None)
        layer.scale, layer.units = steps.scale, steps.units
    for layer, corner in zip(over, corners, strict=True):
        layer.scale, layer.units = layer.scale * ratio, steps.units
        layer.translate = _placed(first)(corner)
    for layer in helpers:
        if isinstance(layer, Image):
            lend_scale(first, layer)
        elif layer.ndim <= first.ndim:
            layer.scale, layer.units = steps.scale[-layer.ndim :], steps.units[-layer.ndim :]
    viewer.reset_view()
    viewer.dims.set_point(range(-first.ndim, 0), view.to_viewer(viewer, first, looked_at))
