"""What a recording's chromatic shift and bleed-through mean for its boxes, and for its user."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._solve.placement import Placement
from .._spec.colours import Alignment, described_crosstalk
from .._spec.result import Notice, assumed, done, doubtful
from ..optics.psf import Psf
from ._recording import Recording

# A voxel size is in micrometres if its pixel lies in this range, and is not the 1 of mere ratios.
_PIXEL_UM = 0.005, 8.0
# In voxels: a bead's images in two channels are at most so far apart, and are offset from here on.
_SAME_BEAD, _OFFSET = 8.0, 0.4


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


def placement(recording: Recording, beads: Alignment, channel: int) -> Placement:
    """Where a channel recorded what the first one shows."""
    voxel, _ = _voxel_um(recording, beads)
    channel += recording.chosen[0]
    shift = (0.0, *beads.shifts_um[channel])[-len(voxel) :] / voxel
    slope = beads.slope(channel) * voxel[-2:] / voxel[-2:, None]
    return Placement(tuple(shift.tolist()), tuple(map(tuple, slope.tolist())))


def of_a_box(recording: Recording, box: Sequence[slice]) -> dict[str, Any]:
    """The settings that do the same to a box that is cut out, which has a middle of its own."""
    if (beads := recording.alignment) is not None:
        middle = np.array([span.start + span.stop for span in box]) - recording.layout.frame_shape
        aside = (middle / 2 * _voxel_um(recording, beads)[0])[-2:]
        shifts = np.array(beads.shifts_um)
        shifts[:, -2:] += [beads.slope(channel) @ aside for channel in range(len(shifts))]
        beads = replace(beads, shifts_um=tuple(map(tuple, shifts.tolist())))
    return {"alignment": beads, "crosstalk": recording.crosstalk}


def colour_notices(recording: Recording) -> list[Notice]:
    notices, labels = [], recording.labels
    if (matrix := recording.crosstalk) is not None:
        shares = described_crosstalk(matrix, labels)
        text = f"The channels were restored together, under a bleed-through of {shares}."
        notices += [done("crosstalk", text)] * bool(shares)
    if (beads := recording.alignment) is None:
        return notices
    for channel, label in enumerate(labels, recording.chosen[0]):
        text = f"{label} was aligned with the first channel, for {beads.described(channel)}."
        notices += [done("aligned", text)] * bool(channel)
    voxel, known = _voxel_um(recording, beads)
    if not known:
        text = "The voxel size in µm is not known, so the pixels were taken to be the beads'."
        notices.append(assumed("alignment-voxel", text))
    if len(voxel) != len(beads.voxel_size_um):
        text = "The beads or the restoration are in 2-D, so the channels were not aligned along z."
        notices.append(assumed("alignment-planar", text))
    plane = recording.layout.frame_shape[-2:] * voxel[-2:]
    warped = any(beads.slope(channel).any() for channel in range(len(beads.shifts_um)))
    if warped and beads.plane_um and not np.allclose(plane, beads.plane_um, rtol=0.02):
        text = "The field is of another size than the beads', and was taken to have their middle."
        notices.append(assumed("alignment-field", text))
    return notices


def offset_notices(
    psfs: Mapping[int, Psf | None], labels: Sequence[str], *, one_field: bool
) -> list[Notice]:
    """Of channels whose beads lie beside the first's. Each PSF is centred, which leaves that in."""
    places = {c: np.array([one.centre for one in psf.beads]) for c, psf in psfs.items() if psf}
    (first, reference), *others = places.items()
    notices = []
    for channel, own in others:
        if not (own.size and reference.size) or own.shape[1] != reference.shape[1]:
            continue
        distances = np.linalg.norm(own[:, None] - reference, axis=-1).min(axis=1)
        same = distances[distances < _SAME_BEAD]
        # Separate files may show other beads, of which a few lie near each other by chance.
        enough = len(same) >= max(0.6 * len(own), 1 if one_field else 3)
        if enough and (offset := np.median(same)) > _OFFSET:
            text = (
                f"Its beads lie {offset:.1f} voxels from those of {labels[first]}, and the result "
                "keeps that offset. Give the beads as the alignment too (--align)."
            )
            notices.append(doubtful("unaligned", text).about(labels[channel]))
    return notices
