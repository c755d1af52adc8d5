"""Keeps the preview, or a comparison, supplied with patches of what the user now wants."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import partial

from ..._spec.result import Cancelled
from ..session import Session
from ..work.region_solve import Patch, Patcher
from ..work.regions import Box, ViewRegion
from ..work.request import Request


class PatchFeed:
    """Keeps patches of the latest requests coming, and drops the work on earlier ones."""

    def __init__(
        self,
        session: Session,
        on_patch: Callable[[Patch], None],
        on_settled: Callable[[], None] = lambda: None,
    ) -> None:
        self._session, self._worker = session, session.worker("preview")
        self._on_patch, self._on_settled = on_patch, on_settled
        self.patcher = Patcher(session.cache)
        self._asked: tuple[Mapping[str, Hashable], Mapping[str, Hashable], Box] | None = None
        self._waiting: tuple[Mapping[str, Request], Box] | None = None
        self._answered = False
        self._last: dict[str, Patch] = {}
        """The latest patch of each slot."""

    @property
    def busy(self) -> bool:
        return self._worker.busy

    def want(self, requests: Mapping[str, Request], box: Box) -> None:
        setup = {slot: (r.plan_key, r.recipe.settings) for slot, r in requests.items()}
        keys = {slot: request.frame_key for slot, request in requests.items()}
        asked, self._waiting = self._asked, None
        covered = asked is not None and self._covers(box, asked[2])
        if covered and asked is not None and asked[:2] == (setup, keys):
            return
        # A slider that keeps moving would otherwise cancel every solve before its first picture.
        if self.busy and not self._answered and asked is not None and asked[0] == setup:
            self._waiting = requests, box
            return
        # Of several channels, only the one whose strength is being set is solved again.
        done = {s: p.request.frame_key for s, p in self._last.items() if covered and p.settled}
        undone = {slot: one for slot, one in requests.items() if done.get(slot) != keys[slot]}
        self._last = {slot: one for slot, one in self._last.items() if slot in keys.keys() - undone}
        self._asked, self._answered = (setup, keys, box), False
        self._worker.submit(partial(self.patcher.patches, undone, box), self._receive, self._end)

    def stop(self) -> None:
        """Stop, and let go of the solves' memory."""
        self._asked, self._waiting, self._last = None, None, {}
        self._worker.cancel()
        self.patcher = Patcher(self._session.cache)

    def _covers(self, box: Box, asked: Box) -> bool:
        def serves(region: ViewRegion) -> bool:
            level = all(box[axis] == asked[axis] for axis in box if axis not in region.shown)
            return level and region.serves({axis: box[axis] for axis in region.shown})

        regions = [patch.region for patch in self._last.values()]
        return box == asked or (self._answered and all(map(serves, regions)))

    def _receive(self, patch: Patch) -> None:
        self._answered, self._last[patch.slot] = True, patch
        if self._waiting is not None:
            self.want(*self._waiting)
        self._on_patch(patch)

    def _end(self, error: Exception | None) -> None:
        if isinstance(error, Cancelled):
            return
        if self._waiting is not None:
            self.want(*self._waiting)
        elif error is None:
            self._on_settled()
        else:
            self._session.fail(error)
        self._session.updated.emit()
