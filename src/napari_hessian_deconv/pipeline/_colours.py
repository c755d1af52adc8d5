"""A recording's chromatic shift and bleed-through: those of its settings, or of its calibration."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from .._solve.placement import Placement
from .._spec.colours import Alignment, Matrix
from .._spec.methods import check_ties
from .._spec.result import Notice, assumed, done
from ._recording import Recording

# A voxel size is in micrometres if its pixel lies in this range, and is not the 1 of mere ratios.
_PIXEL_UM = 0.005, 8.0


def _given(recording: Recording, name: str) -> Any:
    value = getattr(recording.settings, name) or getattr(recording.calibration, name, None)
    if value is None:
        return None
    count, channels = len(getattr(value, "shifts_um", value)), recording.layout.channels
    if count != channels:
        raise ValueError(
            f"The {name} is for {count} channels, but the image has {channels}. Name the image's "
            f'axes, as in axes="CZYX", and restore all channels, or measure the {name} for these.'
        )
    if getattr(recording.settings, name) is None:
        check_ties(SimpleNamespace(**vars(recording.settings) | {name: value}))
    return value


def crosstalk(recording: Recording) -> Matrix | None:
    return _given(recording, "crosstalk")


def alignment(recording: Recording) -> Alignment | None:
    return _given(recording, "alignment")


def _voxel_um(recording: Recording, beads: Alignment) -> tuple[np.ndarray, bool]:
    """The image's, and whether it is known. If not, its pixels are taken to be the beads'."""
    ndim, stated = len(recording.layout.spatial), recording.channel_settings[0].voxel_size
    if stated is None:
        return np.array((1.0, *beads.voxel_size_um)[-ndim:]), False
    if recording.settings.voxel_size is None:  # It is the PSF's, which lies on the result's grid.
        stated = tuple(recording.settings.zoom * size for size in stated)
    if stated[-1] != 1 and _PIXEL_UM[0] < stated[-1] < _PIXEL_UM[1]:
        return np.array(stated), True
    return np.multiply(stated, beads.voxel_size_um[-1] / stated[-1]), False


def placement(recording: Recording, channel: int) -> Placement | None:
    """Where a channel recorded what the first one shows."""
    if (beads := alignment(recording)) is None:
        return None
    voxel, _ = _voxel_um(recording, beads)
    shift = (0.0, *beads.shifts_um[channel])[-len(voxel) :] / voxel
    slope = beads.slope(channel) * voxel[-2:] / voxel[-2:, None]
    return Placement(tuple(shift.tolist()), tuple(map(tuple, slope.tolist())))


def colour_notices(recording: Recording) -> list[Notice]:
    notices, labels = [], recording.labels
    if (matrix := crosstalk(recording)) is not None:
        shares = [
            f"{matrix[c][d]:.1%} of {labels[d]} in {labels[c]}"
            for c, d in np.ndindex(len(matrix), len(matrix))
            if c != d and matrix[c][d]
        ]
        text = f"The channels were restored together, under a bleed-through of {', '.join(shares)}."
        notices += [done("crosstalk", text)] * bool(shares)
    if (beads := alignment(recording)) is None:
        return notices
    for channel in range(1, len(labels)):
        text = f"{labels[channel]} was aligned with {labels[0]}, for {beads.described(channel)}."
        notices.append(done("aligned", text))
    voxel, known = _voxel_um(recording, beads)
    if not known:
        text = "The voxel size in µm is not known, so the pixels were taken to be the beads'."
        notices.append(assumed("alignment-voxel", text))
    if len(voxel) != len(beads.voxel_size_um):
        text = "The beads or the restoration are in 2-D, so the channels were not aligned along z."
        notices.append(assumed("alignment-planar", text))
    plane = recording.layout.frame_shape[-2:] * voxel[-2:]
    warped = any(beads.slope(channel).any() for channel in range(len(labels)))
    if warped and beads.plane_um and not np.allclose(plane, beads.plane_um, rtol=0.02):
        text = "The field is of another size than the beads', and was taken to have their middle."
        notices.append(assumed("alignment-field", text))
    return notices
