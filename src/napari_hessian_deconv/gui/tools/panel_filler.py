"""Keeps a comparison's panels up with the settings: in the view first, and then everywhere."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial

from psygnal import Signal

from ..._spec.result import Cancelled
from ..layers import view
from ..session import Session
from ..work.comparing import INPUT, fill
from ..work.request import Request
from .panel_grid import PanelGrid
from .patch_feed import PatchFeed


class PanelFiller:
    """Whole frames are solved as the dock's task, and patches as a preview's are."""

    failed = Signal()
    """The work has ended with nothing that is worth comparing."""

    def __init__(self, session: Session, grid: PanelGrid) -> None:
        self._session, self._grid = session, grid
        self._feed = PatchFeed(session, grid.patch, self._fill)
        self.methods: tuple[str, ...] = ()
        self._frame: object = None
        self._filling: Mapping[str, Request] | None = None
        self._given_up: object = None
        """The requests that failed, which are not tried again."""

    @property
    def patching(self) -> bool:
        return self._feed.busy

    def start(self, methods: tuple[str, ...]) -> None:
        self.methods, self._frame, self._given_up = methods, None, None

    def stop(self) -> None:
        self.methods = ()
        self._feed.stop()
        self._stop_filling()

    def follow(self) -> None:
        session, stale = self._session, self._stale()
        if not stale:
            self._stop_filling()
        if not stale or _keys(stale) == self._given_up:
            return
        request = next(iter(stale.values()))
        frame = request.plan_key, request.frame
        if frame != self._frame or not self._grid.complete:
            afresh, self._frame = frame != self._frame, frame
            self._feed.stop()
            self._fill(afresh=afresh)
            return
        # A panel that is being filled at the wanted strength is left to that.
        filling = _keys(self._filling or {})
        tuned = {m: r for m, r in stale.items() if self._was_tuned(m, r, filling)}
        box = view.visible_box(session.viewer, session.selection.image, request.source)
        if not tuned or box is None:
            self._fill()
            return
        if not _keys(stale).items() <= filling.items():
            self._stop_filling()
        self._feed.want(tuned, box)

    def _stale(self) -> dict[str, Request]:
        """The requests whose panels do not hold their result, the current method first."""
        order = dict.fromkeys((self._session.form.method, *reversed(self.methods)))
        try:
            requests = {m: self._session.request(m) for m in order if m in self.methods}
        except ValueError as error:
            self._session.fail(error)
            return {}
        panels = self._grid.panels
        return {m: r for m, r in requests.items() if m not in panels or not panels[m].holds(r)}

    def _was_tuned(self, method: str, request: Request, filling: Mapping[str, Hashable]) -> bool:
        panel = self._grid.panels[method]
        changed = method in filling and filling[method] != request.frame_key
        return panel.patched or panel.made is not None or changed

    def _stop_filling(self) -> None:
        if self._filling is not None:
            self._filling, note = None, self._session.note
            self._session.activity.cancel()
            self._session.note = note

    def _fill(self, *, afresh: bool = False) -> None:
        """Solve the whole frame for the panels that need it."""
        stale, activity = self._stale(), self._session.activity
        if self._filling and not afresh and _keys(stale).items() <= _keys(self._filling).items():
            return
        self._stop_filling()
        if not stale or activity.busy:
            return
        blank = (INPUT, *self.methods) if afresh or not self._grid.complete else ()
        task = partial(fill, self._session.cache, stale, blank)
        activity.start("Comparing", task, self._grid.show, self._on_filled)
        self._filling = stale
        self._session.updated.emit()

    def _on_filled(self, error: Exception | None) -> None:
        filling, self._filling = self._filling, None
        if filling is None or error is None:
            return
        some = any(panel.made or panel.patched for panel in self._grid.panels.values())
        if not self._grid.complete or not (isinstance(error, Cancelled) or some):
            self.failed.emit()
        else:
            self._given_up = _keys(self._stale())


def _keys(requests: Mapping[str, Request]) -> dict[str, Hashable]:
    return {method: request.frame_key for method, request in requests.items()}
