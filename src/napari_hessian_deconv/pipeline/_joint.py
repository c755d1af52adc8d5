"""Frames that are solved together: a window of a movie, and channels that bleed into each other."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._core import devices
from .._solve.steadiness import Clip
from .._solve.together import JointRun, Link, Member, Mixture
from .._spec.methods import FEWEST_FRAMES
from .._spec.result import Poll, Progress, Result, Watcher, checkpoint_for, unheard
from ._calibration import ChannelCalibration
from ._examine import Box, examine
from ._movie import beside, drift, strength_along_time, times
from ._recording import Recording
from ._task import NO_ROOM, StandIn, Task
from .layout import Frame
from .memory import release_freed

if TYPE_CHECKING:
    from .._solve.run import Run

Known = Callable[[int], ChannelCalibration]
"""Gives the calibration of any of the recording's channels."""


@dataclass(frozen=True, eq=False)
class JointTask:
    """One box of several frames. Like a `Task`, it can be sent to any thread or worker."""

    members: tuple[Task, ...]
    links: tuple[Link, ...]
    kept: tuple[int, ...]
    """The members whose results are wanted."""

    def with_members(self, members: Sequence[Task]) -> JointTask:
        return replace(self, members=tuple(members))

    def solvable(self) -> tuple[list[Member], list[Link], list[int | StandIn]]:
        """Without the members that have nothing to solve, and what became of each."""
        members: list[Member] = []
        places: list[int | StandIn] = []
        for task in self.members:
            part, tuning, stand_in = task.read()
            places.append(stand_in or len(members))
            if stand_in is None:
                psf = task.own_psf()
                members.append(
                    Member(part.pixels, psf, task.settings, tuning, part.mask, part.placement)
                )
        numbers = {old: new for old, new in enumerate(places) if isinstance(new, int)}
        return members, [link.among(numbers) for link in self.links], places

    def start(self, *, cancelled: Poll | None = None, report: Watcher = unheard) -> KeptRuns:
        members, links, places = self.solvable()
        links = [link for link in links if len(link.members) > 1]
        run = JointRun(members, links, checkpoint_for(cancelled), report) if members else None
        return KeptRuns(run, [places[number] for number in self.kept])

    def solve(self, report: Watcher = unheard, cancelled: Poll | None = None) -> list[Result]:
        report = report if callable(report) else unheard
        release_freed()
        try:
            run = self.start(cancelled=cancelled, report=report)
            for progress in run:
                checkpoint_for(cancelled)()
                report(progress)
            return run.results()
        except devices.DeviceFull:
            on_cpu = [
                replace(one, settings=replace(one.settings, device="cpu")) for one in self.members
            ]
        results = self.with_members(on_cpu).solve(report, cancelled)
        return [replace(one, notices=(*one.notices, NO_ROOM)) for one in results]


class KeptRuns:
    """A joint run, as far as its kept members go."""

    def __init__(self, run: JointRun | None, places: Sequence[int | StandIn]) -> None:
        self._run, self._places = run, places
        self.runs: list[Run | StandIn] = [
            run.runs[one] if run and isinstance(one, int) else one  # type: ignore[misc]
            for one in places
        ]

    def __iter__(self) -> Iterator[Progress]:
        return iter(self._run or ())

    def results(self) -> list[Result]:
        solved = (
            self._run.results([n for n in self._places if isinstance(n, int)]) if self._run else []
        )
        return [solved.pop(0) if isinstance(one, int) else one.result() for one in self._places]


def tied_channels(recording: Recording, channel: int) -> list[int]:
    return list(range(recording.layout.channels)) if recording.crosstalk else [channel]


def is_tied_in_time(recording: Recording, channels: Sequence[int], known: Known) -> bool:
    return recording.duration >= FEWEST_FRAMES and any(
        strength_along_time(recording.settings, known(channel).tuning)
        for channel in channels
        if channel not in recording.passed_through
    )


def joint_task(
    recording: Recording,
    wanted: Sequence[Frame],
    span: range,
    box: Box,
    known: Known,
    channels: Sequence[int] | None = None,
) -> JointTask:
    """For some frames of one movie, solved with the others of this `span` of its time points."""
    first, settings = wanted[0], recording.settings
    channels = channels or tied_channels(recording, first.channel)
    links: list[Link] = []
    if is_tied_in_time(recording, channels, known):
        path = drift(recording, first, span) * (not settings.stabilise)
        when = tuple(times(recording)[span.start : span.stop].tolist())
        for number, channel in enumerate(channels):
            if strength := strength_along_time(settings, known(channel).tuning):
                members = tuple(range(number, len(span) * len(channels), len(channels)))
                links.append(Clip(members, when, tuple(map(tuple, path.tolist())), strength))
    if len(channels) > 1 and (matrix := recording.crosstalk):
        starts = np.arange(len(span)) * len(channels)
        links += [
            Mixture(tuple((start + np.arange(len(channels))).tolist()), matrix) for start in starts
        ]
    frames = [beside(recording, first, time, channel) for time in span for channel in channels]
    tasks = []
    for frame in frames:
        examined = examine(recording, frame, its := known(frame.channel))
        assert its.tuning is not None
        tasks.append(examined.task(examined.subvolume(box), its.tuning))
    return JointTask(tuple(tasks), tuple(links), tuple(map(frames.index, wanted)))
