"""MFISTA's inner problem: minimise `||x - z||^2 / 2 + tau R(x)` within the bounds.

It is solved by accelerated projected ascent on the dual (Lefkimmiatis and Unser 2012, algorithm 1).
Each call starts from the last call's dual, so its error fades as the outer loop settles.
"""

from __future__ import annotations

import math

import numpy as np

from ..cpu import sweeps
from ..cpu.stencil import Stencil
from ..problem import Problem
from ..threads import run_spans, split, thread_count, thread_limit

INNER_ITERATIONS = 10
# A band pays only while the rows that it repeats are less than this share of its own.
_MOST_REPEATED = 0.4


def next_t(t: float) -> float:
    """FISTA's sequence, from which its momenta follow."""
    return (1 + math.sqrt(1 + 4 * t * t)) / 2


class Ascent:
    """The dual and its steps, on a grid or on a band of one."""

    def __init__(self, problem: Problem, stencil: Stencil, weight: np.ndarray) -> None:
        self.stencil, self._bounds = stencil, problem.bounds
        self._regularizer = (stencil.taps, problem.regularizer.norm, weight)
        self._step = 1 / max(problem.stencil.squared_norm, 1e-12)
        self._count = problem.options.inner_iter or INNER_ITERATIONS
        self.duals = (stencil.new_field(), stencil.new_field())
        self.haloed, self.summed = stencil.new_haloed(), stencil.new_haloed()

    def _primal(self, z: np.ndarray, keep: float) -> None:
        step = (self._step, *self._bounds, keep)
        self.stencil.by_row(sweeps.denoised, z, self.summed, self.haloed, step)
        self.stencil.fill_halo(self.haloed)

    def __call__(self, z: np.ndarray, tau: float) -> np.ndarray:
        """The denoised image, as a view."""
        t, momentum = 1.0, 0.0
        for left in reversed(range(self._count)):
            # x = clip(z - L' ahead)
            self._primal(z, keep=0.0)
            # The last step does not extrapolate, so that `summed` ends as L' of the dual itself.
            before, momentum = momentum, 0.0
            if left:
                momentum = (t - 1) / next_t(t)
            t = next_t(t)
            # dual = projection(ahead + step L x);  ahead = dual + momentum (dual - its last value)
            step = (tau / self._step, before, momentum)
            arrays = (self.haloed, *self._regularizer, self.duals, self.summed)
            self.stencil.write(sweeps.dual_ascent, *arrays, step)
            self.stencil.fold_halo(self.summed)
            self.duals = self.duals[::-1]
        self._primal(z, keep=1.0)
        return self.stencil.inner(self.haloed)


class Band:
    """Some rows or planes of the grid, with as many of their neighbours as one call can feel."""

    def __init__(self, problem: Problem, begin: int, end: int, overlap: int) -> None:
        whole, size = problem.stencil, problem.grid.shape[0]
        first, last = begin - overlap, end + overlap
        if problem.differences.edges == "neumann":
            first, last = max(first, 0), min(last, size)
        self.rows = np.arange(first, last) % size
        self.own, self.inside = slice(begin, end), slice(begin - first, end - first)
        shape = (len(self.rows), *whole.shape[1:])
        stencil = Stencil(whole.filters, shape, problem.differences.edges)
        weight = stencil.site_weights(whole.voxel_weights(problem.weight)[self.rows])
        self.ascent = Ascent(problem, stencil, weight)

    def take_overlap(self, before: Band, after: Band) -> None:
        """Replace the state of the repeated rows, which its own edges have spoilt."""
        above, below = self.inside.start, len(self.rows) - self.inside.stop
        self._copy(before, before.inside.stop - above, 0, above)
        self._copy(after, after.inside.start, self.inside.stop, below)

    def _copy(self, other: Band, at: int, to: int, count: int) -> None:
        source, target = other.ascent, self.ascent
        summed = source.stencil.inner(source.summed)[at : at + count]
        target.stencil.inner(target.summed)[to : to + count] = summed
        sites = target.stencil.row_sites
        sweeps.copy_sites(source.duals[0], at * sites, target.duals[0], to * sites, count * sites)


class Denoiser:
    """One step lasts too short a time to be shared among threads. So each thread takes a band of
    the grid through all of a call's steps, which gives the same result with one hand-off."""

    def __init__(self, problem: Problem) -> None:
        self.problem, stencil, size = problem, problem.stencil, problem.grid.shape[0]
        overlap = stencil.row_reach * ((problem.options.inner_iter or INNER_ITERATIONS) + 1)
        count = min(
            thread_count(stencil.voxels), int(_MOST_REPEATED * size / (2 * max(overlap, 1)))
        )
        self._whole = Ascent(problem, stencil, problem.weight) if count < 2 else None
        spans = [] if self._whole else split(size, count)
        self._bands = [Band(problem, *span, overlap) for span in spans]

    def __call__(self, z: np.ndarray, tau: float) -> tuple[np.ndarray, float]:
        """The denoised image, and its R."""
        if self._whole:
            return self._whole(z, tau).copy(), self.problem.roughness(self._whole.haloed)
        bands, x = self._bands, np.empty_like(z)

        def denoise(number: int, _: int) -> None:
            band = bands[number]
            with thread_limit(1):
                x[band.own] = band.ascent(z[band.rows], tau)[band.inside]

        run_spans(denoise, split(len(bands), len(bands)))
        for number, band in enumerate(bands):
            band.take_overlap(bands[number - 1], bands[(number + 1) % len(bands)])
        return x, self.problem.roughness(self.problem.stencil.haloed(x))
