"""What a restoration learns from the image, tells the user, reports on the way, and returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from .settings import Bounds, Camera

Level = Literal["done", "assumed", "doubtful"]
LEVELS: tuple[Level, ...] = ("done", "assumed", "doubtful")


class Notice(str):
    """The text is the string itself. Compare `kind` and `level`, never the words.

    `kind` names the subject, such as "saturated". `level` is "done" for what was found or
    corrected, "assumed" for a guess that stands in for something unknown, and "doubtful" for what
    may have spoilt the result.
    """

    kind: str
    level: Level

    def __new__(cls, text: str, kind: str = "other", level: Level = "doubtful") -> Notice:
        if level not in LEVELS:
            raise ValueError(f"The level is {level!r}. Use one of: {', '.join(LEVELS)}.")
        notice = super().__new__(cls, text)
        notice.kind, notice.level = kind, level
        return notice

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.kind, self.level)

    def about(self, subject: str) -> Notice:
        """The same notice, said of a channel or a frame."""
        return Notice(f"{subject}: {self}", self.kind, self.level)


def done(kind: str, text: str) -> Notice:
    return Notice(text, kind, "done")


def assumed(kind: str, text: str) -> Notice:
    return Notice(text, kind, "assumed")


def doubtful(kind: str, text: str) -> Notice:
    return Notice(text, kind, "doubtful")


def as_notice(text: str, level: Level = "doubtful") -> Notice:
    """A notice as it is, or one for plain text that a program or an older file supplied."""
    return text if isinstance(text, Notice) else Notice(text, "other", level)


def doubts(notices: Iterable[str]) -> tuple[Notice, ...]:
    """Those that cast doubt on the result."""
    return tuple(one for one in map(as_notice, notices) if one.level == "doubtful")


class Cancelled(Exception):
    """The caller asked for the work to stop."""


Checkpoint = Callable[[], None]
"""Raises Cancelled if the work should stop."""
Poll = Callable[[], bool]
"""Answers whether the work has been cancelled."""
Report = Callable[[float], None]
"""Is told what share of some work is done."""


def unheard(_: object) -> None:
    """The `Report` of work that nobody watches."""


def checkpoint_for(cancelled: Poll | None) -> Checkpoint:
    def checkpoint() -> None:
        if cancelled is not None and cancelled():
            raise Cancelled

    return checkpoint


@dataclass(frozen=True)
class Noise:
    """The noise in an image, in the image's units."""

    sigma: float
    """Standard deviation, averaged over the image."""
    camera: Camera | None = None
    """The camera of a Poisson data term; None for a Gaussian one."""
    saturation: float | None = None
    """Pixels at this value or above count as at least this bright."""
    estimated: bool = field(default=False, compare=False)
    """Whether the camera was fitted to the image. That fixes its gain and `Camera.zero`, but the
    offset and the read noise only as lower bounds."""
    colour: float = field(default=1.0, compare=False)
    """For correlated noise, by how many times the variance was raised over the finest scale's."""

    def __str__(self) -> str:
        if self.camera is None:
            return f"Gaussian noise, standard deviation {self.sigma:.3g}"
        if self.estimated:
            return (
                f"camera noise, gain {self.camera.gain:.3g}, offset about {self.camera.offset:.4g}"
            )
        return (
            f"camera noise, gain {self.camera.gain:.3g}, offset {self.camera.offset:.4g}, "
            f"read noise {float(f'{self.camera.read_noise:.2g}'):g} e"
        )


@dataclass(frozen=True)
class Tuning:
    """The value of every automatic setting. Tiles, time points and previews share one."""

    tau: float
    noise: Noise
    bounds: Bounds = (None, None)
    adaptive: bool = False
    dark_level: float = 0.0
    """The value of a pixel that no light reaches."""
    background: float = 0.0
    """Brightness of the darkest region above the dark level."""
    brightness: float = 1.0
    """Typical brightness of the structure above the background."""
    peak: float = 1.0
    """Brightness of the brightest structure above the background."""
    pedestal: float = 0.0
    """Photons added to both sides of the Poisson term. No automatic setting adds any."""
    max_iter: int | None = None
    """Where Richardson-Lucy stops, if that was chosen from the image."""
    notices: tuple[str, ...] = ()
    spot_steps: int = 0
    spot_tau: float = 0.0
    """These two released fields are no longer used."""
    weighting: float = 1.0
    """The power of the adaptive weights. It falls to 0 as the noise comes close to being even."""
    stiffness: float = 0.0
    """The penalty that ADMM found best for the weighted Hessian, over tau; 0 if it is not known."""
    temporal: float | None = None
    """The automatic strength along time: 0 if neighbours do not help, None if it was not sought."""


def strengthened(tuning: Tuning, factor: float) -> dict[str, Any]:
    """The fields that smooth `factor` times more. Richardson-Lucy then stops sooner."""
    stop = tuning.max_iter and max(round(tuning.max_iter / factor**0.5), 1)
    return {"tau": tuning.tau * factor, "max_iter": stop}


@dataclass(frozen=True)
class Progress:
    """One finished iteration, or with the number 0 a step of setting up. It holds no image."""

    iteration: int
    fraction: float
    """Estimated share of the run that is done; it never falls."""
    change: float
    """The relative change that the stopping rule compares with `tol`."""


Watcher = Callable[[Progress], None]


@dataclass(frozen=True, eq=False)
class Result:
    """A restored image. With several channels, `tau` and `noise` hold one entry for each."""

    image: np.ndarray
    tau: float | tuple[float, ...]
    objective: float
    iterations: int
    converged: bool
    noise: Noise | tuple[Noise, ...] | None = None
    solver: str = ""
    notices: tuple[str, ...] = ()
    drift: np.ndarray | None = None
    """With `temporal` or `stabilise`: how far each frame lay from the first, in voxels along the
    last axis. The other axes are the image's that count frames."""
    voxel_size_um: tuple[float, ...] | None = None
    """Of a deskewed image, as (z, y, x). Any other has the input's voxels, divided by the zoom."""


def result_dtype(dtype: Any) -> np.dtype:
    """float32, unless the image is in double precision or more."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize > 4 else np.float32)


def in_step(runs: Iterable[Iterable[Progress]]) -> Iterator[Progress]:
    """Advance all runs by one iteration at a time, and yield the progress of the slowest."""
    going = [iter(run) for run in runs]
    while steps := [step for run in going if (step := next(run, None)) is not None]:
        yield min(steps, key=lambda step: step.fraction)
