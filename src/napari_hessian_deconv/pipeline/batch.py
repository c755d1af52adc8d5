"""Restoring files one after another, past any that fail, without redoing finished ones."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._spec import result as notices
from .._spec.result import Cancelled
from ..io.image import ImageData
from ..io.read import count_series, read_image
from ..io.writers._files import reachable
from ._calibration import as_calibration
from ._comparable import calibrate_files, calibration_path
from ._job import JobProgress
from .destinations import Destinations, Inputs, recipe_files, survey_inputs
from .file_job import FileJob
from .messages import one_line
from .progress import watched
from .recipe import Recipe
from .schedulers import ClusterError, connected

if TYPE_CHECKING:
    from ._report.of_a_batch import BatchReport

# With a report, restoring a file is about this share of the work on it.
_RESTORING = 0.5


@dataclass(frozen=True)
class BatchProgress:
    """How far a batch is."""

    source: Path
    number: int
    """Of this file, from 0."""
    count: int
    stage: str
    """One of "reading", "tuning", "solving", "writing" and, for a report, "checking"."""
    fraction: float
    """The share of the whole batch that is done."""


@dataclass(frozen=True)
class FileNotice:
    """What was found, done or assumed for a file."""

    source: Path
    text: str
    """As a log shows it."""
    notice: notices.Notice | None = None
    """The same as data, with its kind and level."""

    @classmethod
    def of(cls, source: Path, notice: notices.Notice) -> FileNotice:
        text = f"Warning: {notice}" if notice.level == "doubtful" else str(notice)
        return cls(source, text, notice)


@dataclass(frozen=True)
class Outcome:
    """How a file ended; a file with several series has one for each."""

    source: Path
    status: str
    """Either "done", "skipped" (it was finished before) or "failed"."""
    output: Path | None = None
    error: Exception | None = None
    series: int | None = None
    """Which series failed, if the file has several."""

    @property
    def message(self) -> str:
        """Why it failed, in one line."""
        return "" if self.error is None else self.about(one_line(self.error))

    def about(self, text: str) -> str:
        return text if self.series is None else f"Series {self.series}: {text}"


Event = BatchProgress | FileNotice | Outcome


def run_batch(
    inputs: Iterable[str | Path] | str | Path | Inputs,
    output: str | Path,
    recipe: Recipe,
    *,
    overwrite: bool = False,
    scheduler: Any = None,
    cancelled: Callable[[], bool] | None = None,
    report: str | Path | None = None,
) -> Generator[Event]:
    """Restore files, and the images in folders, into the folder `output`, or one into that file.

    A folder's subfolders are mirrored in the output. `report` names an HTML page to write.

    Nothing happens until the events are iterated over. What is wrong for every file raises a
    ValueError at the call. To stop, close the generator; or let `cancelled()` be true, upon which
    it raises `Cancelled`. The same call later goes on from where this one stopped.
    """
    if isinstance(inputs, str | Path):
        inputs = [inputs]
    found = inputs if isinstance(inputs, Inputs) else survey_inputs(inputs, recipe, output)
    destinations = Destinations(output, found.paths, recipe, overwrite, found.subfolders)
    if recipe.psf.kind in ("file", "beads") and not recipe.psf.files:
        raise ValueError("A batch needs its PSF as a file. Save the PSF, and choose that file.")
    for path in recipe_files(recipe):
        read_image(path)
    as_calibration(recipe.calibration)
    batch = _Batch(found, destinations, recipe, cancelled or (lambda: False))
    if report is not None:
        from ._report.of_a_batch import BatchReport
        from ._report.page import check_report

        check_report(page := Path(report).expanduser(), overwrite=overwrite)
        batch.report = BatchReport(page, found.paths, recipe.memory)
    shared = recipe.comparable and recipe.calibration is None
    return batch.events(
        scheduler, calibration_path(Path(output).expanduser()) if shared else None, overwrite
    )


class _Batch:
    def __init__(
        self,
        inputs: Inputs,
        destinations: Destinations,
        recipe: Recipe,
        cancelled: Callable[[], bool],
    ) -> None:
        self.inputs, self.destinations, self.recipe = inputs, destinations, recipe
        self.paths = inputs.paths
        self.cancelled, self.timed = cancelled, False
        self.report: BatchReport | None = None
        self.sets: dict[tuple[frozenset[Path], int], Path] = {}
        """Each file of a multi-file image opens all of it; this is the one that came first."""

    def events(self, scheduler: Any, calibration: Path | None, overwrite: bool) -> Generator[Event]:
        with connected(scheduler) as client:
            for folder, notice in self.inputs.notices():
                yield FileNotice.of(folder, notice)
            if calibration is not None:
                yield from self._calibrate(calibration, overwrite)
            for number in range(len(self.paths)):
                with closing(self._file(number, client)) as events:
                    for event in events:
                        if self.cancelled() and not isinstance(event, Outcome):
                            raise Cancelled
                        yield event
            if self.report is not None:
                yield FileNotice.of(self.report.path, self.report.write())

    def _calibrate(self, path: Path, overwrite: bool) -> Generator[Event]:
        """An earlier one is kept, so that files which are added later match those that are done."""
        text = f"All files share the calibration in {path.name}, from an earlier run."
        if overwrite or not reachable(path).exists():
            yield BatchProgress(self.paths[0], 0, len(self.paths), "tuning", 0.0)
            calibration, count = calibrate_files(self.paths, self.recipe, self.cancelled)
            calibration.save(path)
            text = f"All files share the calibration in {path.name}, from {count} of them."
        yield FileNotice.of(path.parent, notices.done("comparable", text))
        self.recipe = replace(self.recipe, calibration=path)

    def _file(self, number: int, client: Any) -> Generator[Event]:
        source, count = self.paths[number], len(self.paths)
        yield BatchProgress(source, number, count, "reading", number / count)
        chosen = [self.recipe.series or 0]
        for place, series in enumerate(chosen):
            try:
                # They are counted apart, since the first may be one that cannot be read.
                if self.recipe.series is None and series == 0:
                    chosen += range(1, count_series(source))
                image = read_image(source, series=series)
                first = self.sets.setdefault((frozenset(image.files), series), source)
                if first != source:
                    text = f"This file is part of the same image as {first.name}."
                    yield FileNotice.of(source, notices.done("same-image", text))
                    continue
                if len(chosen) > 1:
                    text = f"Series {series} (the file has {len(chosen)}): {image.metadata.name}."
                    yield FileNotice.of(source, notices.done("series", text))
                for step in self._reported(source, image, client):
                    if isinstance(step, JobProgress):
                        share = (number + (place + step.fraction) / len(chosen)) / count
                        yield BatchProgress(source, number, count, step.stage, share)
                    else:
                        yield FileNotice.of(source, step) if isinstance(step, str) else step
            except (Cancelled, ClusterError):
                raise
            except Exception as error:
                # The traceback would keep the failed file's arrays alive.
                error.__cause__ = error.__context__ = None
                which = series if len(chosen) > 1 else None
                failed = Outcome(source, "failed", error=error.with_traceback(None), series=which)
                if self.report is not None:
                    self.report.add_failure(source, failed.message)
                yield failed

    def _reported(
        self, source: Path, image: ImageData, client: Any
    ) -> Iterator[JobProgress | notices.Notice | Outcome]:
        job = FileJob(image, self.recipe, client)
        for step in self._series(source, image, job):
            if self.report is not None and isinstance(step, JobProgress):
                step = replace(step, fraction=_RESTORING * step.fraction)
            elif self.report is not None and isinstance(step, Outcome) and step.output:
                add = partial(self.report.add, source, image, job.job, step.output, self.cancelled)
                yield from (yield from watched(add, _checking))
            yield step

    def _series(
        self, source: Path, image: ImageData, job: FileJob
    ) -> Iterator[JobProgress | notices.Notice | Outcome]:
        sources = [source, *image.files, *recipe_files(self.recipe)]
        job.check(self.destinations.candidates(image)[0], sources)
        self.destinations.refuse_early(image)
        yield from job.identify()
        target = self.destinations.choose(image, job.fingerprint)
        if target.outdated:
            text = "An earlier release made this result. Overwrite it to have this release's."
            yield notices.done("earlier-release", text)
            said = map(notices.as_notice, read_image(target.path, lazy=True).metadata.notices)
            yield from (one for one in said if one.kind == "rows-turned")
        if target.finished:
            yield Outcome(source, "skipped", target.path)
            return
        if target.replace and reachable(target.path).exists():
            yield notices.done("replacing", f"Replacing the earlier {target.path.name}.")
        if not self.timed:
            self.timed = True
            left = (len(self.paths) - self.paths.index(source)) * (
                image.series_count if self.recipe.series is None else 1
            )
            yield from filter(None, [job.timeline.long_run(left)])
        yield from job.run(target.path, sources, self.cancelled, overwrite=target.replace)
        yield Outcome(source, "done", target.path)


def _checking(share: float) -> JobProgress:
    return JobProgress("checking", _RESTORING + (1 - _RESTORING) * share)


# Its released name.
Notice = FileNotice
