"""The automatic tau, and Richardson-Lucy's stop: the smoothest that held-out voxels allow."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from .._core.arrays import Array, like, on_host
from .._core.problem import Iterate
from .._core.regularizers import make_regularizer
from .._solve.objective import BoxProblem, make_problem
from .._solve.pixels import observed_pixels
from .._solve.psf import AnyPsf, as_split
from .._solve.start import begun, resolved_sigma, usual_tau
from .._spec.methods import SOLVERS, chosen_solver
from .._spec.result import Checkpoint, Tuning
from .._spec.settings import Settings
from . import holdout
from .crops import Crop

# The constants were chosen on the tuning cases of benchmarks/planes.py and benchmarks/acquisitions.
# The share of the voxels that is held out; less, if each run needs a guard round it.
_HELD_OUT, _GUARDED = 0.16, 0.05
# Fewer runs than this give no standard error, and the usual tau stands.
_FEWEST_RUNS = 12
# The misfit is flat enough about its minimum for a curve through steps of this ratio.
_STEP = 2.5
# The weighted prior's best tau lies within so many steps of the usual one. Any other's may not.
_WEIGHTED_STEPS, _STEPS, _CORRELATED_STEPS = (-2, 3), (-5, 8), 0
# If every misfit is so many times that of noise, the search goes twice as far down.
_UNEXPLAINED = 2.5
# The usual tau counts for this share beside what the weighted prior's search finds.
_USUAL_SHARE = 0.25
# No real PSF is exact. Its error is taken to be this share of what the light varies within a run.
_PSF_ERROR = 0.08
# Where the misfit is more than the noise, this share of the excess counts as the model's error.
_EXCESS_SHARE = 0.03
# The fewest iterations that rank the values of tau as a finished run does: after a pilot, or not.
_WEIGHTED_TRIAL_ITERATIONS, _TRIAL_ITERATIONS = 9, 22
# Richardson-Lucy is judged at counts in this ratio, until it is this far past its best.
_LUCY_STEP, _LUCY_PATIENCE, _MOST_LUCY_ITERATIONS = 1.3, 2, 300
# For each crop: a pilot, and about four values of tau.
_USUAL_CHECKPOINTS = 60
# Where the search starts for the quadratic and half-quadratic priors, in noise variances.
_QUADRATIC_TAU = 2
# A PSF is narrow, as with no blur at all, if the squares of its values add up to this.
_NARROW = 0.5


class Trial:
    """One crop, restored without the runs that are held out of it."""

    def __init__(
        self,
        crop: Crop,
        psf: AnyPsf,
        settings: Settings,
        tuning: Tuning,
        rng: np.random.Generator,
        checkpoint: Checkpoint,
        alone: bool = True,
    ) -> None:
        noise, correlated = tuning.noise, tuning.noise.colour > 1
        observed = observed_pixels(*crop, noise.saturation)
        self._held = holdout.draw_runs(observed, _GUARDED if correlated else _HELD_OUT, rng)
        shown = observed_pixels(*crop, None)
        shown &= ~(holdout.with_guard(self._held) if correlated else self._held)
        self.shown = shown
        if alone:  # Or else `judge` is told the problem.
            problem = make_problem(crop[0], psf, settings, tuning, shown)
            self._problem, self._start = begun(problem, checkpoint)
        self._pixels, self._shown = crop[0], holdout.draw_runs(observed & shown, _HELD_OUT, rng)
        self._narrowness = min(float(np.sum(as_split(psf).near ** 2)) / _NARROW, 1.0)
        self._checkpoint, self.runs = checkpoint, np.count_nonzero(self._held) // holdout.RUN

    def iterates(self, tau: float) -> Iterator[Iterate]:
        """Every tau starts from the pilot: a smoother start would lag, and bias the search."""
        old, start = self._problem, self._start
        problem = old.changed(old.settings, replace(old.tuning, tau=tau))
        steps = SOLVERS[chosen_solver(old.settings)].steps
        for step in steps(problem, 1 * start.x, start.memory and start.memory.copy()):
            self._checkpoint()
            yield step

    def judge(self, x: Array, problem: BoxProblem | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each run's misfit, and the misfit that an inexact PSF would add to it."""
        problem = problem or self._problem
        predicted = problem.blur(x)[problem.grid.samples]
        misfits, slack = self._misfits(problem, predicted, self._held)
        # Under a narrow PSF a voxel has a say in its own value, unless it is held out. That share
        # shows in how much better the seen ones are fitted, and keeps as much of their noise.
        if (
            not (shown := self._misfits(problem, predicted, self._shown)[0]).size
            or not misfits.size
        ):
            return misfits, slack
        seen, held = (float(holdout.tamed([one]).mean()) for one in (shown, misfits))
        own = self._narrowness * max(1 - math.sqrt(seen / (held + 1e-12)), 0)
        return (1 - own) ** 2 * misfits + 2 * own * min(float(misfits.mean()), 1), slack

    def light(self, x: Array, problem: BoxProblem) -> np.ndarray:
        """What is predicted of each held-out run, in the problem's units."""
        predicted = on_host(problem.blur(x)[problem.grid.samples])
        return predicted[self._held].reshape(-1, holdout.RUN).mean(axis=1)

    def _misfits(
        self, problem: BoxProblem, predicted: Array, runs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        seen = self._pixels[runs].reshape(-1, holdout.RUN).astype(float)
        expected = on_host(predicted[like(runs, predicted)]).reshape(seen.shape)
        expected = problem.units.origin + problem.units.scale * expected.astype(float)
        if camera := problem.tuning.noise.camera:
            seen, expected = ((one - camera.zero) / camera.gain for one in (seen, expected))
            misfits = holdout.deviance(seen, expected)
            variance = np.maximum(expected.mean(axis=1), 0) + 1
        else:
            variance = resolved_sigma(problem.tuning) ** 2
            misfits = (seen - expected) ** 2 / variance
        return misfits.mean(axis=1), _PSF_ERROR**2 * expected.var(axis=1) / variance


def _trials(
    crops: Sequence[Crop],
    psfs: Sequence[AnyPsf],
    settings: Settings,
    tuning: Tuning,
    checkpoint: Checkpoint,
) -> list[Trial]:
    rng = np.random.default_rng(settings.seed)
    return [
        Trial(*pair, settings, tuning, rng, checkpoint) for pair in zip(crops, psfs, strict=True)
    ]


def _pooled(trials: Sequence[Trial], steps: Sequence[Iterate]) -> tuple[np.ndarray, float]:
    misfits, slacks = zip(
        *(trial.judge(step.x) for trial, step in zip(trials, steps, strict=True)), strict=True
    )
    return np.concatenate(misfits), float(np.concatenate(slacks).mean())


def rule_of_thumb(settings: Settings, tuning: Tuning, ndim: int) -> float:
    """Where the search starts."""
    variance = resolved_sigma(tuning) ** 2 if tuning.noise.camera is None else 1.0
    if settings.regularizer == "geman-yang":
        return _QUADRATIC_TAU * variance
    if make_regularizer(settings, ndim).degree == 2:
        return _QUADRATIC_TAU * variance / tuning.brightness**2
    return usual_tau(tuning, ndim)


def choose_tau(
    crops: Sequence[Crop],
    psfs: Sequence[AnyPsf],
    settings: Settings,
    tuning: Tuning,
    checkpoint: Checkpoint,
) -> float:
    """Searched in equal ratios from the tuning's own. `psfs` holds the PSF of each crop."""
    # Every convex solver has the same minimum, so the fastest stands in for the others.
    quick = replace(settings, solver="admm", differences="wrap")
    trials = _trials(crops, psfs, quick, tuning, checkpoint)
    if sum(trial.runs for trial in trials) < _FEWEST_RUNS:
        return tuning.tau
    weighted = tuning.adaptive and make_regularizer(settings, crops[0][0].ndim).degree == 1
    count = _WEIGHTED_TRIAL_ITERATIONS if tuning.adaptive else _TRIAL_ITERATIONS
    lowest, highest = _WEIGHTED_STEPS if weighted else _STEPS
    tried: dict[int, tuple[np.ndarray, float]] = {}
    if tuning.noise.colour > 1:  # Such noise is partly predicted, and so lures tau down.
        lowest = _CORRELATED_STEPS
    # Fine periodic structure comes through all at once, so a low tau is always tried.
    wanted = sorted({max(lowest, _WEIGHTED_STEPS[0]), 0, 1})
    while wanted:
        for step in wanted:
            runs = (trial.iterates(tuning.tau * _STEP**step) for trial in trials)
            tried[step] = _pooled(
                trials, [replace(next(islice(run, count - 1, None)), memory=None) for run in runs]
            )
        steps = sorted(tried)
        misfits = [tried[step][0] for step in steps]
        # An unweighted prior is the papers', and whoever wants that has an exact PSF in mind.
        excess = max(min(one.mean() for one in misfits) - 1, 0)
        slack = math.hypot(tried[0][1], _EXCESS_SHARE * excess) if tuning.adaptive else 0.0
        found = holdout.smoothest(steps, misfits, slack)
        wanted = []
        if found == steps[-1] < highest:
            wanted = [steps[-1] + 1]
        best = steps[(means := holdout.tamed(misfits).mean(axis=1)).argmin()]
        if means.min() > _UNEXPLAINED and lowest == _WEIGHTED_STEPS[0]:
            wanted += [lowest := 2 * lowest]
        wanted += [
            one
            for one in (best - 1, best + 1)
            if lowest <= one <= steps[-1] and one not in (*tried, *wanted)
        ]
    return tuning.tau * _STEP ** (found * (1 - _USUAL_SHARE * weighted))


def choose_stop(
    crops: Sequence[Crop],
    psfs: Sequence[AnyPsf],
    settings: Settings,
    tuning: Tuning,
    checkpoint: Checkpoint,
) -> int:
    """The earliest Richardson-Lucy iteration that cannot be told from the best."""
    trials = _trials(crops, psfs, settings, tuning, checkpoint)
    if sum(trial.runs for trial in trials) < _FEWEST_RUNS:
        return SOLVERS["richardson-lucy"].max_iter
    counts: list[int] = []
    misfits: list[np.ndarray] = []
    due = 1
    for count, steps in enumerate(zip(*(one.iterates(0.0) for one in trials), strict=True), 1):
        if count == due:
            counts.insert(0, count)
            misfits.insert(0, _pooled(trials, steps)[0])
            due, best = (
                math.ceil(_LUCY_STEP * count),
                counts[holdout.tamed(misfits).mean(axis=1).argmin()],
            )
            if count > _LUCY_PATIENCE * best + 1 or due > _MOST_LUCY_ITERATIONS:
                break
    return round(math.exp(-holdout.smoothest([-math.log(one) for one in counts], misfits, 0.0)))


def counting(
    checkpoint: Checkpoint, progress: Callable[[float], None], crops: Sequence[Crop]
) -> Checkpoint:
    """A checkpoint that also reports progress, which slows down if the search runs long."""
    usual, passed = _USUAL_CHECKPOINTS * len(crops), itertools.count(1)

    def counted() -> None:
        checkpoint()
        done = next(passed)
        progress(done / max(usual, done + usual / 5))

    return counted
