"""A request's `Recording`, addressed by the letters of its axes, and pictures of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._spec.result import Notice, Poll, Report, unheard
from ...io.image import Metadata
from ...optics.psf import Psf
from ...pipeline._calibration import ChannelCalibration
from ...pipeline._examine import ExaminedFrame, examine
from ...pipeline._job import Job
from ...pipeline._joint import JointTask, Known, is_tied_in_time, joint_task, tied_channels
from ...pipeline._memo import Memo
from ...pipeline._movie import time_of
from ...pipeline._recording import Recording
from ...pipeline._steps import FAULTS, FIT, Step, Study, calibrate_channel, recalled
from ...pipeline._task import Subvolume
from ...pipeline._windows import Window
from ...pipeline.memory import budget
from .regions import Box
from .request import Request
from .updates import Picture

PREVIEW_WINDOW = Window(1, 5)


class Planned:
    """Channels are counted as in the source, also where the recording holds only one of them."""

    def __init__(
        self, request: Request, recording: Recording, memo: Memo, entry: object = None
    ) -> None:
        self.request, self.recording, self._memo = request, recording, memo
        self.entry = entry
        """The cache keeps this, with all that it learns of the recording, while it is held here."""
        self.settings, self.account = recording.settings, recording.account
        self.axes = self.account.metadata.axes
        self.spatial = "ZYX"[-len(recording.layout.spatial) :]
        self.zoom = dict.fromkeys(self.spatial, self.settings.zoom)

    def number(self, channel: int) -> int:
        """One of the source's channels as the recording counts it."""
        return self.request.channels.index(channel)

    def calibrated(
        self,
        channel: int,
        steps: Sequence[Step],
        cancelled: Poll | None = None,
        progress: Report = unheard,
    ) -> ChannelCalibration:
        memory = budget(self.request.recipe.memory)
        study = Study([self.recording], self.number(channel), memory, cancelled)
        return calibrate_channel(study, steps, progress, self._memo)

    @property
    def fits(self) -> dict[int, Any]:
        """By their numbers, what the fits of the channels' PSFs have found so far."""
        numbers = range(self.recording.layout.channels)
        return {n: fit for n in numbers if (fit := recalled(self._memo, FIT, n, self.settings))}

    def psf(self, channel: int) -> Any:
        """As the solver takes it."""
        return self.recording.psf(number := self.number(channel), self.fits.get(number))

    def model(self, channel: int) -> Psf | None:
        """A channel's PSF as it was made or, if it has been, fitted."""
        return self.recording.model(number := self.number(channel), self.fits.get(number))

    def psf_notices(self, channel: int) -> tuple[Notice, ...]:
        notices = self.account.psf_notices
        return notices[self.number(channel) % len(notices)]

    def place(self, channel: int) -> dict[str, int]:
        """Where a channel's frame on show lies, along the axes that are not restored together."""
        position = {**self.request.position, **self.request.source.channel_index(channel)}
        return {axis: index for axis, index in position.items() if axis not in self.spatial}

    def examined(self, channel: int) -> ExaminedFrame:
        """A channel's frame on show."""
        place = self.place(channel)
        frame = self.recording.layout.frame_at([place.get(axis, 0) for axis in self.axes])
        return examine(self.recording, frame, self.calibrated(channel, (FAULTS,)))

    def read(self, channel: int, box: Box | None = None) -> Subvolume:
        """That frame, or a box in it, corrected."""
        spans = None if box is None else [slice(*box[axis]) for axis in self.spatial]
        return self.examined(channel).subvolume(spans).corrected()

    def joint_task(self, box: Box, known: Known) -> JointTask | None:
        """For a box of the shown channels, if they are solved with other frames."""
        recording = self.recording
        wanted = [self.examined(channel).frame for channel in self.request.shown_channels]
        channels = sorted({c for one in wanted for c in tied_channels(recording, one.channel)})
        span = range(time := time_of(recording, wanted[0]), time + 1)
        if is_tied_in_time(recording, channels, known):
            span = PREVIEW_WINDOW.around(span, recording.duration)
        elif not recording.crosstalk:
            return None
        spans = [slice(*box[axis]) for axis in self.spatial]
        return joint_task(recording, wanted, span, spans, known, channels)

    @property
    def tied_frames(self) -> int:
        """At most so many frames are solved for one that is previewed."""
        channels = self.recording.layout.channels if self.recording.crosstalk else 1
        return channels * (1 + 2 * PREVIEW_WINDOW.halo * bool(self.settings.temporal))

    def job(self, only: Mapping[str, int] | None = None) -> Job:
        """The job for every frame, or for those at an index along some axes."""
        at = {self.axes.index(a): n for a, n in (only or {}).items() if a in self.axes}
        job = Job(self.recording, at, memory=self.request.recipe.memory)
        job.use([ChannelCalibration(fit=self.fits.get(number)) for number in job.channels])
        return job

    def pictures(self, data: np.ndarray, corner: Mapping[str, int]) -> list[Picture]:
        """A picture for each layer, of a result with the image's axes that begins at `corner`."""
        source = self.request.source
        data = data[tuple(slice(None) if axis in self.axes else None for axis in source.axes)]
        return [Picture(part, corner, self.zoom) for part in (data if source.split else [data])]

    def picture(self, images: Sequence[np.ndarray], box: Box) -> Picture:
        """The picture of a box in the frame on show, from an image of it for each shown channel."""
        axes = self.request.source.part_axes
        own = [axis for axis in axes if axis in self.spatial or axis == "S"]
        images = [one.transpose([self.spatial.index(a) for a in own if a != "S"]) for one in images]
        data = np.stack(images, own.index("S")) if "S" in own else images[0]
        corner = self.place(self.request.shown_channels[0]) | {a: box[a][0] for a in self.spatial}
        index = tuple(slice(None) if axis in own else None for axis in axes)
        return Picture(data[index], corner, self.zoom)

    def result_metadata(self) -> Metadata:
        """The calibration of a result that keeps every axis of the source."""
        stated, planned = self.request.source.metadata, self.account.metadata
        sizes = {axis: size / self.zoom.get(axis, 1) for axis, size in stated.voxel_size_um.items()}
        return replace(planned, axes=stated.axes, voxel_size_um=sizes)
