"""A batch as the terminal shows it: findings and a progress bar, with only errors on stderr."""

from __future__ import annotations

import sys
import time
from collections.abc import Generator
from contextlib import closing

from tqdm import tqdm

from ..pipeline.batch import BatchProgress, Event, FileNotice, Outcome
from ..pipeline.destinations import OutputExists
from ..pipeline.psfs import MissingOptics
from .flags import needed_flags

_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_FIRST_BAR = _BAR.replace("{remaining}", "?")
# Before this share is done or this time has passed, the pace is mostly that of starting up.
_TELLING_SHARE, _TELLING_S = 0.05, 30
# A log has no bar that redraws itself, so it gets a line this often.
_LOG_INTERVAL_S = 10
_LOGGED_STAGES = ("tuning", "solving", "checking")


def follow(events: Generator[Event], *, quiet: bool = False) -> int:
    """Run a batch to its end, and return the exit status."""
    report = _Report(quiet)
    with closing(events), closing(report):
        for event in events:
            if isinstance(event, BatchProgress):
                report.advance(event)
            elif isinstance(event, FileNotice):
                of_batch = getattr(event.notice, "kind", "") in ("passed-over", "report")
                report.say(event.text if of_batch else f"  {event.text}")
            else:
                report.end(event)
    return report.summarise()


class _Report:
    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._outcomes: list[Outcome] = []
        self._bar: tqdm | None = None
        self._begun, self._logged = time.monotonic(), -float("inf")
        self._number, self._count = -1, 1
        self._heading = ""

    def say(self, text: str) -> None:
        if not self._quiet:
            # A file's name waits for its first line, so that a file that fails gets just one.
            tqdm.write(f"{self._heading}\n{text}" if self._heading else text)
            sys.stdout.flush()
            self._heading = ""

    def advance(self, progress: BatchProgress) -> None:
        if progress.number != self._number:
            self._number, self._count = progress.number, progress.count
            place = f"[{progress.number + 1}/{progress.count}] " if progress.count > 1 else ""
            self._heading = f"{place}{progress.source}"
        now = time.monotonic()
        if self._quiet or (progress.stage == "reading" and now - self._begun < 2):
            return
        form = (
            _BAR
            if progress.fraction >= _TELLING_SHARE or now - self._begun > _TELLING_S
            else _FIRST_BAR
        )
        if sys.stderr.isatty():
            if self._bar is None:
                self._bar = tqdm(total=1.0, bar_format=form, leave=False, miniters=0, smoothing=0)
            self._bar.bar_format = form
            self._bar.set_description_str(f"{progress.stage:8}", refresh=False)
            self._bar.update(max(progress.fraction - self._bar.n, 0))
        elif progress.stage in _LOGGED_STAGES and now - self._logged > _LOG_INTERVAL_S:
            self._logged = now
            elapsed = now - self._begun
            stage = f"  {progress.stage}"
            self.say(
                tqdm.format_meter(
                    progress.fraction, 1, elapsed, 60, stage, ascii=True, bar_format=form
                )
            )

    def end(self, outcome: Outcome) -> None:
        self._outcomes.append(outcome)
        if outcome.status == "done":
            self.say(f"  Wrote {outcome.output}")
        elif outcome.status == "skipped":
            self.say(
                f"  Skipped: {outcome.output} already exists, from this input and these settings."
            )
        elif self._count > 1:
            self.say(f"  Failed: {_reason(outcome)}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def summarise(self) -> int:
        statuses = [outcome.status for outcome in self._outcomes]
        if len(statuses) > 1:
            self._heading = ""
            done, skipped, failed = map(statuses.count, ("done", "skipped", "failed"))
            self.say(f"{done} restored, {skipped} finished earlier, {failed} failed.")
        for outcome in self._outcomes:
            if outcome.status == "failed":
                reason = _reason(outcome)
                named = reason if str(outcome.source) in reason else f"{outcome.source}: {reason}"
                print(f"error: {' '.join(named.splitlines())}", file=sys.stderr)
        return int("failed" in statuses)


def _reason(outcome: Outcome) -> str:
    """The message, with the flags that would help."""
    if isinstance(outcome.error, MissingOptics):
        needed = needed_flags(outcome.error.fields)
        otherwise = "" if outcome.error.scanned else ", or use --psf, --beads or --no-psf"
        advice = f"Give {needed}{otherwise}."
        return outcome.about(f"{outcome.error.cause} {advice}")
    if isinstance(outcome.error, OutputExists):
        return f"{outcome.error.cause} Choose another output, or use --overwrite."
    return outcome.message
