"""Shares a kernel's work among threads.

Kernels are serial and release the GIL. numba's own `parallel=True` can abort the process when
napari uses it at the same moment, so a plain thread pool does the sharing.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

# Below this many voxels a share is finished before a thread has woken.
_VOXELS_PER_THREAD = 60_000
# A pointwise pass, or an FFT along one axis, does about this share of the work of a sweep.
LIGHT = 0.2
# On fewer voxels than this, threads spend their time waiting for the interpreter.
_FEWEST_VOXELS = 20_000

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)
_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="hessian-deconv-kernel")


_new_pool()
if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_new_pool)


def allowed_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    import psutil

    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Use at most this many threads for work that the calling thread starts."""
    token = _limit.set(threads or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def thread_count(voxels: float) -> int:
    """How many threads to put on an array of this size."""
    cores = allowed_cores()
    return max(1, min(cores, _limit.get() or cores, int(voxels) // _VOXELS_PER_THREAD))


def split(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut `range(count)` into nearly equal spans."""
    return list(pairwise(count * part // parts for part in range(parts + 1)))


def run_spans(
    kernel: Callable[..., Any], spans: Sequence[tuple[int, int]], *args: Any
) -> list[Any]:
    """Call `kernel(*args, begin, end)` for all spans at once, the first in this thread."""
    others = [_pool.submit(kernel, *args, *span) for span in spans[1:]]
    results = [kernel(*args, *span) for span in spans[:1]]
    # On a busy machine a thread can take longer to wake than its span takes to do here.
    for other, span in zip(others, spans[1:], strict=True):
        results.append(kernel(*args, *span) if other.cancel() else other.result())
    return results


def share(kernel: Callable[..., Any], count: int, voxels: float, *args: Any) -> list[Any]:
    """Run a kernel over `count` independent items, which together hold `voxels` voxels."""
    return run_spans(kernel, split(count, min(count, thread_count(voxels))), *args)


def share_flat(kernel: Callable[..., Any], *args: Any) -> list[Any]:
    """Run a pointwise kernel. Array arguments, which must be contiguous, are passed flat."""
    flat = [arg.reshape(-1, copy=False) if getattr(arg, "ndim", 0) else arg for arg in args]
    return share(kernel, flat[0].size, LIGHT * flat[0].size, *flat)


def each(function: Callable[..., Any], count: int, voxels: float) -> list[Any]:
    """`function` of each number up to `count`. Items too small to share get a thread each."""
    if thread_count(voxels * LIGHT) > 1 or voxels < _FEWEST_VOXELS:
        return list(map(function, range(count)))

    def some(begin: int, end: int) -> list[Any]:
        with thread_limit(1):
            return list(map(function, range(begin, end)))

    return [one for span in share(some, count, count * voxels) for one in span]
