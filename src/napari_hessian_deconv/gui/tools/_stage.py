"""Keeps the layers of stage-scanned stacks upright, as their geometry is read or typed."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...io.image import Metadata
from ...optics._stage import StageScan
from ...pipeline.channels import Overrides, stage_scan
from ...pipeline.psfs import known_steps
from ..layers import view
from ..layers._upright import RECORDED, STANCE, Stance, stand
from ..layers.origin import made_of, origin_of
from ..session import Session
from .showing import Showing


def stage_of(session: Session) -> StageScan | None:
    """That of the current image, if all of it is known."""
    if (source := session.selection.source) is None:
        return None
    return _known(source.metadata, [session.form.optics_overrides(source.metadata, 0)])


def _known(metadata: Metadata, given: Sequence[Overrides] = ()) -> StageScan | None:
    with suppress(ValueError):
        return stage_scan(metadata, given, known_steps(metadata)) if "Z" in metadata.axes else None
    return None


class UprightLayers:
    """They stand in the frame that the result is to have, or else in the objective's."""

    def __init__(self, session: Session, showing: Showing) -> None:
        self._session, self._showing = session, showing
        session.changed.connect(self._follow)

    def _follow(self) -> None:
        session, viewer = self._session, self._session.viewer
        selection, frame = session.selection, session.form.values["deskew"] or "objective"
        for layer in viewer.layers:
            origin = origin_of(layer)
            if origin and STANCE not in layer.metadata and layer not in selection.channels:
                stage = None if made_of(layer) else _known(origin.metadata)
                if stage and len(origin.layer_axes) == layer.ndim:
                    stand(viewer, layer, Stance.of(layer, origin.layer_axes, stage, "objective"))
        if selection.source is None or selection.image not in viewer.layers:
            return
        image, stage, axes = selection.channels[0], stage_of(session), selection.source.part_axes
        if stage is None and STANCE not in image.metadata:
            return
        before, looked_at = (
            np.array(image.affine.affine_matrix),
            session.position()["Z" if stage else "X"],
        )
        stance = Stance.of(image, axes, stage, frame) if stage else None
        for layer in (*selection.channels, *self._showing.restored(), selection.mask):
            if layer is not None and layer.ndim == image.ndim and RECORDED not in layer.metadata:
                stand(viewer, layer, stance)
        if stage and viewer.dims.ndisplay == 2 and (before != image.affine.affine_matrix).any():
            view.go_to(viewer, image, axes.index("Z"), looked_at)
