"""Cuts a movie into overlapping windows that fit the memory, and fades them into one another."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from .._solve.psf import AnyPsf
from .._spec.result import Result
from .._spec.settings import Settings
from .memory import TooLarge
from .tiling import Tiling, plan_tiles

# A frame that is tied to others takes about so many times the memory of one alone.
_MEMORY = 2.0


@dataclass(frozen=True)
class Window:
    """Windows begin about every `step` time points, and reach a `halo` into each neighbour."""

    step: int = 1
    halo: int = 0

    def around(self, wanted: range, count: int) -> range:
        return range(max(wanted.start - self.halo, 0), min(wanted.stop + self.halo, count))

    def shares(self, count: int) -> list[dict[int, float]]:
        """Each window's share in its time points. A frame's shares add up to 1."""
        parts = max(-(-(count - 2 * self.halo) // self.step), 1)
        inner = [self.halo + (count - 2 * self.halo) * n // parts for n in range(1, parts)]
        windows, total = [], np.zeros(count)
        for core in map(range, [0, *inner], [*inner, count]):
            times = np.array(self.around(core, count))
            depth = np.minimum(times - times[0], times[-1] - times) + 0.5
            share = np.sin(np.pi / 2 * np.minimum(depth / max(2 * self.halo, 1), 1)) ** 2
            total[times] += share
            windows.append((times, share))
        return [
            dict(zip(at.tolist(), (its / total[at]).tolist(), strict=True)) for at, its in windows
        ]


# The first serves unless memory is short.
WINDOWS = Window(20, 5), Window(10, 4), Window(6, 3), Window(4, 2)


@dataclass(frozen=True)
class Ties:
    """How many time points and channels are tied to each other, of which one is more than 1."""

    times: int
    channels: int
    window: Window = field(default=Window(), compare=False)

    @property
    def copies(self) -> float:
        """The memory of a window's solve, over that of one frame."""
        return _MEMORY * min(self.window.step + 2 * self.window.halo, self.times) * self.channels

    def planned(
        self, shape: tuple[int, ...], psf: AnyPsf, settings: Settings, budget: int
    ) -> tuple[Ties, Tiling]:
        """With the window and the tiles that take the least work."""
        plans, psf_shape = [], None if psf is None else psf.shape
        for window in WINDOWS if self.times > 1 else [Window()]:
            ties = replace(self, window=window)
            try:
                tiling = plan_tiles(shape, psf, settings, int(budget / ties.copies))
            except TooLarge:
                continue
            frames = sum(map(len, window.shares(self.times)))
            plans.append((frames * tiling.work(psf_shape, settings), ties, tiling))
            if tiling.count == 1:
                break
        if not plans:
            raise TooLarge(
                f"Restoring frames together takes {ties.copies:.0f} times the memory of one, which "
                "is too much even in tiles. Allow more memory, or leave out temporal and crosstalk."
            )
        return min(plans, key=lambda plan: plan[0])[1:]


class Fader:
    """Holds what some windows gave for a piece until the others have given theirs."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, tuple[float, Result]] = {}

    def add(self, key: Hashable, share: float, result: Result) -> Result | None:
        """The finished result, once the shares are complete."""
        result = replace(result, image=share * result.image, objective=share * result.objective)
        if key in self._waiting:
            before, other = self._waiting.pop(key)
            share += before
            result = replace(
                result,
                image=result.image + other.image,
                objective=result.objective + other.objective,
                converged=result.converged and other.converged,
            )
        if share > 1 - 1e-9:
            return result
        self._waiting[key] = share, result
        return None
