"""The restoration of every frame of an array, whole or in tiles, to watch and to cancel."""

from __future__ import annotations

import math
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice, product
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core import devices
from .._core.threads import allowed_cores
from .._solve.objective import device_of
from .._solve.psf import near_part
from .._spec.result import (
    Cancelled,
    Notice,
    Poll,
    Progress,
    Report,
    Result,
    Tuning,
    Watcher,
    in_step,
    unheard,
)
from ._calibration import ChannelCalibration
from ._examine import examine
from ._joint import JointTask, KeptRuns, Known, is_tied_in_time, joint_task
from ._movie import beside, drift, time_of
from ._notices import (
    FrameNotices,
    drift_notices,
    fit_notices,
    movie_notices,
    recording_notices,
    slant_notices,
)
from ._recording import Recording
from ._steps import calibrate_all
from ._task import StandIn, Task
from ._watched import reports
from ._windows import Fader, Ties
from .layout import Frame
from .memory import TooLarge, budget, format_bytes
from .tiling import Piece, Tile, Tiling, plan_tiles

if TYPE_CHECKING:
    from .._solve.run import Run
    from ..optics._fit.fit import Fit
    from .store import Store

# Frames of up to this many voxels are solved side by side, if there are at least so many. Each is
# then soon finished, which makes up for its iterates not being shown.
_SMALL_FRAME, _FEWEST_SIDE_BY_SIDE = 2_000_000, 4
# A frame of fewer voxels than this needs no sketch, and no progress of its setting up.
_FEWEST_SKETCHED = 300_000

Shares = list[tuple[Piece, float]]
"""The pieces that a joint task gives, and its share in each."""


@dataclass(frozen=True)
class JobProgress:
    """How far a job is."""

    stage: str
    """Either "tuning" or "solving"; of a file, also "reading" or "writing"."""
    fraction: float
    """The share that is done of the solving or, for a file, of all the work. It never falls."""
    step: Progress | None = None
    """The iteration that just finished, if it ran in this process."""
    finished: int = 0
    """How many of the job's `piece_count` frames or tiles are finished."""

    name = property(lambda self: self.stage)  # Its released name.


class Job:
    """Every frame of a recording or, if `only` gives an index for some axes, the frames there.

    Making one checks the memory before any work. `memory` is the budget, in bytes or as text such
    as "4GB"; on a cluster it is for each task. `scheduler` is a dask.distributed client.
    """

    def __init__(
        self,
        recording: Recording,
        only: Mapping[int, int] | None = None,
        *,
        memory: int | str | None = None,
        scheduler: Any = None,
    ) -> None:
        self.recording, self._only = recording, only or {}
        shape = tuple(
            1 if axis in self._only else n for axis, n in enumerate(recording.layout.shape)
        )
        self.layout = replace(recording.layout, shape=shape)
        self.channels = sorted({self._source(frame).channel for frame in self.layout.frames()})
        """For each of the job's channels, its number in the recording."""
        self.shape = self.layout.zoomed(recording.settings.zoom)
        self.dtype = recording.result_dtype
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize
        self.calibrated = [ChannelCalibration()] * len(self.channels)
        self.tunings: list[Tuning] = []
        self.other_channels: Known | None = None
        """Needed if the job leaves out channels that bleed into its own."""
        self._ties: Ties | None = None
        self.store: Store | None = None
        """If set, it takes the finished pieces, and those that it holds are not redone."""
        self._client, self.on_cluster = scheduler, scheduler is not None
        # What decides the memory is the same for all channels.
        self._settings = recording.channel_settings[0]
        self._device = device_of(self._settings)
        self._on_host = _budget(memory, scheduler)
        self.budget = int(min(self._on_host, devices.room(self._device)))
        """The bytes that solving may take."""
        self.tiling: Tiling
        self._planned: Tiling
        self._plan_tiles()
        self._output: np.ndarray | None = None
        self._running: list[tuple[Piece, Run | StandIn]] = []
        self._summary = _Summary()
        self._frame_notices = FrameNotices(self.layout, recording.axes)
        self._finished, self._at_once = 0, 1
        self.drift: np.ndarray | None = None
        """As `Result.drift`, once it has been measured."""

    def use(self, calibrated: Sequence[ChannelCalibration]) -> None:
        """Take one for each of `channels`. A fitted PSF gets other tiles, unless they were set."""
        before, tiling, planned = self._largest_psf(), self.tiling, self._planned
        self.calibrated = list(calibrated)
        self.tunings = [one.tuning for one in calibrated if one.tuning is not None]
        if self._largest_psf() is not before or self._find_ties() != self._ties:
            self._plan_tiles()
            self.tiling = self.tiling if tiling is planned else tiling

    @property
    def fits(self) -> dict[int, Fit]:
        """For each channel whose PSF was tried against the image, what came of that."""
        pairs = zip(self.channels, self.calibrated, strict=True)
        return {channel: one.fit for channel, one in pairs if one.fit is not None}

    def _largest_psf(self) -> Any:
        fits = self.fits
        psfs = (self.recording.psf(c, fits.get(c)) for c in range(self.recording.layout.channels))
        return max(psfs, key=lambda one: 0 if one is None else one.size)

    def _known(self, channel: int) -> ChannelCalibration:
        if channel not in self.channels:
            assert self.other_channels is not None
            return self.other_channels(channel)
        number = self.channels.index(channel)
        tuning = self.tunings[number] if len(self.tunings) == len(self.channels) else None
        return replace(self.calibrated[number], tuning=tuning)

    def _find_ties(self) -> Ties | None:
        """None if each frame is solved alone. An automatic strength may yet tie them."""
        recording, times = self.recording, 1
        recording.check_colours()
        if recording.settings.temporal and (
            not self.tunings or is_tied_in_time(recording, self.channels, self._known)
        ):
            times = recording.duration
        channels = recording.layout.channels if recording.crosstalk else 1
        return Ties(times, channels) if times * channels > 1 else None

    def _plan_tiles(self) -> None:
        psf, settings = self._largest_psf(), self._settings
        self.psf_shape = None if psf is None else psf.shape
        """Of the largest PSF, which decides the tiles."""
        frame = self.layout.frame_shape, psf, settings, self.budget
        ties = self._find_ties()
        self._ties, self.tiling = ties.planned(*frame) if ties else (None, plan_tiles(*frame))
        self._planned = self.tiling
        # The result goes to a temporary file unless the solver leaves room for it.
        self._on_disk = self.nbytes > self._on_host - self.piece_memory(self.tiling)

    @property
    def piece_count(self) -> int:
        return self.layout.frame_count * self.tiling.count

    @property
    def memory_needed(self) -> int:
        """An upper estimate of the bytes that the job takes, as it will be run."""
        return self.piece_memory(self.tiling) + (0 if self._on_disk else self.nbytes)

    def piece_memory(self, tiling: Tiling) -> int:
        copies = self._ties.copies if self._ties else 1
        return int(copies * tiling.memory(self.psf_shape, self._settings))

    @property
    def notices(self) -> tuple[Notice, ...]:
        """What the user should know of the work so far."""
        recording, notices = self.recording, recording_notices(self.recording)
        for number, (channel, tuning) in enumerate(zip(self.channels, self.tunings, strict=False)):
            own = self._frame_notices.of_channel(number, tuning, tiled=self.tiling.count > 1)
            own = [*fit_notices(recording, channel, self.calibrated[number].fit), *own]
            own += movie_notices(recording, channel, tuning)
            several = self.layout.channels > 1
            notices += [one.about(recording.labels[channel]) if several else one for one in own]
        return (*slant_notices(recording), *notices, *drift_notices(recording, self.drift))

    def check_room(self) -> None:
        """Refuse the job if its result fits neither the memory nor the temporary folder."""
        if self._on_disk and self.store is None and self.piece_count > 1:
            check_disk(tempfile.gettempdir(), self.nbytes)

    def run(
        self, cancelled: Poll | None = None, *, abreast: bool = False, watched: bool = True
    ) -> Generator[JobProgress]:
        """Do the work, yielding after each iteration. To stop it, close it or use `cancelled`.

        It needs a calibration to `use`. Raises `Cancelled` once `cancelled()` is true. With
        `abreast`, as many frames as fit the memory advance together, one iteration each per step.
        Setting a frame up yields progress too if it is `watched`, which takes a thread's memory.
        """
        self.check_room()
        if self.recording.settings.temporal or self.recording.settings.stabilise:
            waiting = JobProgress("solving", 0.0)
            yield from reports(partial(self._find_drift, cancelled), lambda _: waiting)
        pieces = self._unfinished()
        room = 1 + max(self.budget - self.memory_needed, 0) // self.piece_memory(self.tiling)
        width = 1 if abreast else min(room, self._side_by_side())
        # A GPU is kept busy by reading and writing while it solves.
        overlapped = self._device != devices.CPU and self.layout.frame_count > self.layout.channels
        if self._ties:
            steps = self._solve_groups(self._groups(self._ties), cancelled)
        elif (
            self._client is None and self.tiling.count == width == 1 and (abreast or not overlapped)
        ):
            steps = self._solve_here(pieces, room if abreast else 1, cancelled, watched)
        else:
            steps = self._solve_elsewhere(pieces, width)
        fraction = 0.0
        with closing(steps):
            for step in steps:
                if cancelled is not None and cancelled():
                    raise Cancelled
                at_once = self._at_once if self._ties else max(len(self._running), 1)
                begun = at_once * step.fraction if step else 0
                fraction = max(fraction, min((self._finished + begun) / self.piece_count, 1.0))
                step = step if step and step.iteration else None
                yield JobProgress("solving", fraction, step, self._finished)

    def sketch(self) -> np.ndarray | None:
        """A quickly sharpened picture of the whole job, to show until the first iterate.

        It needs no calibration. It is None for a job whose first iterate comes soon anyway, or of
        which it would show too little.
        """
        from .._solve.sketch import sketch

        single = self.piece_count == self.layout.channels and self.recording.settings.zoom == 1
        if not single or self._on_disk or math.prod(self.layout.frame_shape) < _FEWEST_SKETCHED:
            return None
        picture = np.empty(self.shape, self.dtype)
        for frame in self.layout.frames():
            source = self._source(frame)
            pixels = np.asarray(self.recording.pixels(source)[0])
            psf = near_part(self.recording.psf(source.channel))
            picture[frame.index] = pixels if psf is None else sketch(pixels, psf)
        return self.recording.outward(picture)

    def image(self) -> np.ndarray:
        """The result so far, zero where no work has begun. The job goes on writing into it.

        Call it between the steps of `run`, on the same thread.
        """
        for piece, run in self._running:
            self._keep(piece, run.image())
        return self.recording.outward(self._array())

    def result(self) -> Result:
        """The result, whose image is a copy if the job is not finished."""
        summary = self._summary
        for piece, run in self._running:
            result = run.result()
            self._frame_notices.add(piece.frame, result.notices)
            summary = summary.plus(result)
            self._keep(piece, result.image)
        complete = self._finished == self.piece_count
        taus = tuple(tuning.tau for tuning in self.tunings)
        noises = tuple(tuning.noise for tuning in self.tunings)
        several = self.layout.channels > 1
        if self.store is not None:
            image = self.store.mosaic()
        else:
            image = self._array() if complete else self._array().copy()
        return Result(
            self.recording.outward(image),
            taus if several else taus[0],
            summary.objective,
            summary.iterations,
            summary.converged and complete,
            noises if several else noises[0],
            summary.solver,
            self.notices,
            self.drift,
        )

    def output(self) -> Result:
        """What the user asked for. An `OutputJob` makes that of the `result`."""
        return self.result()

    def _find_drift(self, cancelled: Poll | None, progress: Report) -> None:
        """That of each whole movie, unless the job is of one time point and leaves it in place."""
        recording, layout, settings = self.recording, self.layout, self.recording.settings
        axis = recording.time_axis
        if axis is None or (axis in self._only and not settings.stabilise):
            return
        frames = (self._source(frame) for frame in layout.frames() if frame.channel == 0)
        found = [
            drift(recording, one, None, cancelled, progress)[time_of(recording, one)]
            for one in frames
        ]
        counting = (*layout.spatial, *layout.channel_axes)
        shape = [size for axis, size in enumerate(layout.shape) if axis not in counting]
        self.drift = np.reshape(found, (*shape, -1))

    def _unfinished(
        self, frames: Iterable[Frame] = (), tiles: Iterable[Tile] = ()
    ) -> Iterator[Piece]:
        for frame in frames or self.layout.frames():
            for tile in tiles or self.tiling.tiles():
                if self.store is not None and self.store.holds(Piece(frame, tile)):
                    self._frame_notices.add(frame, self.store.notices(Piece(frame, tile)))
                    self._finished += 1
                else:
                    yield Piece(frame, tile)

    def _groups(self, ties: Ties) -> Iterator[tuple[Shares, JointTask]]:
        """What is solved together: each window of each tile of each movie."""
        recording, movies = self.recording, defaultdict(list)
        for frame in self.layout.frames():
            first = beside(recording, self._source(frame), 0, 0 if ties.channels > 1 else None)
            movies[first.number].append(frame)
        for frames, tile in product(movies.values(), self.tiling.tiles()):
            pieces = defaultdict(list)
            for piece in self._unfinished(frames, [tile]):
                pieces[time_of(recording, self._source(piece.frame))].append(piece)
            windows = ties.window.shares(recording.duration)
            # A job of one time point takes a window of its own, around that.
            if alone := recording.time_axis in self._only:
                windows = [dict.fromkeys(pieces, 1.0)]
            for window in windows:
                if shares := [(one, share) for at, share in window.items() for one in pieces[at]]:
                    wanted, times = [self._source(one.frame) for one, _ in shares], list(window)
                    span = range(times[0], times[-1] + 1)
                    span = ties.window.around(span, recording.duration) if alone else span
                    self._at_once = max(len(shares) - 2 * ties.window.halo * ties.channels, 1)
                    yield shares, joint_task(recording, wanted, span, tile.region, self._known)

    def _solve_groups(
        self, groups: Iterator[tuple[Shares, JointTask]], cancelled: Poll | None
    ) -> Generator[Progress | None]:
        here = self._client is None and self.tiling.count == 1 and self._device == devices.CPU
        self._fader = Fader()
        for shares, task in groups if here else ():
            run = yield from reports(partial(_begin, task, cancelled), lambda step: step)
            self._running = [(one, its) for (one, _), its in zip(shares, run.runs, strict=True)]
            yield from run
            self._running = []
            self._finish_shares(shares, run.results())
            del run, task
        yield from self._schedule(groups, 1)

    def _source(self, frame: Frame) -> Frame:
        """One of the job's frames as the recording counts it."""
        index = [self._only.get(axis, at) for axis, at in enumerate(frame.index)]
        return self.recording.layout.frame_at(index)

    def _task(self, piece: Piece) -> Task:
        number = piece.frame.channel
        frame = examine(self.recording, self._source(piece.frame), self.calibrated[number])
        return frame.task(frame.subvolume(piece.tile.region), self.tunings[number])

    def _solve_here(
        self, pieces: Iterator[Piece], width: int, cancelled: Poll | None, watched: bool
    ) -> Generator[Progress | None]:
        while group := list(islice(pieces, width)):
            with suppress(devices.DeviceFull):
                for piece in group:
                    shown = watched and len(group) == 1
                    run = yield from self._started(self._task(piece), cancelled, shown)
                    self._running.append((piece, run))
                    del run
                yield from in_step(run for _, run in self._running)
                while self._running:
                    self._finish(group[0], self._running.pop(0)[1].result())
                    del group[0]
            if group:  # There a task takes smaller tiles until they fit.
                self._running = []
                yield from self._solve_elsewhere(chain(group, pieces), 1)
        yield None

    def _started(
        self, task: Task, cancelled: Poll | None, shown: bool
    ) -> Generator[Progress, None, Run | StandIn]:
        if not shown or math.prod(task.part.shape) < _FEWEST_SKETCHED:
            return task.start(cancelled=cancelled)
        return (
            yield from reports(
                lambda to: task.start(cancelled=cancelled, report=to), lambda step: step
            )
        )

    def _side_by_side(self) -> int:
        """How many frames to solve at once, as a small one cannot keep several cores busy."""
        cores = min(self.recording.settings.threads or allowed_cores(), allowed_cores())
        small = math.prod(self.shape) <= _SMALL_FRAME * self.layout.frame_count
        small &= self._device == devices.CPU
        if small and self.tiling.count == 1 and self.piece_count >= _FEWEST_SIDE_BY_SIDE:
            return min(cores, self.piece_count)
        return 1

    def _solve_elsewhere(self, pieces: Iterator[Piece], width: int) -> Generator[Progress | None]:
        return self._schedule(((piece, self._task(piece)) for piece in pieces), width)

    def _schedule(self, tasks: Iterator[Any], width: int) -> Generator[Progress | None]:
        from . import schedulers

        if self._client is not None:
            events = schedulers.run_on_cluster(tasks, self._client)
        elif width > 1:
            events = schedulers.run_side_by_side(tasks, width)
        else:
            events = schedulers.run_locally(tasks, ahead=int(self._device != devices.CPU))
        with closing(events):
            for event in events:
                if isinstance(event, tuple):
                    (self._finish_shares if isinstance(event[0], list) else self._finish)(*event)
                    event = None
                yield event
        yield None

    def _finish_shares(self, shares: Shares, results: Sequence[Result]) -> None:
        for (piece, share), result in zip(shares, results, strict=True):
            if whole := self._fader.add((piece.frame.number, piece.tile.number), share, result):
                self._finish(piece, whole)

    def _finish(self, piece: Piece, result: Result) -> None:
        share = self.tiling.weighted(piece.tile, result.image.astype(self.dtype, copy=False))
        if self.store is not None:
            self.store.put(piece, share, result.notices)
        elif self.tiling.count > 1:
            self._array()[piece.frame.within(piece.tile.kept)] += share
        else:
            self._keep(piece, share)
        self._summary = self._summary.plus(result)
        self._frame_notices.add(piece.frame, result.notices)
        self._finished += 1

    def _keep(self, piece: Piece, image: np.ndarray) -> None:
        if self.layout.frame_count == 1:
            self._output = image.reshape(self.shape)
        else:
            self._array()[piece.frame.index] = image

    def _array(self) -> np.ndarray:
        if self._output is None and self._on_disk:
            with tempfile.TemporaryFile() as file:
                self._output = np.asarray(np.memmap(file, self.dtype, "w+", shape=self.shape))
        elif self._output is None:
            self._output = np.zeros(self.shape, self.dtype)
        return self._output


@dataclass(frozen=True)
class _Summary:
    """The figures of the finished pieces, taken together."""

    objective: float = 0.0
    iterations: int = 0
    converged: bool = True
    solver: str = ""

    def plus(self, result: Result) -> _Summary:
        return _Summary(
            self.objective + result.objective,
            max(self.iterations, result.iterations),
            self.converged and result.converged,
            self.solver or result.solver,
        )


def calibrated(
    job: Job, cancelled: Poll | None = None, progress: Report = unheard
) -> list[ChannelCalibration]:
    """For a job of a whole recording."""
    return list(calibrate_all([job.recording], job.budget, cancelled, progress).channels)


def _begin(task: JointTask, cancelled: Poll | None, report: Watcher) -> KeptRuns:
    return task.start(cancelled=cancelled, report=report)


def _budget(memory: int | str | None, client: Any) -> int:
    if client is None or memory is not None:
        return budget(memory)
    from .schedulers import task_budget

    return task_budget(client) or budget(None)


def check_disk(folder: Any, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise TooLarge(
            f"This job needs {format_bytes(needed)} of disk space in {folder}, but only "
            f"{format_bytes(free)} is free. Make room there, or restore a part of the image."
        )
