"""The tasks that weigh the evidence for a result, and judge a strength."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from ..._spec.result import Notice
from ...pipeline._evidence.strength import judge_strength
from ...pipeline._evidence.weighing import Subject, result_frame, weigh
from ...pipeline._job import Job
from ...pipeline._report.page import check_report, write_report
from ...pipeline._report.sheet import MOST_VOXELS, make_sheet, shown_frames
from ...pipeline.layout import Frame
from .cache import Cache
from .methods import amount, factor_of
from .request import Request
from .solving import Finished, tune_job
from .updates import Note, Step
from .workers import CancelToken, Messages, reporter

# The map is of the whole frame up to so many voxels, and else of a box around the view's middle.
_MOST_MAPPED = 4 * MOST_VOXELS


def factor_in(cache: Cache, request: Request, channel: int, token: CancelToken) -> float:
    """A channel's strength as a multiple of the automatic one, which is found if need be."""
    strength = request.strengths[channel]
    if strength.value is None:
        return strength.factor
    cache.prepare(request, channel, token)
    automatic = amount(request.method, cache.find(request, channel, token, searched=True))
    return factor_of(request.method, strength, automatic)


def strength_doubt(cache: Cache, request: Request, token: CancelToken) -> Notice | None:
    """Of the frame and channel on show."""
    channel = request.channel
    tuning, factor = (
        cache.tuning(request, channel, token),
        factor_in(cache, request, channel, token),
    )
    planned = cache.plan(request, token)
    frame = planned.examined(channel)
    frame = replace(frame, known=replace(frame.known, fit=planned.fits.get(frame.frame.channel)))
    return judge_strength(frame, tuning, factor, token.cancelled)


def _subject(
    cache: Cache, made: Finished, data: Sequence[Any], job: Job, frame: Frame, token: CancelToken
) -> Subject:
    """`data` holds the pixels of each of the result's layers."""
    request, recording = made.request, job.recording
    part = data[cast(int, frame.index[0]) if len(data) > 1 else 0]
    return Subject(
        recording,
        job.calibrated,
        frame,
        result_frame(part, request.source.part_axes, recording, frame),
        made.metadata.steps_um("ZYX"[-len(recording.layout.spatial) :]),
        factor_in(cache, request, request.channels[frame.channel], token),
        request.recipe.memory,
    )


def _tuned(cache: Cache, request: Request, token: CancelToken) -> Generator[Step, None, Job]:
    job = cache.plan(request, token).job()
    yield from tune_job(cache, request, request.channels, job, token)
    return job


def map_task(
    cache: Cache,
    made: Finished,
    data: Sequence[Any],
    shown: Request,
    centre: Sequence[float] | None,
    token: CancelToken,
) -> Messages:
    """`shown` is the result's request at the time point and channel that are looked at."""
    job = yield from _tuned(cache, made.request, token)
    frame = cache.plan(shown, token).examined(shown.channel).frame
    subject = _subject(cache, made, data, job, frame, token)
    yield weigh(subject, _MOST_MAPPED, centre, token.cancelled, reporter(token, "Two halves"))


def report_task(
    cache: Cache, made: Finished, data: Sequence[Any], path: Path, token: CancelToken
) -> Messages:
    """The caller has asked before an existing file is replaced."""
    check_report(path, overwrite=True)
    job, source = (yield from _tuned(cache, made.request, token)), made.request.source
    frames = shown_frames(job.recording)
    sheet = make_sheet(
        source.files[0].name if source.files else source.metadata.name,
        [_subject(cache, made, data, job, frame, token) for frame in frames],
        made.record,
        cancelled=token.cancelled,
        progress=reporter(token, "Report"),
    )
    write_report(path, [sheet])
    count = len(sheet.doubts)
    warned = f" It has {count} warning{'s' * (count > 1)}." * bool(count)
    yield Note(f"Wrote the report {path}.{warned}", "warning" if count else "info")
