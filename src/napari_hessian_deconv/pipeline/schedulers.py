"""Running pieces on other threads of this process, or on a dask.distributed cluster."""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from .._spec.result import Cancelled, Progress, Result
from ._joint import JointTask
from ._task import Task
from .tiling import Piece

AnyTask = Task | JointTask
Tasks = Iterator[tuple[Any, AnyTask]]
"""Each with its name: a piece, or the pieces that a joint task keeps."""
Event = tuple[Any, Any] | Progress | None
"""A name with its task's result, an iteration of the running one, or only a chance to cancel."""

_POLL_S = 0.1
_CONNECT_S = 10
# Dask pauses a worker at 80% of its limit, and Python and the kernels take a part of that.
_WORKER_SHARE = 0.4
NO_WORKERS_S = 120.0
"""How long a job waits for a cluster that has no workers."""
_LOST = "The dask scheduler has gone, or has dropped the work. Start it, and run the job again."


class ClusterError(ValueError):
    """The cluster cannot be reached, or cannot do the work."""


def _arrays(task: AnyTask) -> list[Any]:
    """Each member's pixels and masks, for its box and for what lies around that."""
    return [
        [(part.pixels, part.mask) for part in (one.part, one.around) if part]
        for one in task.members
    ]


def _delayed(task: AnyTask, *more: Any) -> Any:
    import dask

    # Dask is shown the lazy arrays, and is kept from taking the task's dataclasses apart.
    # An array that it was not shown would be computed from within the task, and a worker that
    # waits for that takes on another task, beyond its memory.
    arrays = _arrays(task)
    bare = _holding(task, [[(None, None)] * len(one) for one in arrays])
    return dask.delayed(solve_piece)(dask.delayed(bare, traverse=False), arrays, *more)


def _holding(task: AnyTask, arrays: list[Any]) -> AnyTask:
    """The task with these in place of its `_arrays`."""
    members = []
    for one, its in zip(task.members, arrays, strict=True):
        part, *around = (
            replace(part, pixels=pixels, mask=mask)
            for part, (pixels, mask) in zip(filter(None, (one.part, one.around)), its, strict=True)
        )
        members.append(replace(one, part=part, around=next(iter(around), None)))
    return task.with_members(members)


def solve_piece(bare: AnyTask, arrays: list[Any], *more: Any) -> Any:
    return _holding(bare, arrays).solve(*more)


def _read(task: AnyTask) -> AnyTask:
    """With its pixels in memory and corrected. Dask's own threads would read past the budget."""
    import dask

    task = _holding(task, dask.compute(_arrays(task), scheduler="synchronous")[0])
    return task.with_members([replace(one, part=one.part.corrected()) for one in task.members])


def _on_threads(task: AnyTask, count: int) -> Any:
    members = [replace(one, settings=replace(one.settings, threads=count)) for one in task.members]
    return task.with_members(members)


def run_locally(tasks: Tasks, ahead: int = 0) -> Generator[Event]:
    """One task at a time: the engine uses every core, and the largest tiles waste the least.

    So many are read `ahead`, and are then solved while the caller writes the one before.
    """
    events: queue.SimpleQueue[Progress | None] = queue.SimpleQueue()
    stop = threading.Event()
    waiting: deque[tuple[Piece, Future[Result]]] = deque()
    reader, solver = (ThreadPoolExecutor(1, f"hessian-deconv-{job}") for job in ("read", "tile"))

    def solve(read: Future[AnyTask]) -> Any:
        return read.result().solve(events.put, stop.is_set)

    try:
        while True:
            for piece, task in islice(tasks, 1 + ahead - len(waiting)):
                waiting.append((piece, solver.submit(solve, reader.submit(_read, task))))
                waiting[-1][1].add_done_callback(lambda _: events.put(None))
            if not waiting:
                return
            while not (waiting[0][1].done() and events.empty()):
                try:
                    yield events.get(timeout=_POLL_S)
                except queue.Empty:
                    yield None
            yield waiting[0][0], waiting.popleft()[1].result()
    finally:
        stop.set()
        for pool in (solver, reader):
            pool.shutdown(cancel_futures=True)


def run_side_by_side(tasks: Tasks, width: int) -> Generator[Event]:
    """So many small frames at a time, each on one thread. They are handed back in their order."""
    stop = threading.Event()

    def solve(task: AnyTask) -> Result:
        run = _on_threads(task, 1).start(cancelled=stop.is_set)
        for _ in run:
            if stop.is_set():
                raise Cancelled
        return run.result()

    waiting: deque[tuple[Piece, Future[Result]]] = deque()
    pool = ThreadPoolExecutor(width, "hessian-deconv-frame")
    try:
        while True:
            # More are queued than can run, so that no thread idles while a result is written.
            more = islice(tasks, 2 * width - len(waiting))
            waiting += [(piece, pool.submit(solve, task)) for piece, task in more]
            if not waiting:
                return
            while not wait([waiting[0][1]], _POLL_S).done:
                yield None
            piece, future = waiting.popleft()
            yield piece, future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """The client that was given, or one for an address, which is closed afterwards."""
    address = (
        scheduler if isinstance(scheduler, str) else getattr(scheduler, "scheduler_address", "")
    )
    if scheduler is None or address == "local":
        yield None
    elif hasattr(scheduler, "scheduler_info") and hasattr(scheduler, "compute"):
        yield scheduler
    elif ":" in address:
        with _connect(scheduler) as client:
            yield client
    else:
        raise ClusterError(
            f'The scheduler is {scheduler!r}. Give "local", a dask.distributed client, '
            "or an address such as tcp://host:8786."
        )


def _connect(address: Any) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ClusterError(
            'A cluster needs dask.distributed: pip install "napari-hessian-deconv[cluster]".'
        ) from None
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"No dask scheduler answers at {address}. Check the address, and that it is running."
        ) from error


def task_budget(client: Any) -> int | None:
    """The memory for one task on the tightest worker; None if no worker has a limit."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    shares = [one["memory_limit"] / one["nthreads"] for one in workers if one["memory_limit"]]
    return int(min(shares) * _WORKER_SHARE) if shares else None


def run_on_cluster(tasks: Tasks, client: Any) -> Generator[Event]:
    """Keep every worker thread busy, with few tasks waiting. Dask redoes those of a lost worker."""
    from distributed import KilledWorker

    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running: dict[str, tuple[Piece, Any]] = {}
    last_seen = time.monotonic()
    try:
        while True:
            threads = _worker_threads(client)
            last_seen = time.monotonic() if threads else last_seen
            if time.monotonic() - last_seen > NO_WORKERS_S:
                raise ClusterError("The cluster has no workers. Start some, and run the job again.")
            while len(running) < 2 * max(threads, 1) and (waiting := next(tasks, None)):
                piece, task = waiting
                # Each of a worker's threads takes a task of its own.
                task = _on_threads(task, task.members[0].settings.threads or 1)
                future = client.compute(_delayed(task))
                running[future.key] = piece, future
                future.add_done_callback(lambda done: finished.put(done.key))
            if not running:
                return
            try:
                key = finished.get(timeout=_POLL_S)
            except queue.Empty:
                yield None
                continue
            piece, future = running[key]
            try:
                result = future.result(timeout=NO_WORKERS_S)
            except KilledWorker:
                raise ClusterError(
                    "Several workers died on the same tile, most likely for lack of memory. "
                    "Set a smaller memory budget."
                ) from None
            except CancelledError as error:
                raise ClusterError(_LOST) from error
            del running[key]
            yield piece, result
    finally:
        with suppress(Exception):
            client.cancel([future for _, future in running.values()])


def _worker_threads(client: Any) -> int:
    try:
        return sum(client.nthreads().values())
    except (OSError, AttributeError, RuntimeError) as error:
        raise ClusterError(_LOST) from error
