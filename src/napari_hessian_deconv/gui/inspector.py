"""Looks at what would be run whenever that changes, and finds what the preview waits for."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial

from psygnal import Signal

from .._spec.result import Cancelled
from ..pipeline.psfs import MissingOptics
from .activity import Activity, explain
from .work.cache import Cache
from .work.inspection import Findings, inspect
from .work.request import Request
from .work.updates import Note, Step
from .work.workers import Worker


class Inspector:
    """`request` gives what would be run now, or raises a ValueError that says what is missing."""

    found = Signal(object)
    """There are new `Findings`."""
    learnt = Signal()
    """The noise, or the automatic strength, has been found."""
    updated = Signal()
    progressed = Signal()

    def __init__(
        self, request: Callable[[], Request], cache: Cache, worker: Worker, activity: Activity
    ) -> None:
        self._request, self._cache = request, cache
        self._worker, self._activity = worker, activity
        self.findings: Findings | None = None
        self.problem: Note | None = None
        """Why a run would not start."""
        self.eager = False
        """While it is set, the PSF is fitted and the strength found without waiting for a run."""
        self.search: Step | None = None
        """How far that is."""
        self._searching = False
        self._inspected: tuple[Hashable, ...] = ()

    def follow(self) -> None:
        try:
            request = self._request()
        except ValueError as error:
            self._worker.cancel()
            self._inspected, self.findings, self.problem = (), None, Note(explain(error), "prompt")
            return
        recipe, channel = request.recipe, request.channel
        fitted = self._cache.prepared(request, channel)
        key = request.plan_key, recipe.settings, recipe.memory, channel, fitted
        # A search that the preview began goes on only while that, or a run, waits for it.
        if self._searching and self.findings and not (self.eager or self._activity.busy):
            self._worker.cancel()
        # A search that has just fitted the PSF goes on. What it found is looked at afterwards.
        if self._searching and key[:-1] == self._inspected[:-1]:
            return
        searches = self._searches(request)
        if key != self._inspected or (searches and not self._worker.busy and not self.problem):
            if key[:1] != self._inspected[:1]:
                self.findings = None
            self._inspected, self.problem = key, None
            task = partial(inspect, self._cache, request, searches)
            self._worker.submit(task, self._on_message, self._on_end)
            self._searching = bool(searches)

    def _searches(self, request: Request) -> list[Request]:
        shown = [request]
        if request.source.split and "C" not in request.recipe.only:
            shown += [request.at({"C": part}) for part in range(len(request.source.parts))]
        return [one for one in shown if self.eager and not self._cache.ready(one)]

    def _on_message(self, message: Findings | Step | None) -> None:
        began, self.search = self.search is None, message if isinstance(message, Step) else None
        if self.search is not None and not began:
            self.progressed.emit()
            return
        if isinstance(message, Findings):
            self.findings = message
            self.found.emit(message)
        elif message is None:
            self.learnt.emit()
        self.updated.emit()

    def _on_end(self, error: Exception | None) -> None:
        self.search, self._searching = None, False
        if error is None:
            self.follow()
        elif not isinstance(error, Cancelled):
            prompt = isinstance(error, MissingOptics)
            self.findings = None
            self.problem = Note(explain(error), "prompt" if prompt else "error")
            self.updated.emit()
