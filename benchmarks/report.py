"""What every benchmark shares: a row of the report, a timer, and the test images."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


class Skipped(Exception):
    """A benchmark cannot run here; the message says what it needs."""


@dataclass(frozen=True)
class Row:
    """One measured figure and its target, if it has one."""

    work: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def holds(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )

    def __str__(self) -> str:
        ends = ((">=", self.at_least), ("<=", self.at_most))
        target = " and ".join(f"{sign} {end:g}" for sign, end in ends if end is not None)
        verdict = "" if not target else "ok" if self.holds else "MISSED"
        figure = f"{self.value:.3g} {self.unit}"
        return f"{verdict:6} {self.work}: {figure}" + "".join(
            f" ({part})" for part in (target and f"target {target}", self.detail) if part
        )


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs, in seconds: the one that other processes disturbed least."""
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        work()
        times.append(time.perf_counter() - begin)
    return min(times)


def best_times(*works: Callable[[], object], repeats: int) -> list[float]:
    """`best_time` of several works that take turns, so that a slow spell falls on all alike."""
    rounds = [[best_time(work, 1) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def data_folder() -> Path:
    folder = os.environ.get("HESSIAN_DECONV_DATA")
    if not folder or not Path(folder).is_dir():
        raise Skipped("set HESSIAN_DECONV_DATA to the folder of test images")
    return Path(folder)
