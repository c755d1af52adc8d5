"""A movie beside itself: as it was recorded, restored frame by frame, and restored as a whole."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

from ..._spec.result import Cancelled
from ..session import Session
from ..work._movies import ALONE, fill, movie_place
from ..work.request import Request
from .panel_grid import PanelGrid


class MovieComparison:
    """The panels hold every time point, so napari plays them. They follow the settings."""

    def __init__(self, session: Session) -> None:
        self._session, self._grid = session, PanelGrid(session)
        self._subject: Hashable = None
        self._asked: dict[str, Hashable] = {}
        self._filling = False
        session.changed.connect(self._follow)
        session.removed.connect(self._on_removed)

    @property
    def active(self) -> bool:
        return self._subject is not None

    @property
    def panels(self) -> dict[str, Any]:
        return self._grid.panels

    def describe(self) -> str:
        return "Play the movie, and drag the strength along time."

    def enter(self) -> None:
        self._subject = _subject(self._session.request())
        self._grid.open()
        self._follow()

    def leave(self) -> None:
        self._stop()
        self._subject, self._asked = None, {}
        if self._grid.is_open:
            self._grid.close()

    def _stop(self) -> None:
        if self._filling:
            self._filling, note = False, self._session.note
            self._session.activity.cancel()
            self._session.note = note

    def _follow(self) -> None:
        if not self.active:
            return
        try:
            whole = self._session.request()
        except ValueError:
            return self._leave_later()
        if _subject(whole) != self._subject or not whole.recipe.settings.temporal:
            return self._leave_later()
        alone = replace(whole.recipe, settings=replace(whole.recipe.settings, temporal=False))
        requests = {ALONE: replace(whole, recipe=alone), whole.method: whole}
        keys = {slot: request.run_key for slot, request in requests.items()}
        if keys == self._asked:
            return
        self._stop()
        if self._session.activity.busy:
            return
        made = {slot: one.made.request.run_key for slot, one in self.panels.items() if one.made}
        stale = {slot: one for slot, one in requests.items() if made.get(slot) != keys[slot]}
        task = partial(fill, self._session.cache, stale, not self._grid.complete)
        self._session.activity.start("Comparing", task, self._grid.show, self._on_end)
        self._asked, self._filling = keys, True

    def _on_end(self, error: Exception | None) -> None:
        wanted, self._filling = self._filling, False
        if wanted and error and not (isinstance(error, Cancelled) and self._grid.complete):
            self._leave_later()

    def _on_removed(self, layer: Any) -> None:
        if layer in self._grid.layers:
            self._leave_later()

    def _leave_later(self) -> None:
        """Layers are not removed from within napari's events."""

        def leave() -> None:
            if not self.active:
                self.leave()
                self._session.refresh()

        self._stop()
        self._subject = None
        self._session.mailbox.post(leave)


def _subject(request: Request) -> Hashable:
    return request.plan_key, request.method, tuple(movie_place(request).items())
