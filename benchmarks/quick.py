"""A camera's stack on the CPU: the default and the quick mode, against the last release and cubic.

All times are processor time, so that the number of cores that a program uses decides nothing.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .release import OIL, RELEASE, VOXEL_SIZE_UM, acquire, specimen, timed, widefield
from .report import Row, Skipped

SHAPE = (48, 512, 512)
FROM_OPTICS: dict[str, Any] = {"optics": OIL, "voxel_size": VOXEL_SIZE_UM}
_OFFSET = 100
_PEER_STOPS = (1, 2, 3, 5, 8, 12)
_SHORTER_RUNS = (1, 3)


class Point(NamedTuple):
    """Of the curve of quality against time."""

    name: str
    seconds: float
    gain: float

    def row(self) -> Row:
        return Row(self.name, self.gain, "dB", detail=f"{self.seconds:.1f} processor seconds")


class Stack:
    """A widefield stack, and the scene that it shows."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.psf = widefield((40, 100, 100))
        self.image, self._truth = acquire(shape, self.psf), specimen(shape).ravel()
        self._blurred = self._unexplained(self.image)

    def _unexplained(self, image: np.ndarray) -> float:
        return 1 - np.corrcoef(image.ravel(), self._truth)[0, 1] ** 2

    def gain(self, restored: np.ndarray) -> float:
        """The gain in SNR, in dB, each image with its best scale and offset."""
        return float(10 * np.log10(self._blurred / self._unexplained(restored)))

    def restored(self, name: str, **keywords: Any) -> tuple[Point, float]:
        """Also gives the peak memory, in bytes a voxel."""
        timing = timed(self.image, self.psf, **FROM_OPTICS, **keywords)
        name = f"{name}, {timing.iterations} iterations"
        point = Point(name, timing.cpu_seconds, self.gain(timing.image))
        return point, timing.memory / self.image.size


def _on_the_grid(psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Cut or padded to the image's shape, with its origin at `shape // 2`."""
    padded = np.pad(psf, [(size // 2,) * 2 for size in shape])
    starts = [have // 2 - size // 2 for have, size in zip(padded.shape, shape, strict=True)]
    box = tuple(slice(at, at + size) for at, size in zip(starts, shape, strict=True))
    return (padded[box] / padded[box].sum()).astype(np.float32)


def wiener_butterworth(stack: Stack) -> list[Point]:
    """It is given the true PSF and offset, and making its back projector is not counted."""
    try:
        from cubic.preprocessing import create_backprojector, richardson_lucy_xp
    except ImportError as error:
        raise Skipped("install the benchmark extra to compare with cubic") from error
    psf = _on_the_grid(stack.psf, stack.image.shape)
    back, light = create_backprojector(psf), (stack.image.astype(np.float32) - _OFFSET).clip(0)
    points, begin = [], time.process_time()

    def observe(estimate: np.ndarray, count: int) -> None:
        nonlocal begin
        if count in _PEER_STOPS:
            now = time.process_time()
            points.append(Point(f"cubic, {count} iterations", now - begin, stack.gain(estimate)))
            begin += time.process_time() - now

    richardson_lucy_xp(light, psf, _PEER_STOPS[-1], observer_fn=observe, backprojector=back)
    return points


def best_within(points: list[Point], seconds: float) -> float:
    """Whoever has no result by then is left with the input, which gains nothing."""
    return max([0.0, *(point.gain for point in points if point.seconds <= seconds)])


def against_the_peer(stack: Stack, ours: list[Point]) -> Iterator[Row]:
    theirs = wiener_butterworth(stack)
    yield from map(Point.row, theirs)
    for count in _SHORTER_RUNS:
        # The peer does not fit its PSF either.
        point, _ = stack.restored("quick, no fit", effort="quick", max_iter=count, refine_psf=False)
        ours = [*ours, point]
        yield point.row()
    for budget in theirs[_PEER_STOPS.index(3) :]:
        lead = best_within(ours, budget.seconds) - best_within(theirs, budget.seconds)
        yield Row(f"lead within the time of {budget.name}", lead, "dB", at_least=0)


def run(shape: tuple[int, ...] = SHAPE) -> Iterator[Row]:
    stack, unit = Stack(shape), f"of {RELEASE}'s default"
    old, old_memory = stack.restored(RELEASE, released=True)
    yield old.row()
    full, memory = stack.restored("default")
    yield full.row()
    yield Row("default: time", full.seconds / old.seconds, unit, at_most=0.5)
    detail = f"{RELEASE} takes {old_memory:.0f}"
    yield Row("default: peak memory", memory, "bytes a voxel", at_most=90, detail=detail)
    quick, memory = stack.restored("quick", effort="quick")
    yield quick.row()
    yield Row("quick: time", quick.seconds / old.seconds, unit, at_most=0.15)
    yield Row("quick: peak memory", memory, "bytes a voxel")
    yield from against_the_peer(stack, [quick, full])
