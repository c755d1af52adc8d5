"""A request's frames, addressed by the letters of their axes, and pictures of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.settings import Settings
from ...io.image import Metadata
from ...pipeline.experiment import Experiment
from ...pipeline.job import Job
from ...pipeline.plan import Plan
from .messages import Picture
from .regions import Box
from .request import Request


class Frames:
    """Channels are counted as in the source, also where the plan holds only one of them."""

    def __init__(self, request: Request, plan: Plan) -> None:
        self.request, self.plan = request, plan
        self.experiment = Experiment(plan.data, plan.psfs, plan.settings, plan.mask)
        self.axes = plan.metadata.axes
        self.spatial = "".join(self.axes[axis] for axis in self.experiment.layout.spatial)
        self.zoom = dict.fromkeys(self.spatial, plan.settings.zoom)

    def psf(self, channel: int) -> np.ndarray | None:
        return self.experiment.psfs[self.request.channels.index(channel)]

    def psf_account(self, channel: int) -> tuple[str, ...]:
        accounts = self.plan.psf_accounts
        return accounts[self.request.channels.index(channel) % len(accounts)]

    def settings(self, channel: int) -> Settings:
        return self.experiment.channel_settings[self.request.channels.index(channel)]

    def place(self, channel: int) -> dict[str, int]:
        """Where a channel's frame on show lies, along the axes that are not restored together."""
        position = {**self.request.position, **self.request.source.channel_index(channel)}
        return {axis: index for axis, index in position.items() if axis not in self.spatial}

    def cut(self, channel: int, box: Box | None = None) -> tuple[Any, Any]:
        """The pixels and the mask of a channel's frame on show, or of a box in it."""
        spans = {axis: slice(*box[axis]) if box else slice(None) for axis in self.spatial}
        where: dict[str, Any] = self.place(channel) | spans
        return self.experiment.cut(tuple(where[axis] for axis in self.axes))

    def job(self) -> Job:
        """The job for every frame of the plan."""
        plan = self.plan
        memory = self.request.recipe.memory
        return Job(plan.data, plan.psfs, plan.settings, plan.mask, memory=memory)

    def shown_job(self) -> Job:
        """The job for the position, time point and channel on show."""
        spans = {axis: slice(index, index + 1) for axis, index in self.request.frame.items()}
        image, mask = self.experiment.cut(tuple(spans.get(a, slice(None)) for a in self.axes))
        psfs = [self.psf(channel) for channel in self.request.shown_channels]
        return Job(image, psfs, self.plan.settings, mask, memory=self.request.recipe.memory)

    def pictures(self, data: np.ndarray, corner: Mapping[str, int]) -> list[Picture]:
        """A picture for each layer, of a result with the plan's axes that begins at `corner`."""
        source = self.request.source
        data = data[tuple(slice(None) if axis in self.axes else None for axis in source.axes)]
        return [Picture(part, corner, self.zoom) for part in (data if source.split else [data])]

    def picture(self, images: Sequence[np.ndarray], box: Box) -> Picture:
        """The picture of a box in the frame on show, from an image of it for each shown channel."""
        axes = self.request.source.part_axes
        own = [axis for axis in axes if axis in self.spatial or axis == "S"]
        data = np.stack(images, own.index("S")) if "S" in own else images[0]
        corner = self.place(self.request.shown_channels[0]) | {a: box[a][0] for a in self.spatial}
        index = tuple(slice(None) if axis in own else None for axis in axes)
        return Picture(data[index], corner, self.zoom)

    def result_metadata(self) -> Metadata:
        """The calibration of a result that keeps every axis of the source."""
        stated, planned = self.request.source.metadata, self.plan.metadata
        sizes = {axis: size / self.zoom.get(axis, 1) for axis, size in stated.voxel_size_um.items()}
        return replace(planned, axes=stated.axes, voxel_size_um=sizes)
