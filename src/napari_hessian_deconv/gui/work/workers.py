"""Background work: tasks are generators that run on a thread and send messages to the GUI's.

napari's own workers are not used: they swallow a RuntimeError, and cannot replace a stale task.
"""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from ..._spec.result import Cancelled
from .garbage import COLLECTOR
from .updates import Step

# The GUI thread goes back to its event loop once it has handled messages for this many seconds.
_DELIVERY_TIME = 0.008


class CancelToken:
    """A task's cancellation token. It also carries its messages, and knows if they are heard."""

    def __init__(self, post: Callable[[CancelToken, Any], None]) -> None:
        self._post = post
        self.withdrawn = False
        self.sent = 0
        self.handled = 0
        self.handling_time = 0.0
        """Seconds that the GUI thread has spent on this task's messages."""

    def cancelled(self) -> bool:
        return self.withdrawn or not threading.main_thread().is_alive()

    def check(self) -> None:
        if self.cancelled():
            raise Cancelled

    def send(self, message: Any) -> None:
        """Like yielding the message, which a callback cannot do."""
        if not self.cancelled():
            self.sent += 1
            self._post(self, message)

    @property
    def caught_up(self) -> bool:
        """Whether every message so far has been handled."""
        return self.handled == self.sent


Messages = Generator[Any, None, None]
Work = Callable[[CancelToken], Messages]


@dataclass(frozen=True)
class _End:
    error: Exception | None


class Mailbox:
    """Carries calls to the GUI thread. `wake`, from any thread, has that thread call `deliver`."""

    def __init__(self) -> None:
        self.wake: Callable[[], None] = lambda: None
        self._calls: deque[Callable[[], None]] = deque()
        self._delivering = self._closed = False

    @property
    def empty(self) -> bool:
        return not self._calls

    def post(self, call: Callable[[], None]) -> None:
        if not self._closed:
            self._calls.append(call)
            self.wake()

    def post_next(self, *calls: Callable[[], None]) -> None:
        """From the GUI thread: finish a message with these calls, ahead of later messages."""
        if not self._closed:
            self._calls.extendleft(reversed(calls))
            self.wake()

    def deliver(self) -> None:
        # napari may spin the event loop within a call; the next one must not start inside it.
        if self._delivering:
            return
        self._delivering = True
        deadline = time.perf_counter() + _DELIVERY_TIME
        try:
            while self._calls and time.perf_counter() < deadline:
                self._calls.popleft()()
        finally:
            self._delivering = False
            if self._calls:
                self.wake()

    def close(self) -> None:
        self.wake, self._closed = lambda: None, True
        self._calls.clear()


class Worker:
    """Runs one task at a time. A new task cancels the one before it, whose messages are dropped.

    Its thread lives only while there is work. Every method is for the GUI thread.
    """

    def __init__(self, name: str, mailbox: Mailbox) -> None:
        self._name, self._mailbox = name, mailbox
        self._lock = threading.Lock()
        self._waiting: tuple[Work, CancelToken] | None = None
        self._working = False
        self._token: CancelToken | None = None
        self._listeners: tuple[Callable[[Any], None], Callable[[Exception | None], None]] | None
        self._listeners = None

    @property
    def busy(self) -> bool:
        """Whether a task is still wanted and has not ended."""
        return self._token is not None

    @property
    def at_rest(self) -> bool:
        """Whether even cancelled work has stopped."""
        return self._token is None and not self._working

    def submit(
        self,
        task: Work,
        on_message: Callable[[Any], None],
        on_end: Callable[[Exception | None], None],
    ) -> None:
        """`on_end` is called once: with None, the task's exception, or `Cancelled`."""
        self.cancel()
        self._token, self._listeners = CancelToken(self._post), (on_message, on_end)
        with self._lock:
            self._waiting = task, self._token
            if not self._working:
                self._working = True
                COLLECTOR.start(self._work, f"deconvolve-{self._name}")

    def cancel(self) -> None:
        self._end(Cancelled())

    def _end(self, error: Exception | None) -> None:
        token, listeners = self._token, self._listeners
        self._token = self._listeners = None
        if token is not None and listeners is not None:
            token.withdrawn = True
            listeners[1](error)

    def _work(self) -> None:
        while True:
            with self._lock:
                waiting, self._waiting = self._waiting, None
                if waiting is None:
                    self._working = False
                    return
            self._perform(*waiting)

    def _perform(self, task: Work, token: CancelToken) -> None:
        try:
            token.check()
            with closing(task(token)) as messages:
                for message in messages:
                    token.check()
                    token.send(message)
        except Exception as error:
            token.send(_End(error))
        else:
            token.send(_End(None))

    def _post(self, token: CancelToken, message: Any) -> None:
        self._mailbox.post(lambda: self._receive(token, message))

    def _receive(self, token: CancelToken, message: Any) -> None:
        if token is not self._token or self._listeners is None:
            return
        if isinstance(message, _End):
            self._end(message.error)
            return
        begun = time.perf_counter()
        try:
            self._listeners[0](message)
        except Exception as error:
            self._end(error)
        token.handling_time += time.perf_counter() - begun
        token.handled += 1


class Throttle:
    """Spaces out a chore, such as showing an iterate, so that it takes a small share of the time.

    Do the worker's part of the chore within ``with throttle:``. The GUI thread's part counts too.
    """

    def __init__(self, token: CancelToken, interval: float, share: float = 0.1) -> None:
        self._token, self._interval, self._share = token, interval, share
        self._begun, self._cost = -math.inf, 0.0
        self._handling_before = token.handling_time

    @property
    def due(self) -> bool:
        if self._begun == -math.inf:
            return True
        cost = self._cost + self._token.handling_time - self._handling_before
        wait = max(self._interval, cost / self._share)
        return self._token.caught_up and time.perf_counter() >= self._begun + wait

    def __enter__(self) -> None:
        self._begun, self._handling_before = time.perf_counter(), self._token.handling_time

    def __exit__(self, *_: object) -> None:
        self._cost = time.perf_counter() - self._begun


def reporter(token: CancelToken, label: str, *, timed: bool = True) -> Callable[[float], None]:
    """A progress callback for work that is no generator. It also stops the work when cancelled."""
    throttle = Throttle(token, 0.1)

    def report(fraction: float) -> None:
        token.check()
        if throttle.due:
            with throttle:
                token.send(Step(label, fraction, timed=timed))

    return report
