"""Work that reports through a callback, as a generator."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from .._spec.result import Cancelled

T = TypeVar("T")


def reports(
    work: Callable[[Callable[[Any], None]], T], then: Callable[[Any], Any]
) -> Generator[Any, None, T]:
    """What `then` makes of each report. Closing the generator stops the work at its next one."""
    said: queue.SimpleQueue[Any] = queue.SimpleQueue()
    stop = threading.Event()

    def report(what: Any) -> None:
        if stop.is_set():
            raise Cancelled
        said.put(what)

    with ThreadPoolExecutor(1, "hessian-deconv-watched") as pool:
        try:
            future = pool.submit(work, report)
            future.add_done_callback(lambda _: said.put(None))
            yield from map(then, iter(said.get, None))
        finally:
            stop.set()
    return future.result()
