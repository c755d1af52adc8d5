"""The job of a run, and its output as pictures: of a region, or upright."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...pipeline._calibration import ChannelCalibration
from ...pipeline._output import OutputJob
from .planned import Planned
from .updates import Picture


@dataclass(frozen=True, eq=False, kw_only=True)
class UprightPicture(Picture):
    """Deskewed pixels. Lengths are in the source's pixels along X."""

    steps: Mapping[str, float]
    origin: Mapping[str, float]
    """From the source's first voxel."""
    recorded: Picture
    """The same on the source's grid."""


def output_job(planned: Planned) -> OutputJob:
    job = OutputJob(planned.recording, memory=planned.request.recipe.memory)
    job.use([ChannelCalibration(fit=planned.fits.get(number)) for number in job.channels])
    return job


def output_pictures(planned: Planned, job: OutputJob, solved: Any) -> list[Picture]:
    """One for each layer, of what the job's `image` or `result` gave."""
    starts = [span.start for span in job.recording.region]
    corner = {**planned.request.recipe.only, **dict(zip(planned.spatial, starts, strict=True))}
    recorded, grid = planned.pictures(job.cropped(solved), corner), job.grid
    if grid is None:
        return recorded
    zoom = planned.settings.zoom
    steps, origin = (
        {axis: um / (zoom * grid.voxel_size_um[2]) for axis, um in zip("ZYX", lengths, strict=True)}
        for lengths in (grid.voxel_size_um, grid.origin_um([zoom * start for start in starts]))
    )
    return [
        UprightPicture(one.data, corner, steps=steps, origin=origin, recorded=its)
        for one, its in zip(planned.pictures(job.array(solved), corner), recorded, strict=True)
    ]
