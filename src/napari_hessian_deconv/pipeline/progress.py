"""One progress bar for all the stages of a file, which moves at a steady rate."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Generator
from typing import TypeVar

import numpy as np

from .._core import devices
from .._core.arrays import forward, numbers, squared_size
from .._estimate.channel import searches
from .._solve.objective import device_of, solve_shape
from .._solve.run import usual_iterations
from .._solve.start import AFTER_OVERVIEW, pilot_iterations
from .._spec.result import Notice, Report, assumed
from .._spec.settings import Settings
from ._job import Job, JobProgress
from ._steps import Study
from ._watched import reports

T = TypeVar("T")

# What each stage usually costs, in iterations of the solver over the same voxels. These were set
# from the processor time of the stages on the built-in samples.
_READING, _MEASURING, _WRITING = 1, 3, 2
_SEARCHING = 70
# However large a plane or a stack, the search solves crops of about so many voxels in all.
_SEARCHED_VOXELS = {2: 180_000, 3: 800_000}
# The fit of a PSF takes about as long as one iteration over this many voxels: a third of that
# if the ideal PSF fits, and three times as long if it does not.
_FITTING_VOXELS = 40_000_000
LONG_S = 600
"""A run that is expected to take longer says so at its start."""
# An iteration takes as long as so many FFTs of its grid: with the kernels, and in plain array code.
_FFTS, _PLAIN_FFTS = 12, 30
# No machine is so slow that less work than this could be a long run.
_LITTLE_WORK = 3e9


class Timeline:
    """Gives each stage of a job the share of the bar that its work is expected to take."""

    def __init__(self, job: Job) -> None:
        recording, shape = job.recording, job.layout.frame_shape
        voxels = math.prod(job.layout.shape)
        grid = math.prod(solve_shape(job.tiling.tile_shape, job.psf_shape, recording.settings))
        count = (recording.settings.effort != "quick") * sum(
            searches(recording.channel_settings[channel]) for channel in job.channels
        )
        whole = math.prod(solve_shape(shape, job.psf_shape, recording.settings))
        searching = count * _SEARCHING * min(whole, _SEARCHED_VOXELS[len(shape)])
        searching += _FITTING_VOXELS * sum(Study([recording], c).is_fitted for c in job.channels)
        iterations = (
            sum(AFTER_OVERVIEW)
            + pilot_iterations(recording.settings)
            + usual_iterations(recording.settings, len(shape))
        )
        work = {
            "reading": _READING * voxels,
            "tuning": searching + _MEASURING * math.prod(shape) * len(job.channels),
            "solving": iterations * grid * job.piece_count,
            "writing": _WRITING * voxels,
        }
        if recording.calibration is not None:
            work["tuning"] = 0
        self._job, self._work = job, sum(work.values())
        ends = [end / sum(work.values()) for end in itertools.accumulate(work.values(), initial=0)]
        self._spans = dict(zip(work, itertools.pairwise(ends), strict=True))

    def at(self, stage: str, share: float) -> JobProgress:
        begin, end = self._spans[stage]
        return JobProgress(stage, begin + (end - begin) * share)

    def seconds(self) -> float:
        """How long the job is expected to take on this machine."""
        return self._work * _seconds_per_voxel(self._job.recording.channel_settings[0])

    def long_run(self, count: int = 1) -> Notice | None:
        """What to say before so many jobs like this one, if they will take long."""
        job, settings = self._job, self._job.recording.channel_settings[0]
        if count * self._work < _LITTLE_WORK or job.on_cluster:
            return None
        if (minutes := count * self.seconds() / 60) < LONG_S / 60:
            return None
        length = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
        text = f"This will take about {length}."
        if settings.effort != "quick":
            text += ' The quick mode (effort "quick") takes a fraction of that.'
        if device_of(settings) == devices.CPU:
            text += ' A GPU can do the work if "napari-hessian-deconv[gpu]" is installed.'
        return assumed("long-run", text)


def _seconds_per_voxel(settings: Settings) -> float:
    """Of one iteration, from the time of an FFT that is too large for the cache."""
    device, times = device_of(settings), []
    with devices.working(settings.threads):
        x = devices.put(np.ones((32, 360, 360), np.float32), device)
        for _ in range(3):
            begin = time.perf_counter()
            numbers([squared_size(forward(x)[0, 0, 0])])
            times.append(time.perf_counter() - begin)
    return (_FFTS if device == devices.CPU else _PLAIN_FFTS) * min(times) / math.prod(x.shape)


def watched(
    work: Callable[[Report], T], step: Callable[[float], JobProgress]
) -> Generator[JobProgress, None, T]:
    """Run work that reports through a callback as a generator, which stops it when closed."""
    yield step(0.0)
    return (yield from reports(work, step))
