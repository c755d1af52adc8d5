"""The one long task at a time that the progress bar shows, and how errors are worded."""

from __future__ import annotations

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

from psygnal import Signal

from .._spec.result import Cancelled
from ..pipeline.messages import one_line
from ..pipeline.psfs import MissingOptics
from .work.updates import Note, Step
from .work.workers import Work, Worker

_log = logging.getLogger(__name__)


class Activity:
    """Runs a task on its worker, and keeps how far it is."""

    noted = Signal(object)
    """The task has a `Note` for the user or, with None, has outdated the last one."""
    updated = Signal()
    """It has reached another stage, or its end."""
    progressed = Signal()

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.step = Step("")
        self.image: Callable[[], Hashable] = lambda: None
        """Tells which image is the current one."""
        self._curves: defaultdict[Hashable, dict[str, list[float]]] = defaultdict(dict)
        self._of_the_task: dict[str, list[float]] = {}
        self._since: tuple[float, float] | None = None
        self._drawing: set[str] = set()

    @property
    def curves(self) -> dict[str, list[float]]:
        """The change in each iteration, for each method of the current image's last run."""
        return self._curves[self.image()]

    @property
    def busy(self) -> bool:
        return self._worker.busy

    @property
    def seconds_left(self) -> float | None:
        if self._since is None or self.step.fraction is None:
            return None
        elapsed, done = time.monotonic() - self._since[0], self.step.fraction - self._since[1]
        return elapsed * (1 - self.step.fraction) / done if done > 0 and elapsed > 0.5 else None

    def check_free(self) -> None:
        if self.busy:
            raise ValueError("Something is still running. Wait for it, or press Cancel.")

    def start(
        self,
        label: str,
        task: Work,
        on_message: Callable[[Any], None] = lambda _: None,
        on_end: Callable[[Exception | None], None] = lambda _: None,
    ) -> None:
        """Steps and notes are shown, and other messages go to `on_message`."""
        self.check_free()

        def receive(message: Any) -> None:
            if isinstance(message, Step):
                self._advance(message)
            elif isinstance(message, Note):
                self.noted.emit(message)
                self.updated.emit()
            else:
                on_message(message)

        def end(error: Exception | None) -> None:
            if isinstance(error, Cancelled):
                self.noted.emit(Note("Cancelled."))
            elif error is not None:
                self.noted.emit(Note(explain(error), "error"))
            on_end(error)
            self.updated.emit()

        self.noted.emit(None)
        self.step, self._since, self._drawing = Step(label), None, set()
        self._of_the_task = self.curves
        self._worker.submit(task, receive, end)

    def cancel(self) -> None:
        self._worker.cancel()

    def _advance(self, step: Step) -> None:
        new_stage, self.step = step.label != self.step.label, step
        if step.fraction is None or not step.timed:
            self._since = None
        elif self._since is None:
            self._since = time.monotonic(), step.fraction
        if step.curve:
            earlier = self._of_the_task.get(step.curve, []) if step.curve in self._drawing else []
            self._of_the_task[step.curve] = [*earlier, *step.changes]
            self._drawing.add(step.curve)
        (self.updated if new_stage else self.progressed).emit()


def explain(error: Exception) -> str:
    """An error in the words of the dock."""
    if isinstance(error, MissingOptics):
        *others, last = error.fields.values()
        needed = f"{', '.join(others)} and {last}" if others else last
        return f"To compute the PSF, give the {needed}."
    if not isinstance(error, ValueError | OSError | MemoryError):
        _log.error("Deconvolution failed", exc_info=error)
    return one_line(error)
