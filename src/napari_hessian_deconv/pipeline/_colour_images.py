"""Measures an alignment or a crosstalk matrix in calibrated images, whatever their axes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._spec.colours import Alignment, Matrix
from ..io.image import ImageData
from ..optics._colours import alignment_from_beads, crosstalk_from_controls


def _name(image: ImageData) -> str:
    return str(image.path or image.metadata.name or "The image")


def _channels_first(image: ImageData) -> np.ndarray:
    """Of the first time point and position."""
    axes = image.metadata.axes
    if not {"C", "S"} & set(axes):
        raise ValueError(f"{_name(image)} has one channel. Give an image with all the channels.")
    data = np.asarray(image.data[tuple(0 if axis in "TP" else slice(None) for axis in axes)])
    left = [axis for axis in axes if axis not in "TP"]
    data = data.transpose([left.index(axis) for axis in "CSZYX" if axis in left])
    return data.reshape(-1, *data.shape[-len(image.metadata.spatial_axes) :])


def alignment_in(beads: ImageData, voxel_size_um: Sequence[float] | None = None) -> Alignment:
    channels = _channels_first(beads)
    voxel = voxel_size_um or beads.metadata.steps_um(beads.metadata.spatial_axes)
    if voxel is None:
        raise ValueError(
            f"{_name(beads)} does not say its voxel size. Give it, as with hessian-deconv align "
            "--voxel-size."
        )
    return alignment_from_beads(channels, voxel)


def crosstalk_in(controls: Sequence[ImageData]) -> Matrix:
    matrix = crosstalk_from_controls([_channels_first(one) for one in controls])
    return tuple(map(tuple, matrix.tolist()))
