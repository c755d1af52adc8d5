"""One restoration of one frame: sets the problem up, steps its solver, and decides when to stop."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._core import devices
from .._core.arrays import Array, like, namespace, on_host
from .._core.problem import Iterate
from .._spec.methods import CONVEX, SOLVERS, chosen_solver
from .._spec.result import (
    Noise,
    Notice,
    Progress,
    Result,
    Tuning,
    Watcher,
    as_notice,
    assumed,
    checkpoint_for,
    done,
    result_dtype,
    unheard,
)
from .._spec.settings import Settings
from .objective import BoxProblem, device_of, make_problem
from .pixels import AMPLIFIED_NOISE, check_frame, is_mostly_noise
from .placement import Placement
from .psf import AnyPsf
from .start import begun, first_steps, usual_tau

# A single quiet iteration can be a turning point, so this many in a row must be quiet.
_QUIET_ITERATIONS = 3
# In a weighted stack the margin and the darkest regions keep stirring long after the error against
# the truth has stopped falling. So it takes so many iterations, and more only if it still changes
# by this many tolerances. Nearly all end there, so a tile takes the very steps of the whole run.
# Frames that are solved together do the same, and so do the windows of a movie.
_STACK_ITERATIONS, _STACK_SLACK = 14, 40.0
# Any other weighted run stops at this many. With a fixed count true points stay blurred, and with
# more slack a bright neighbour changes a spot's peak.
_WEIGHTED_SLACK = 1.5
# A tau below this share of the usual one is weak.
_WEAK = 0.12
# Progress that is only predicted stops short of the end.
_MOST_PREDICTED = 0.95
_USUAL_ITERATIONS = {2: 40, 3: _STACK_ITERATIONS}
_QUICK_ITERATIONS = {2: 10, 3: 8}
_QUICK = done(
    "quick", 'This is a quick result, for screening. Use effort "full" for one to measure in.'
)


def most_iterations(settings: Settings, ndim: int) -> int:
    solver = chosen_solver(settings)
    if settings.effort == "quick" and solver in CONVEX:
        return _QUICK_ITERATIONS[ndim] if solver == "admm" else SOLVERS[solver].max_iter // 5
    return SOLVERS[solver].max_iter


def usual_iterations(settings: Settings, ndim: int) -> int:
    """A guess, for the progress bar."""
    most = settings.max_iter or most_iterations(settings, ndim)
    stops = chosen_solver(settings) == "admm" and settings.tol != 0
    return min(_USUAL_ITERATIONS[ndim], most) if stops else most


class Run:
    """Iterate over a run to advance it; stop iterating to cancel.

    `warm` is an earlier run of the same pixels and PSF, at any tau or regularizer. Its state is
    taken over, so it must not be used again. `start` is a first guess with the result's shape.
    A `repeatable` stack keeps its pilot, so that runs that it warms end as cold ones do.
    Setting up can take as long as the iterations. It reports its steps, and can be cancelled.
    A run that is `begun_as` a problem and its start is stepped from outside, through `take`.
    """

    def __init__(
        self,
        image: np.ndarray,
        psf: AnyPsf,
        settings: Settings,
        tuning: Tuning,
        mask: np.ndarray | None = None,
        *,
        warm: Run | None = None,
        start: np.ndarray | None = None,
        cancelled: Callable[[], bool] | None = None,
        report: Watcher = unheard,
        repeatable: bool = False,
        placement: Placement | None = None,
        begun_as: Sequence[Any] | None = None,
    ) -> None:
        image, mask = np.asarray(image), None if mask is None else np.asarray(mask)
        psf = check_frame(image.shape, image.dtype, psf, settings)
        self.solver = chosen_solver(settings)
        solver = SOLVERS[self.solver]
        self.max_iter = (
            settings.max_iter or tuning.max_iter or most_iterations(settings, image.ndim)
        )
        warm = warm if warm is not None and warm.can_warm(settings, tuning) else None
        counted = tuning.adaptive and (image.ndim == 3 or bool(begun_as)) and self.solver == "admm"
        slack = _STACK_SLACK if counted else _WEIGHTED_SLACK if tuning.adaptive else 1
        self._tol = solver.tol * slack if settings.tol is None else settings.tol
        self._least = _STACK_ITERATIONS if counted and settings.tol is None else 0
        self._pilot: Iterate | None = None
        self._dtype, self._placement = result_dtype(image.dtype), placement
        self._count = self._first_steps = 0
        self._fraction = 0.0
        self._usual = min(usual_iterations(settings, 3 if counted else image.ndim), self.max_iter)
        self._changes = deque([math.inf], _QUIET_ITERATIONS)
        checkpoint = checkpoint_for(cancelled)

        def stepped() -> None:
            checkpoint()
            self._first_steps += 1
            self._fraction = self._first_steps / (planned + self._usual)
            report(Progress(0, self._fraction, math.inf))

        with devices.working(settings.threads):
            if begun_as is not None:
                self._problem: BoxProblem = begun_as[0]
                x, memory = begun_as[1].x, None
            elif warm is not None:
                self._problem = warm._problem.changed(settings, tuning)
                self._pilot = warm._pilot if counted else None
                first = _copied(self._pilot) if self._pilot else warm._iterate
                x, memory = 1 * first.x, first.memory if warm.solver == self.solver else None
            else:
                problem = make_problem(image, psf, settings, tuning, mask)
                planned = first_steps(problem)
                self._problem, first = begun(problem, checkpoint, stepped, placement)
                x, memory = first.x, first.memory if start is None else None
                self._pilot = _copied(first) if repeatable and counted else None
                if start is not None:
                    x[self._problem.grid.field] = like(
                        self._problem.units.array_inward(start).astype(np.float32), x
                    )
        self._iterate: Iterate = Iterate(x, math.inf)
        self._steps = solver.steps(self._problem, x, memory)

    def can_warm(self, settings: Settings, tuning: Tuning) -> bool:
        """Whether a run with these settings can carry on from this one."""
        old = self._problem
        same = ("boundary", "differences", "zoom", "voxel_size")
        return (
            self.solver in CONVEX
            and chosen_solver(settings) in CONVEX
            and replace(old.tuning, tau=tuning.tau, notices=tuning.notices) == tuning
            and device_of(old.settings) == device_of(settings)
            and all(getattr(old.settings, name) == getattr(settings, name) for name in same)
        )

    @property
    def converged(self) -> bool:
        return max(self._changes) < self._tol and self._count >= self._least

    @property
    def finished(self) -> bool:
        return self._count >= self.max_iter or self.converged

    @property
    def x(self) -> Array:
        """The current iterate within its bounds, as solvers see it."""
        return namespace(self._iterate.x).clip(self._iterate.x, *self._problem.bounds)

    def __iter__(self) -> Iterator[Progress]:
        while not self.finished:
            del self._iterate  # A solver that has copied its start can then free it.
            with devices.working(self._problem.settings.threads):
                progress = self.take(next(self._steps))
            yield progress
        self._steps = iter(())  # The result needs the memory of the solver's work arrays.

    def take(self, step: Iterate) -> Progress:
        self._iterate, self._count = step, self._count + 1
        self._changes.append(step.change)
        self._fraction = max(self._fraction, self._estimated_fraction())
        return Progress(self._count, self._fraction, step.change)

    def _estimated_fraction(self) -> float:
        """Changes fall roughly as the inverse square of the count, which predicts the last one."""
        if self.converged:
            return 1.0
        done, most = (self._first_steps + count for count in (self._count, self.max_iter))
        if self._tol and self._count <= max(self._least, _QUIET_ITERATIONS):
            return done / (self._first_steps + max(self._usual, self._count) + 1)
        nearness = math.sqrt(self._tol / max(self._changes)) if self._tol else 0.0
        return max(done / most, _MOST_PREDICTED * nearness)

    def _outward(self, x: Array) -> np.ndarray:
        units = self._problem.units
        image = np.multiply(on_host(x), units.scale, dtype=self._dtype)
        image += units.origin
        return image

    def image(self) -> np.ndarray:
        """A copy of the current iterate, in the input's units."""
        x = self._iterate.x[self._problem.grid.field]
        image = self._outward(x)
        lower, upper = self._problem.tuning.bounds
        if self._placement is not None:
            self._placement.darken(
                image, self._problem.settings.zoom, self._problem.tuning.dark_level
            )
        return image if lower is None and upper is None else np.clip(image, lower, upper, out=image)

    def predicted(self) -> np.ndarray:
        """The current iterate as the microscope would record it, without noise."""
        problem = self._problem
        with devices.working(problem.settings.threads):
            return self._outward(problem.predicted(self._iterate.x))

    def _may_amplify_noise(self) -> bool:
        """Only weak smoothing can. Under the usual one, fine detail is that of sharpened points."""
        problem = self._problem
        if self.solver == "richardson-lucy":
            return problem.settings.max_iter is not None
        usual = usual_tau(problem.tuning, len(problem.grid.shape))
        return (
            problem.tuning.tau * problem.tuning.brightness ** (problem.regularizer.degree - 1)
            < _WEAK * usual
        )

    def result(self) -> Result:
        problem, objective = self._problem, self._iterate.objective
        if objective is None:
            with devices.working(problem.settings.threads):
                objective = problem.objective(self.x)
        objective *= problem.unit
        if not math.isfinite(objective):
            raise ValueError(
                "The solver overflowed, so there is no result. Check that tau and the noise "
                "settings are in the image's units, or leave them on auto."
            )
        tuning = problem.tuning
        image, notices = self.image(), (*problem.notices, *_notices(problem.settings))
        if self._may_amplify_noise() and is_mostly_noise(problem, image):
            notices += (AMPLIFIED_NOISE,)
        # A solver with no tolerance has converged when it has run its own course, as has a quick
        # run.
        settings = problem.settings
        quick = settings.effort == "quick" and settings.max_iter is None
        finished = (quick or SOLVERS[self.solver].tol == 0) and settings.tol is None
        return Result(
            image,
            tuning.tau,
            objective,
            self._count,
            self.converged or (finished and self._count == self.max_iter),
            tuning.noise,
            self.solver,
            _merged(tuning.notices, notices),
        )


def _copied(step: Iterate) -> Iterate:
    return replace(step, x=1 * step.x, memory=step.memory and step.memory.copy())


def _notices(settings: Settings) -> list[Notice]:
    return [_QUICK] * (settings.effort == "quick") + _device_notices(settings)


def _device_notices(settings: Settings) -> list[Notice]:
    if (wanted := devices.resolved(settings.device)) == devices.CPU:
        return []
    if device_of(settings) == wanted:
        return [done("device", f"It was solved on {devices.described(wanted)}.")]
    text = f"The {chosen_solver(settings)} solver cannot run on {wanted}, so the CPU was used."
    return [assumed("device", f"{text} The admm solver can.")]


def _merged(of_tuning: tuple[str, ...], of_frame: tuple[Notice, ...]) -> tuple[str, ...]:
    """What the frame itself shows takes the place of what tuning saw in its samples."""
    kinds = {notice.kind for notice in of_frame}
    return (*(one for one in of_tuning if as_notice(one).kind not in kinds), *of_frame)


def solve(
    image: np.ndarray,
    psf: AnyPsf,
    settings: Settings,
    tuning: Tuning,
    mask: np.ndarray | None = None,
) -> Result:
    run = Run(image, psf, settings, tuning, mask)
    for _ in run:
        pass
    return run.result()


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    image = np.arange(144.0).reshape(12, 12)
    for solver in ("admm", "richardson-lucy", "mfista", "irls"):
        solve(
            image,
            np.ones((3, 3)),
            Settings(solver=solver, max_iter=1, device="cpu"),
            Tuning(1.0, Noise(1.0)),
        )
