"""The unit of work, one tile of one frame: solving it, and what comes of that."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.result import Cancelled, Progress, Result, Tuning
from ..engine.settings import Settings
from .arrays import any_observed
from .layout import Frame
from .memory import release_freed
from .tiling import Tile

UNOBSERVED = "A frame or tile has no observed pixel, and was filled with the dark level."

Poll = Callable[[], bool]
"""Answers whether the work has been cancelled."""


@dataclass(frozen=True)
class Piece:
    frame: Frame
    tile: Tile


@dataclass(frozen=True, eq=False)
class Model:
    """What all the pieces of a channel share."""

    psf: np.ndarray | None
    settings: Settings
    tuning: Tuning


class Solve:
    """The engine's run on one piece, or a stand-in for it if nothing there was observed."""

    def __init__(self, image: Any, mask: Any, model: Model, cancelled: Poll | None = None) -> None:
        from ..engine.run import Run

        image = np.asarray(image)
        mask = None if mask is None else np.asarray(mask)
        self._model = model
        self._shape = tuple(size * model.settings.zoom for size in image.shape)
        self._run = None
        if any_observed(image, mask):
            self._run = Run(
                image, model.psf, model.settings, model.tuning, mask, cancelled=cancelled
            )

    def __iter__(self) -> Iterator[Progress]:
        return iter(() if self._run is None else self._run)

    def image(self) -> np.ndarray:
        return self.result().image if self._run is None else self._run.image()

    def result(self) -> Result:
        if self._run is not None:
            return self._run.result()
        tuning = self._model.tuning
        lower, upper = tuning.bounds
        level = np.clip(tuning.dark_level, lower, np.inf if upper is None else upper)
        filled = np.full(self._shape, level, np.float32)
        return Result(filled, tuning.tau, 0.0, 0, True, tuning.noise, notices=(UNOBSERVED,))


def solve_piece(
    image: Any,
    mask: Any,
    model: Model,
    report: Callable[[Progress], None] | None = None,
    cancelled: Poll | None = None,
) -> Result:
    """The task that dask runs."""
    release_freed()
    solve = Solve(image, mask, model, cancelled)
    release_freed()  # The first guess leaves gaps of other sizes than the solver's arrays.
    for progress in solve:
        if cancelled is not None and cancelled():
            raise Cancelled
        if report is not None:
            report(progress)
    return solve.result()
