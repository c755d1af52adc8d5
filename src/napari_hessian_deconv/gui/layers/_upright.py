"""Shows the layers of a stage-scanned stack upright, by their affine transform.

napari cannot slice a sheared layer. So a layer is sheared in the 3-D display, and in 2-D its planes
are only put at their true distances.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakSet

import numpy as np

from ...optics._stage import StageScan
from ...pipeline._deskew import frame_matrix

STANCE = "stage scan"
"""The key of `layer.metadata` that holds a `Stance`."""
RECORDED = "on the recorded grid"
"""The key of `layer.metadata` under which a deskewed result keeps the `Picture` it came from."""

_followed: WeakSet[Any] = WeakSet()


@dataclass(frozen=True, eq=False)
class Stance:
    """The affine matrices of a stack and of all that lies over it."""

    planes: np.ndarray
    volume: np.ndarray

    @classmethod
    def of(cls, layer: Any, axes: str, stage: StageScan, frame: str) -> Stance:
        """The layer's first voxel stays where it is."""
        moved = [axes.index("Z"), axes.index("ZYX"[stage.axis])]
        scale, origin = np.take(layer.scale, moved), np.take(layer.translate, moved)
        per_um = scale[1] / stage.voxel_size_um[stage.axis]

        def affine(to_um: np.ndarray) -> np.ndarray:
            matrix, linear = np.eye(layer.ndim + 1), per_um * to_um / scale
            matrix[np.ix_(moved, moved)], matrix[moved, -1] = linear, origin - linear @ origin
            return matrix

        steps = np.diag(np.diag(frame_matrix(stage, "objective")))
        return cls(affine(steps), affine(frame_matrix(stage, frame)))


def stand(viewer: Any, layer: Any, stance: Stance | None) -> None:
    """Give a layer its stance, or take that away. An affine of the user's own is left alone."""
    if STANCE in layer.metadata or (stance is not None and _has(layer, np.eye(layer.ndim + 1))):
        _set_stance(layer, stance, viewer.dims.ndisplay)
        _follow(viewer)


def _set_stance(layer: Any, stance: Stance | None, ndisplay: int) -> None:
    matrix = np.eye(layer.ndim + 1)
    layer.metadata.pop(STANCE, None)
    if stance is not None:
        layer.metadata[STANCE], matrix = stance, stance.volume if ndisplay == 3 else stance.planes
    if stance is not None and ndisplay == 3:
        # Going back to 2-D, napari slices the layer once before anyone can take the shear away.
        warnings.filterwarnings("ignore", "Non-orthogonal slicing", UserWarning)
    if not _has(layer, matrix):
        layer.affine = matrix


def _has(layer: Any, matrix: np.ndarray) -> bool:
    return np.allclose(layer.affine.affine_matrix, matrix)


def _follow(viewer: Any) -> None:
    """For as long as the viewer lives, since the layers outlast the dock."""
    if viewer not in _followed:
        _followed.add(viewer)
        for event in (viewer.dims.events.ndisplay, viewer.layers.events.inserted):
            event.connect(partial(_suit, viewer), position="last")


def _suit(viewer: Any, event: Any) -> None:
    layers = [layer for layer in viewer.layers if STANCE in layer.metadata]
    for layer in layers:
        _set_stance(layer, layer.metadata[STANCE], viewer.dims.ndisplay)
    if layers and event.type == "ndisplay":
        viewer.fit_to_view()
