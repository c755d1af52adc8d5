"""Says when a strength that the user has set is too low or too high."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from functools import partial

from ..._spec.result import Cancelled, Notice
from ..session import Session
from ..work._weighing import strength_doubt
from ..work.cache import Cache
from ..work.request import Request
from ..work.workers import CancelToken, Messages
from .preview import Preview


class StrengthCheck:
    """It restores a small box, and only while neither the preview nor a task needs the cores."""

    def __init__(self, session: Session, preview: Preview) -> None:
        self._session, self._preview, self._worker = session, preview, session.worker("strength")
        self.doubt: Notice | None = None
        """Of the current settings, channel and frame."""
        self._about: Hashable = None
        self._judged = False
        for signal in (session.changed, session.updated, session.progressed):
            signal.connect(self._follow)

    def _follow(self) -> None:
        session, request = self._session, self._request()
        if (about := request and request.frame_key) != self._about:
            self._about, self._judged, self.doubt = about, False, None
            self._worker.cancel()
        if session.activity.busy or (self._preview.enabled and not self._preview.settled):
            self._worker.cancel()
        elif request is not None and not (self._judged or self._worker.busy):
            self._worker.submit(partial(_judge, session.cache, request), self._take, self._end)

    def _request(self) -> Request | None:
        """None if there is nothing to judge, or the automatic strength is not known yet."""
        session = self._session
        if session.problem or session.form.strength(session.form.method, session.channel).automatic:
            return None
        return session.request() if session.known(searched=True) else None

    def _take(self, found: list[Notice | None]) -> None:
        (self.doubt,), self._judged = found, True
        if self.doubt is not None:
            self._session.updated.emit()

    def _end(self, error: Exception | None) -> None:
        if error is not None and not isinstance(error, Cancelled):
            # A run meets the same fault, and the dock then shows it.
            self._judged = True
            logging.getLogger(__name__).debug("Judging the strength failed", exc_info=error)


def _judge(cache: Cache, request: Request, token: CancelToken) -> Messages:
    yield [strength_doubt(cache, request, token)]
