"""The task behind Run: restores every frame of a request, and shows its work on the way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..._spec.result import Notice, Result, as_notice
from ...io.image import Metadata
from ...pipeline._job import Job, JobProgress
from ...pipeline._output import OutputJob
from ...pipeline.memory import free_memory
from ...pipeline.messages import CUT_SHORT, cut_short
from ...pipeline.progress import Timeline
from ...pipeline.provenance import record_of, source_name
from ...pipeline.recipe import Recipe
from ._outputs import output_job, output_pictures
from .cache import Cache
from .inspection import memory_note
from .methods import METHODS, RICHARDSON_LUCY, result_title
from .planned import Planned
from .request import Request
from .updates import Note, Picture, Step
from .workers import CancelToken, Messages, Throttle, reporter

MOST_KEPT = 20
"""How many iterates of a run may be kept as layers."""

# So many iterations, at the start, say nothing of how many will follow.
_UNTELLING = 4
_SECONDS_BETWEEN_STEPS = 0.1
_SECONDS_BETWEEN_PICTURES = 0.25
_FRAMES = {"objective": ", upright", "coverslip": ", on the coverslip"}


@dataclass(frozen=True, eq=False)
class LayerUpdate:
    """The result so far for one of the layers."""

    layer: int
    picture: Picture
    title: str
    throughout: bool = False
    """Whether it is an iterate of all the run, and neither a sketch nor partly still to come."""


@dataclass(frozen=True, eq=False)
class Kept:
    """An iterate that is to stay as a layer."""

    iteration: int
    picture: Picture


@dataclass(frozen=True, eq=False)
class Finished:
    """How a result was made."""

    request: Request
    recipe: Recipe
    """With the strengths as they were used."""
    metadata: Metadata
    record: dict[str, Any]
    """Plain values, for the layer's metadata and for the file."""
    note: Note
    titles: tuple[str, ...]
    """The method and the strength, for each layer."""
    notices: tuple[Notice, ...]


def run_task(
    cache: Cache,
    request: Request,
    keep_every: int,
    sketch: bool,
    token: CancelToken,
    preview: object = None,
) -> Messages:
    """With `sketch`, a large image is roughly sharpened first, since tuning takes a while."""
    # Pixels can be edited in place without any event, so a run trusts no PSF or mask from before.
    planned = cache.plan(request, token, afresh=True)
    job = output_job(planned)
    job.check_room()
    note, long = memory_note(job), Timeline(job).long_run()
    if note or long:
        yield Note(f"{long or ''} {note.text if note else ''}".strip())
    covered = job.grid is not None or not job.recording.is_whole
    if sketch and (rough := job.sketch()) is not None:
        covered = True
        for number, picture in enumerate(planned.pictures(rough, request.recipe.only)):
            yield LayerUpdate(number, picture, "sketch")
        del rough, picture
    yield from tune_job(cache, request, request.channels, job, token)
    throttle = Throttle(token, _SECONDS_BETWEEN_PICTURES)
    room = min(MOST_KEPT, free_memory() // (4 * job.nbytes)) if job.piece_count == 1 else 0
    wanted, titles = 0, _titles(request, job)
    for progress in watch(job, METHODS[request.method], token):
        if isinstance(progress, Step):
            yield progress
            continue
        if throttle.due:
            with throttle:
                pictures = output_pictures(planned, job, job.image())
            reached = _layers_reached(job, progress, len(titles))
            for number, (picture, title) in enumerate(zip(pictures, titles, strict=True)):
                if number < reached:
                    yield LayerUpdate(number, picture, title, job.piece_count == 1)
                elif not covered:  # The channel would go black until its turn.
                    yield LayerUpdate(number, Picture(request.source.parts[number]), "waiting")
            covered = True
        if keep_every and progress.step and progress.step.iteration % keep_every == 0:
            wanted += 1
            if wanted <= room:
                iterate = output_pictures(planned, job, job.image().copy())[0]
                yield Kept(progress.step.iteration, iterate)
    result = job.result()
    pictures = output_pictures(planned, job, result.image)
    yield from map(LayerUpdate, range(len(pictures)), pictures, titles)
    left_out = [f"Only the first {room} iterates were kept."] if 0 < room < wanted else []
    if wanted and not room:
        left_out = ["Iterates are kept only of a single frame that fits the memory several times."]
    made = finished(planned, cache.recipe(request, token), job, result, left_out)
    yield replace(made, metadata=job.described(made.metadata))


def _layers_reached(job: Job, progress: JobProgress, layers: int) -> int:
    """How many of the layers, which are solved one after another, have something to show."""
    begun = progress.finished + (progress.step is not None)
    return 1 if layers == 1 else math.ceil(begun * layers / job.piece_count)


def tune_job(
    cache: Cache, request: Request, channels: list[int], job: Job, token: CancelToken
) -> Iterator[Step]:
    """Give the job the calibration that the preview uses too."""
    for channel in channels:
        what = (
            request.source.channel_name(channel) if len(channels) > 1 else METHODS[request.method]
        )
        cache.prepare(request, channel, token, reporter(token, "Fitting the PSF", timed=False))
        cache.tuning(request, channel, token, reporter(token, f"Tuning {what}", timed=False))
    job.other_channels = known = partial(cache.calibration, request, token)
    job.use([known(request.channels.index(channel)) for channel in channels])
    yield Step("Starting")


def watch(
    job: Job, name: str, token: CancelToken, span: tuple[float, float] = (0, 1)
) -> Iterator[JobProgress | Step]:
    """The job's progress, and now and then a `Step` whose fraction lies within `span`."""
    throttle, fraction = Throttle(token, _SECONDS_BETWEEN_STEPS), 0.0
    changes: list[float] = []
    count = 0

    def step() -> Step:
        share = span[0] + (span[1] - span[0]) * fraction
        return Step(
            name, share if share >= 0.01 or count > _UNTELLING else None, name, tuple(changes)
        )

    with closing(job.run(token.cancelled)) as progresses:  # type: ignore[type-var]
        for progress in progresses:
            fraction, count = progress.fraction, count + 1
            changes += [progress.step.change] if progress.step else []
            yield progress
            if throttle.due:
                with throttle:
                    yield step()
                changes = []
    yield step()


def finished(
    planned: Planned, recipe: Recipe, job: Job, result: Result, remarks: list[str]
) -> Finished:
    request = planned.request
    source = source_name(request.source.path) or request.source.metadata.name
    record = record_of(source, recipe, job, result)
    record["psf"]["layers"] = [one.metadata.name for one in request.psf_sources]
    record["masked"] = request.painted is not None
    ending = "Done in" if result.converged else "Stopped after"
    text = f"{ending} {result.iterations} iterations"
    if request.method != RICHARDSON_LUCY and _solved(job):
        text += ", with τ " + ", ".join(f"{job.tunings[number].tau:.3g}" for number in _solved(job))
    notices = list(map(as_notice, result.notices))
    if cut_short(result, recipe.settings):
        notices.append(CUT_SHORT)
    note, metadata = Note(" ".join([f"{text}.", *remarks])), planned.result_metadata()
    return Finished(request, recipe, metadata, record, note, _titles(request, job), tuple(notices))


def _solved(job: Job) -> list[int]:
    """The job's channels that are not passed through as they are."""
    return [
        n for n, channel in enumerate(job.channels) if channel not in job.recording.passed_through
    ]


def _titles(request: Request, job: Job) -> tuple[str, ...]:
    tunings = job.tunings
    layers = job.layout.shape[0] if request.source.split and "C" not in request.recipe.only else 1
    each = len(tunings) // layers
    return tuple(
        result_title(
            request.method, [tunings[n] for n in _solved(job) if first <= n < first + each]
        )
        + _output_words(job)
        for first in range(0, len(tunings), each)
    )


def _output_words(job: Job) -> str:
    if not isinstance(job, OutputJob):
        return ""
    frame, settings = _FRAMES[job.grid.frame] if job.grid else "", job.recording.settings
    frame += ", as a whole" * bool(settings.temporal) + ", stabilised" * settings.stabilise
    return frame if job.recording.is_whole else f", region{frame}"


# Released names.
Iterate, restore, tune = LayerUpdate, run_task, tune_job
