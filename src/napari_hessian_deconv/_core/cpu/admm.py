"""ADMM's iteration in kernels, for a blur's data term, one prior and the bounds.

It gives what `solvers.admm.Iteration` does, with one pass over memory for each split. Its x-step
minimises, with a penalty rho and a target t = z - u for each split,

    rho_d ||Ax - t_d||^2 + rho_r ||Lx - t_r||^2 + rho_b ||x - t_b||^2

Each kind of x-step hands Ax to the data split, which turns it into t_d in place. A call then turns
the spectrum of `rest = rho_r L't_r + rho_b t_b` into that of x, and makes Ax anew. A `relative` one
takes each target less its Kx, and gives the step of x, which saves keeping the spectrum of x.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import forward
from ..problem import Problem, Term, field_limits
from ..threads import LIGHT, share, share_flat
from . import pointwise, sweeps
from .fourier import Workspace
from .halves import HALF

# Boyd et al. advise 1.5 to 1.8.
RELAXATION = 1.6
# A linearised step may be this much longer under A'A than under M before M is raised: ADMM still
# converges with somewhat too weak an M. Raising it costs speed, so that is done in small steps.
_TOLERATED, _MOST_GROWTH = 1.1, 1.5


class Pull(NamedTuple):
    """What a split asks of the x-step: that Kx move by `miss`, under the penalty rho."""

    rho: float
    miss: Any
    norms: Any = None


def raised(scale: float, moved: float, length: float, voxels: int) -> float:
    """M's factor, after a step that had these squared lengths under A'A and under M."""
    # A step that is lost in float32's rounding says nothing of M.
    if moved > _TOLERATED * scale * length + 1e-11 * voxels:
        return min(moved / (length + 1e-30), _MOST_GROWTH * scale)
    return scale


class FusedIteration:
    @staticmethod
    def takes(problem: Problem) -> bool:
        return (
            problem.fits_kernels and problem.differences.is_circulant and problem.blur.is_spectral
        )

    def __init__(self, problem: Problem, x: np.ndarray, states: list[Any] | None) -> None:
        self._problem, self.states = problem, states or []
        self._haloed = problem.stencil.haloed(x)
        self.x = problem.stencil.inner(self._haloed)

    @cached_property
    def _arrays(self) -> tuple[ExactStep | LinearisedStep, Workspace]:
        """Made at the first step, by when the caller has let go of its start."""
        problem = self._problem
        kind, keep = HALF if problem.options.halves else np.float32, 1 - RELAXATION

        def kept(values: np.ndarray) -> np.ndarray:
            state = np.empty(values.size, kind)
            if state.size:
                share_flat(pointwise.store, np.ascontiguousarray(values), keep, state)
            return state

        others = (
            []
            if self.states
            else [problem.stencil.apply(np.float32(keep) * self.x, kind), kept(self.x)]
        )
        x_step = make_x_step(problem, self.x)
        self.states += others and [kept(x_step.blurred), *others]
        # One array serves in turn as `summed`, as the x-step's right-hand side and as the new x.
        return x_step, Workspace(problem.grid.shape, self._haloed.size)

    @property
    def blurred(self) -> np.ndarray:
        return self._arrays[0].blurred

    def split(self, k: int, term: Term, output: np.ndarray, old: float, rescale: float) -> Any:
        """As `Iteration.split`, for the data."""
        target, data, fit = output.copy(), term.function, (RELAXATION, old, rescale)
        samples = (target, data.y, data.observed, data.term)
        norms = share_flat(pointwise.data_split, *samples, self.states[k], fit)
        target -= output
        return target, norms

    def __call__(
        self,
        terms: Sequence[Term],
        old: Sequence[float],
        new: Sequence[float],
        growth: Sequence[float],
        anchor: Pull | None = None,
        data: Pull | None = None,
    ) -> tuple[Any, Any]:
        problem, haloed, (x_step, work) = self._problem, self._haloed, self._arrays
        stencil, seen, summed = problem.stencil, problem.data, work.tail(haloed.size)
        rescale = [grown * was / now for grown, was, now in zip(growth, old, new, strict=True)]

        # z_r = v - (v projected on the dual norm's ball of radius tau w / rho_r)
        # summed = L'(z_r - u_r)
        summed[:] = 0
        prior = (stencil.taps, problem.regularizer.norm, problem.weight)
        shrink = (RELAXATION, terms[1].function.tau / old[1], rescale[1], x_step.relative)
        rough = stencil.write(sweeps.admm, haloed, *prior, self.states[1], summed, shrink)
        stencil.fold_halo(summed)

        # z_b = clip(v, lower, upper)
        # summed = rho_r summed + rho_b (z_b - u_b)
        clip = (RELAXATION, rescale[2], *problem.bounds, new[1], new[2], x_step.relative)
        bound = stencil.by_row(sweeps.bound_step, self.states[2], haloed, summed, clip)

        # z_d = (rho_d v + y) / (rho_d + 1), or with a Poisson term the positive root of
        # rho_d (z - v) + 1 - y / z = 0; where nothing is observed, z_d = v
        # blurred = z_d - u_d
        fitted = [(0.0, 0.0, 0.0)]
        rho = list(new)
        if data is not None:
            rho[0], miss, fitted = data
            x_step.for_split()[...] += miss
        elif self.states[0].size:
            samples = (x_step.for_split(), seen.y, seen.observed, seen.term)
            fit = (RELAXATION, old[0], rescale[0])
            fitted = share_flat(pointwise.data_split, *samples, self.states[0], fit)

        if anchor is not None:  # Its operator is the bounds', so it joins them.
            target = anchor.miss if x_step.relative else anchor.miss + self.x
            stencil.inner(summed)[...] += np.float32(anchor.rho) * target
            rho[2] += anchor.rho

        # x = (rho_d A'A + rho_r L'L + rho_b)^-1 (rho_d A'(z_d - u_d) + summed)
        x_step(work.forward(stencil.inner(summed)), rho)
        x = work.inverse()
        if x_step.relative:
            share(lambda a, b: np.add(x[a:b], self.x[a:b], out=x[a:b]), len(x), LIGHT * x.size)
        moved = stencil.by_row(sweeps.load, x, haloed, field_limits(problem))
        stencil.fill_halo(haloed)
        return [np.sum(sums, 0).tolist() for sums in (fitted, rough, bound)], moved


def _spread(problem: Problem, *spectra: np.ndarray) -> list[np.ndarray]:
    """Over the whole grid. That of an operator which leaves some axes alone is smaller."""
    *others, last = problem.grid.shape
    return [np.ascontiguousarray(np.broadcast_to(one, (*others, last // 2 + 1))) for one in spectra]


class ExactStep:
    """A is a convolution, so the normal equations are one division of spectra."""

    relative = 0.0

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        self._spectra = _spread(problem, problem.blur.transfer, problem.differences.power())
        self._work = None if problem.data_term.is_quadratic else Workspace(x.shape)
        self.blurred = np.empty(0, np.float32)
        if self._work is None:
            self._image = forward(problem.data.y)
        else:
            problem.blur.on_spectrum(self._work.forward(x))
            self.blurred = self._work.inverse()

    def for_split(self) -> np.ndarray:
        return self.blurred

    def __call__(self, rest: np.ndarray, rho: Sequence[float]) -> None:
        work = self._work
        # x = (rho_d A'A + rho_r L'L + rho_b)^-1 (rho_d A't_d + rest)
        target = self._image if work is None else work.forward()
        share_flat(pointwise.fourier_solve, rest, target, *self._spectra, tuple(rho), bool(work))
        if work is not None:
            work.inverse()


class LinearisedStep:
    """For any other A, a convolution M that is at least A'A takes its place in the division."""

    relative = 1.0

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        self._blur, self._scale = problem.blur.linear, 1.0
        self._power, self._symbol = _spread(
            problem, problem.blur.power(), problem.differences.power()
        )
        self._work = work = Workspace(x.shape)
        problem.blur.on_spectrum(work.forward(x))
        self.blurred = work.inverse().copy()

    def for_split(self) -> np.ndarray:
        share_flat(pointwise.store, self.blurred, 1.0, self._work.image)
        return self._work.image

    def __call__(self, rest: np.ndarray, rho: Sequence[float]) -> None:
        work, voxels = self._work, self.blurred.size
        # pull = A'(t_d - Ax)
        share_flat(pointwise.subtract, work.image, self.blurred)
        pull = self._blur.on_spectrum(work.forward(), adjoint=True)
        # step = (rho_d M + rho_r L'L + rho_b)^-1 (rho_d pull + rest)
        arrays = (rest, pull, self._power, self._symbol)
        halves = share_flat(pointwise.linearised_step, *arrays, (*rho, self._scale * rho[0]))
        self._blur.on_spectrum(work.spectrum)
        moved = sum(share_flat(pointwise.add, self.blurred, work.inverse()))

        # The step's length under M. All columns of a real FFT count twice, except the first.
        once = np.sum(self._power[..., 0] * np.abs(rest[..., 0]) ** 2, dtype=float)
        self._scale = raised(self._scale, moved, (2 * sum(halves) - float(once)) / voxels, voxels)


def make_x_step(problem: Problem, x: np.ndarray) -> ExactStep | LinearisedStep:
    return (ExactStep if problem.blur.is_circulant else LinearisedStep)(problem, x)
