"""Cuts a movie into overlapping windows that fit the memory, and fades them into one another."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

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

    def copies(self, count: int, channels: int) -> float:
        """The memory of its solve, over that of one frame."""
        frames = min(self.step + 2 * self.halo, count) * channels
        return _MEMORY * frames if frames > 1 else 1


# The first serves unless memory is short.
WINDOWS = Window(20, 5), Window(10, 4), Window(6, 3), Window(4, 2)


def plan_windows(
    shape: tuple[int, ...], psf: AnyPsf, settings: Settings, budget: int, count: int, channels: int
) -> tuple[Window, Tiling]:
    """For so many time points and channels that are tied: what takes the least work."""
    plans, psf_shape = [], None if psf is None else psf.shape
    for window in WINDOWS if count > 1 else [Window()]:
        copies = window.copies(count, channels)
        try:
            tiling = plan_tiles(shape, psf, settings, int(budget / copies))
        except TooLarge:
            if copies == 1:
                raise
            continue
        frames = sum(map(len, window.shares(count)))
        plans.append((frames * tiling.work(psf_shape, settings), window, tiling))
        if tiling.count == 1:
            break
    if not plans:
        raise TooLarge(
            f"Restoring frames together takes {copies:.0f} times the memory of one, which is too "
            "much even in tiles. Allow more memory, or leave out temporal and crosstalk."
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
