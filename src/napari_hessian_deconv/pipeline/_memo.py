"""Slow findings, which several threads may want at once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .._spec.result import Poll, Report, checkpoint_for, unheard

T = TypeVar("T")


class Memo:
    """Who needs what another is working out waits for it, and hears of its progress."""

    def __init__(self) -> None:
        self.found: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}
        self._shares: dict[Hashable, float] = {}

    def get(
        self,
        key: Hashable,
        find: Callable[[Report], T],
        cancelled: Poll | None = None,
        progress: Report = unheard,
    ) -> T:
        def report(share: float) -> None:
            self._shares[key] = share
            progress(share)

        lock = self._locks.setdefault(key, threading.Lock())
        while not lock.acquire(timeout=0.02):
            checkpoint_for(cancelled)()
            progress(self._shares.get(key, 0.0))
        try:
            if key not in self.found:
                self.found[key] = find(report)
        finally:
            lock.release()
        return self.found[key]
