"""One restoration of one frame: sets the problem up, steps its solver, and decides when to stop."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import ndimage

from .._core.problem import Iterate
from .._core.solvers.richardson_lucy import LightEstimate
from .._core.threads import thread_limit
from .._spec.methods import CONVEX, SOLVERS, chosen_solver
from .._spec.result import (
    Checkpoint,
    Noise,
    Notice,
    Progress,
    Result,
    Tuning,
    as_notice,
    checkpoint_for,
    result_dtype,
)
from .._spec.settings import Settings
from .objective import BoxProblem, make_problem
from .pixels import check_frame
from .psf import AnyPsf, as_split
from .start import begun

# A single quiet iteration can be a turning point, so this many in a row must be quiet.
_QUIET_ITERATIONS = 3
# In a weighted image the margin and the darkest regions keep stirring long after the error against
# the truth has stopped falling, so the default tolerance is wider: by the first factor for ADMM,
# and by the second for the other solvers in a stack. Chosen so that the ISNR is within 0.1 dB.
_ADMM_SLACK, _STACK_SLACK = 6.5, 3.5
# A warm start takes small steps however far it has to go, a very dim plane's steps are small beside
# its noise, and a thick body sheds its haze slowly. They get only this share of ADMM's slack.
_CAUTIOUS_SHARE = 0.5
# Progress that is only predicted stops short of the end.
_MOST_PREDICTED = 0.95


def _slack(solver: str, psf: AnyPsf, tuning: Tuning, ndim: int, *, warm: bool) -> float:
    if not tuning.adaptive:
        return 1.0
    if solver == "admm":
        hazy = as_split(psf).haze is not None
        cautious = warm or hazy or (ndim == 2 and tuning.pedestal > 0)
        return _CAUTIOUS_SHARE * _ADMM_SLACK if cautious else _ADMM_SLACK
    return _STACK_SLACK if ndim == 3 else 1.0


class Run:
    """Iterate over a run to advance it; stop iterating to cancel.

    `warm` is an earlier run of the same pixels and PSF, at any tau or regularizer. Its state is
    taken over, so it must not be used again. `start` is a first guess with the result's shape.
    Setting up can take as long as thirty iterations; it raises Cancelled once `cancelled()`.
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
    ) -> None:
        image, mask = np.asarray(image), None if mask is None else np.asarray(mask)
        psf = check_frame(image.shape, image.dtype, psf, settings)
        self.solver = chosen_solver(settings)
        solver = SOLVERS[self.solver]
        self.max_iter = settings.max_iter or tuning.max_iter or solver.max_iter
        warm = warm if warm is not None and warm.can_warm(settings, tuning) else None
        tol = solver.tol * _slack(self.solver, psf, tuning, image.ndim, warm=warm is not None)
        self._tol = tol if settings.tol is None else settings.tol
        self._dtype = result_dtype(image.dtype)
        self._count, self._fraction = 0, 0.0
        self._changes = deque([math.inf], _QUIET_ITERATIONS)
        with thread_limit(settings.threads):
            if warm is not None:
                self._problem: BoxProblem = warm._problem.changed(settings, tuning)
                self._spots: SpotShapes | None = warm._spots
                x = warm._iterate.x.copy()
                memory = warm._iterate.memory if warm.solver == self.solver else None
            else:
                problem, memory = make_problem(image, psf, settings, tuning, mask), None
                self._spots = SpotShapes.of(problem, checkpoint_for(cancelled))
                self._problem, x = begun(problem, checkpoint_for(cancelled))
                if start is not None:
                    x[self._problem.grid.field] = self._problem.units.array_inward(start)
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
            and all(getattr(old.settings, name) == getattr(settings, name) for name in same)
        )

    @property
    def converged(self) -> bool:
        return max(self._changes) < self._tol

    def __iter__(self) -> Iterator[Progress]:
        while self._count < self.max_iter and not self.converged:
            del self._iterate  # A solver that has copied its start can then free it.
            with thread_limit(self._problem.settings.threads):
                self._iterate = next(self._steps)
            self._count += 1
            self._changes.append(self._iterate.change)
            self._fraction = max(self._fraction, self._estimated_fraction())
            yield Progress(self._count, self._fraction, self._iterate.change)
        self._steps = iter(())  # The result needs the memory of the solver's work arrays.

    def _estimated_fraction(self) -> float:
        """Changes fall roughly as the inverse square of the count, which predicts the last one."""
        if self.converged:
            return 1.0
        nearness = math.sqrt(self._tol / max(self._changes)) if self._tol else 0.0
        return max(self._count / self.max_iter, _MOST_PREDICTED * nearness)

    def _outward(self, x: np.ndarray) -> np.ndarray:
        units = self._problem.units
        image = np.multiply(x, units.scale, dtype=self._dtype)
        image += units.origin
        return image

    def image(self) -> np.ndarray:
        """A copy of the current iterate, in the input's units."""
        x = self._iterate.x[self._problem.grid.field]
        image = self._outward(x if self._spots is None else self._spots.blended(x, self._problem))
        lower, upper = self._problem.tuning.bounds
        return image if lower is None and upper is None else np.clip(image, lower, upper, out=image)

    def predicted(self) -> np.ndarray:
        """The current iterate as the microscope would record it, without noise."""
        problem = self._problem
        with thread_limit(problem.settings.threads):
            return self._outward(problem.predicted(self._iterate.x))

    def result(self) -> Result:
        problem, objective = self._problem, self._iterate.objective
        if objective is None:
            with thread_limit(problem.settings.threads):
                objective = problem.objective(np.clip(self._iterate.x, *problem.bounds))
        objective *= problem.unit
        if not math.isfinite(objective):
            raise ValueError(
                "The solver overflowed, so there is no result. Check that tau and the noise "
                "settings are in the image's units, or leave them on auto."
            )
        tuning = problem.tuning
        # A solver with no tolerance has converged when it has run its own course.
        finished = SOLVERS[self.solver].tol == 0 and problem.settings.tol is None
        return Result(
            self.image(),
            tuning.tau,
            objective,
            self._count,
            self.converged or (finished and self._count == self.max_iter),
            tuning.noise,
            self.solver,
            _merged(tuning.notices, problem.notices),
        )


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
        solve(image, np.ones((3, 3)), Settings(solver=solver, max_iter=1), Tuning(1.0, Noise(1.0)))


# Isolated spots take most of their shape from Richardson-Lucy.
#
# Noise hardly limits a bright spot, but the Hessian's norm still turns it into a cone with a ring
# round it. Richardson-Lucy's steps multiply, and so keep it a bell. They also amplify the noise of
# the background, so their result is blended in at the spots alone.

# All are tuned on simulated spots. The two results err in different ways, so a mix beats either.
_MOST_SHARE = 0.85
# Momentum in the first steps digs moats round the spots, which later steps do not fill.
_PLAIN_STEPS = 20
# The spots are outlined after so many steps, against the darkest level in a square of this side.
_OUTLINE_STEPS, _SURROUNDINGS = 14, 13
# Half of the share is reached at this many noises, plus this part of the surroundings' light.
_HALF_NOISES, _HALF_CONTRAST = 2, 0.5


@dataclass(frozen=True, eq=False)
class SpotShapes:
    """Both arrays cover the field of view. They depend on neither tau nor the solver."""

    estimate: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, problem: BoxProblem, checkpoint: Checkpoint) -> SpotShapes | None:
        """None unless the tuning found spots."""
        steps, field = problem.tuning.spot_steps, problem.grid.field
        if not steps:
            return None
        estimate = LightEstimate(problem)
        for done, momentum in enumerate(_momenta(steps), 1):
            checkpoint()
            estimate.step(momentum)
            if done == min(_OUTLINE_STEPS, steps):
                shares = _outline(problem, estimate.light[field])
        return cls(estimate.light[field] + np.float32(problem.data.dark), shares)

    def blended(self, x: np.ndarray, problem: BoxProblem) -> np.ndarray:
        """The share falls as tau rises far beyond the usual, so that tau still smooths."""
        share = _MOST_SHARE / (1 + (problem.tuning.tau / problem.tuning.spot_tau) ** 2)
        return x + np.float32(share) * self.shares * (self.estimate - x)


def _momenta(steps: int) -> Iterator[float]:
    """Those of as few steps as go as far as so many plain ones."""
    gone, speed = 0.0, 0.0
    for done in count(-_PLAIN_STEPS):
        if gone >= steps:
            return
        momentum = max(done - 1, 0) / (max(done, 0) + 2)
        yield momentum
        gone, speed = gone + 1 + speed, momentum * (1 + speed)


def _outline(problem: BoxProblem, light: np.ndarray) -> np.ndarray:
    """Near 1 where the light stands clear of its surroundings, and near 0 elsewhere."""
    camera = problem.tuning.noise.camera
    assert camera is not None
    photons = ndimage.gaussian_filter(light, 1) / np.float32(problem.data.photon)
    floor = ndimage.uniform_filter(ndimage.minimum_filter(photons, _SURROUNDINGS), _SURROUNDINGS)
    variance = np.maximum(floor, 0) + np.float32(camera.read_noise**2)
    clear = (
        (photons - floor) / (_HALF_NOISES * np.sqrt(variance + 1) + _HALF_CONTRAST * variance)
    ) ** 2
    return clear / (1 + clear)
