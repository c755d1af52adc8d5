"""The automatic strength along time: the one that best predicts the held-out voxels of a clip."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from .._core.devices import working
from .._solve.steadiness import Clip
from .._solve.together import Joint, Member
from .._spec.result import Checkpoint
from . import holdout
from .strength import Trial

# Strengths are tried in this ratio, up to so many steps from 1. Beyond, little changes.
_STEP, _LOWEST, _HIGHEST = 8.0, -2, 2
# After the pilot, so many iterations rank the strengths as a finished run does. With no pilot, more.
_ITERATIONS = {True: 5, False: 25}
# The frames are tied only if that predicts better than none by so many standard errors.
_PROOF = 2.0
# A misfit is that of the blurred image, and misses much of what tying the frames takes from fine
# detail. So the choice stays this many steps below the best.
_CAUTION = 0.3


def choose_strength(members: Sequence[Member], clip: Clip, checkpoint: Checkpoint) -> float:
    """For the crops of some frames, as a multiple of the clip's own. It is 0 if none helps."""
    settings, tuning = members[0].settings, members[0].tuning
    rng = np.random.default_rng(settings.seed)
    trials = [
        Trial((one.image, one.mask), one.psf, one.settings, one.tuning, rng, checkpoint, False)
        for one in members
    ]
    if not all(trial.runs for trial in trials):
        return 0.0

    def misfits(factor: float) -> np.ndarray:
        problems, *_, steps = joint.steps(factor)
        for last in islice(steps, _ITERATIONS[tuning.adaptive]):  # noqa: B007
            checkpoint()
        judged = zip(trials, last, problems, strict=True)
        return np.concatenate([trial.judge(step.x, problem)[0] for trial, step, problem in judged])

    with working(settings.threads):
        shown = [one._replace(mask=trial.shown) for one, trial in zip(members, trials, strict=True)]
        joint = Joint(shown, [clip], checkpoint)
        alone, tried, wanted = misfits(0.0), {}, [-1, 0]
        while wanted:
            tried |= {step: misfits(_STEP**step) for step in wanted}
            steps = sorted(tried)
            means = holdout.tamed([tried[step] for step in steps]).mean(axis=1)
            best = steps[means.argmin()]
            around = range(max(best - 1, _LOWEST), min(best + 1, _HIGHEST) + 1)
            wanted = [step for step in around if step not in tried]
    if holdout.lead(tried[best], alone) < _PROOF:
        return 0.0
    found = float(best)
    if steps[0] < best < steps[-1]:
        below, least, above = means[(at := steps.index(best)) - 1 : at + 2]
        found += (below - above) / (2 * (below + above - 2 * least) + 1e-12)
    return float(f"{_STEP ** (found - _CAUTION):.2g}")
