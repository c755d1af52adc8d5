"""Runs the settings on a folder: first a list of its files to confirm, and then the batch."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from psygnal import Signal

from ...io.writers._files import reachable
from ...pipeline.batch import BatchProgress, FileNotice, Outcome, run_batch
from ...pipeline.destinations import Inputs, survey_inputs
from ...pipeline.results_table import ResultsTable
from ...pipeline.settings_file import holds_recipe, load_recipe, save_recipe
from ...pipeline.suitability import Listed, look_at
from ..session import Session
from ..work.cache import Cache
from ..work.portable import BATCH_SETTINGS, other_settings, portable, with_the_fit
from ..work.request import Request
from ..work.updates import Note, Step
from ..work.workers import CancelToken, Messages, Throttle

REPORT = "deconvolution-report.html"
_LISTED_FAILURES = 5


@dataclass(frozen=True, eq=False)
class Listing:
    """What a folder's run would take."""

    request: Request
    output: Path
    files: list[Listed]
    remarks: list[str]
    subfolders: Mapping[Path, Path] = field(default_factory=dict)

    def name_of(self, path: Path) -> str:
        """With the subfolders that it lies in."""
        return (self.subfolders.get(path, Path()) / path.name).as_posix()


class Folders:
    """Nothing is written until the list has been confirmed."""

    listed = Signal(object)

    def __init__(self, session: Session) -> None:
        self._session = session

    def list_files(self, inputs: Path, output: Path) -> None:
        session = self._session
        task = partial(_list_files, session.cache, session.request(), inputs, output)
        found: list[Listing] = []

        def end(error: Exception | None) -> None:
            if error is None:
                self.listed.emit(found[0])

        session.activity.start("Looking at the files", task, found.append, end)

    def run(
        self,
        listing: Listing,
        chosen: Collection[Path],
        comparable: bool = False,
        report: bool = False,
    ) -> None:
        session = self._session
        session.activity.start(
            "Preparing", partial(_run, session.cache, listing, chosen, comparable, report)
        )


def _list_files(
    cache: Cache, request: Request, inputs: Path, output: Path, token: CancelToken
) -> Messages:
    source, recipe = request.source, with_the_fit(cache, request, request.recipe, token)
    automatic = all(strength.automatic for strength in request.strengths)
    settings = replace(recipe.settings, voxel_size=None, tau="auto" if automatic else 1.0)
    files = tuple(file for one in request.psf_sources for file in one.files)
    recipe = replace(
        recipe, settings=replace(settings, **source.overrides), psf=replace(recipe.psf, files=files)
    )
    found, model, listed = survey_inputs([inputs], recipe, output), source.image(), []
    for number, path in enumerate(found.paths):
        yield Step("Looking at the files", number / len(found.paths))
        listed.append(look_at(path, recipe, model))
    remarks = [str(notice) for _, notice in found.notices()]
    if recipe.calibration is None and any(strength.automatic for strength in request.strengths):
        remarks.append(
            "The strength is automatic, so each file gets its own unless they are calibrated once."
        )
    if recipe.psf.optics != request.recipe.psf.optics:
        remarks.append(f"All files share the optics that were fitted to {source.metadata.name}.")
    yield Listing(request, output, listed, remarks, found.subfolders)


def _run(
    cache: Cache,
    listing: Listing,
    chosen: Collection[Path],
    comparable: bool,
    report: bool,
    token: CancelToken,
) -> Messages:
    output = listing.output
    reachable(output).mkdir(parents=True, exist_ok=True)
    saved = output / BATCH_SETTINGS
    recipe, _ = portable(cache, listing.request, saved, token, overwrite=False)
    recipe = replace(recipe, comparable=comparable)
    # The memory budget changes no result, and a run that ran out of it must be able to go on.
    if reachable(saved).exists() and not holds_recipe(
        saved, replace(recipe, memory=load_recipe(saved).memory)
    ):
        raise other_settings(output)
    inputs, page = Inputs(list(chosen), {}, listing.subfolders), output / REPORT if report else None
    events = run_batch(inputs, output, recipe, cancelled=token.cancelled, report=page)
    save_recipe(recipe, saved)
    table, throttle = ResultsTable(output), Throttle(token, 0.1)
    counts: Counter[str] = Counter()
    for one in listing.files:
        if one.path not in chosen:
            table.leave_out(one.path, " ".join(one.flags))
            counts["left out"] += 1
    failures, warned = [], {}
    with closing(table.follow(events)) as followed:
        for event in followed:
            if isinstance(event, BatchProgress) and throttle.due:
                with throttle:
                    label = f"{event.source.name[-24:]} ({event.number + 1} of {event.count})"
                    # Files differ in size, so only those that are done tell the time left.
                    yield Step(label, event.fraction, timed=event.number > 0 or event.count == 1)
            elif (
                isinstance(event, FileNotice) and event.notice and event.notice.level == "doubtful"
            ):
                warned[listing.name_of(event.source)] = True
            elif isinstance(event, Outcome):
                counts[event.status] += 1
                if event.status == "failed":
                    named = "" if event.source.name in event.message else f"{event.source.name}: "
                    failures.append(named + event.message)
    words = {"done": "restored", "skipped": "finished earlier", "failed": "failed"}
    tally = ", ".join(
        f"{counts[status]} {words.get(status, status)}"
        for status in (*words, "left out")
        if counts[status]
    )
    lines = [f"{tally}. The results are in {output}, and {table.path.name} there lists them."]
    if warned:
        more = (
            f" and {len(warned) - _LISTED_FAILURES} more" if len(warned) > _LISTED_FAILURES else ""
        )
        lines.append(f"It has warnings for {', '.join(list(warned)[:_LISTED_FAILURES])}{more}.")
    if report:
        lines.append(f"The report is {REPORT}.")
    yield Note(
        "\n".join(lines + failures[:_LISTED_FAILURES]), "warning" if failures or warned else "info"
    )
