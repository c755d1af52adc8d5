"""One progress bar for all the stages of a file, which moves at a steady rate."""

from __future__ import annotations

import itertools
import math
import queue
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .._estimate.channel import searches
from .._solve.grid import solve_shape
from .._spec.result import Cancelled, Report
from ._job import Job, JobProgress
from ._steps import Study

T = TypeVar("T")

# What each stage usually costs, in iterations of the solver over the same voxels.
_READING, _MEASURING, _WRITING = 1, 6, 2
# These differ between a plane and a stack, whose trials are shorter and whose start takes longer.
# They were set from the processor time of the stages on the built-in samples.
_SEARCHING, _SOLVING = {2: 300, 3: 80}, {2: 45, 3: 70}
# However large a plane or a stack, the search solves crops of about so many voxels in all.
_SEARCHED_VOXELS = {2: 200_000, 3: 1_500_000}
# The fit of a PSF takes about as long as one iteration over this many voxels: a third of that
# if the ideal PSF fits, and three times as long if it does not.
_FITTING_VOXELS = 40_000_000


class Timeline:
    """Gives each stage of a job the share of the bar that its work is expected to take."""

    def __init__(self, job: Job) -> None:
        recording, shape = job.recording, job.layout.frame_shape
        voxels = math.prod(job.layout.shape)
        grid = math.prod(solve_shape(job.tiling.tile_shape, job.psf_shape, recording.settings))
        count = sum(searches(recording.channel_settings[channel]) for channel in job.channels)
        whole = math.prod(solve_shape(shape, job.psf_shape, recording.settings))
        searching = count * _SEARCHING[len(shape)] * min(whole, _SEARCHED_VOXELS[len(shape)])
        searching += _FITTING_VOXELS * sum(Study([recording], c).is_fitted for c in job.channels)
        iterations = recording.settings.max_iter or _SOLVING[len(shape)]
        work = {
            "reading": _READING * voxels,
            "tuning": searching + _MEASURING * math.prod(shape) * len(job.channels),
            "solving": iterations * grid * job.piece_count,
            "writing": _WRITING * voxels,
        }
        ends = [end / sum(work.values()) for end in itertools.accumulate(work.values(), initial=0)]
        self._spans = dict(zip(work, itertools.pairwise(ends), strict=True))

    def at(self, stage: str, share: float) -> JobProgress:
        begin, end = self._spans[stage]
        return JobProgress(stage, begin + (end - begin) * share)


def watched(
    work: Callable[[Report], T], step: Callable[[float], JobProgress]
) -> Generator[JobProgress, None, T]:
    """Run work that reports through a callback as a generator, which stops it when closed."""
    shares: queue.SimpleQueue[float | None] = queue.SimpleQueue()
    stop = threading.Event()

    def report(share: float) -> None:
        if stop.is_set():
            raise Cancelled
        shares.put(share)

    with ThreadPoolExecutor(1, "hessian-deconv-watched") as pool:
        try:
            yield step(0.0)
            future = pool.submit(work, report)
            future.add_done_callback(lambda _: shares.put(None))
            yield from map(step, iter(shares.get, None))
        finally:
            stop.set()
    return future.result()
