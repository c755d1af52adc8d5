"""The automatic strength along time: the one that best predicts the held-out voxels of a clip."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._core.devices import working
from .._solve.steadiness import Clip
from .._solve.together import Joint, Member
from .._spec.result import Checkpoint
from .strength import Trial

# Strengths are tried in this ratio, up to so many steps from 1. Beyond, little changes.
_STEP, _LOWEST, _HIGHEST = 8.0, -2, 2
# So many iterations rank the strengths as a finished run does: after a pilot, or with none.
_ITERATIONS = {True: 5, False: 25}
# This stands for no strength. Its run converges as slowly as the others, so they compare fairly.
_NONE = 1e-7
# The frames are tied only if that predicts better than none by so many standard errors.
_PROOF = 2.0
# A misfit is that of the blurred image, and misses some of what tying the frames takes from fine
# detail. So the choice is the weakest strength that brings this share of the greatest gain.
_ENOUGH = 0.9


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

    def judged(factor: float) -> tuple[np.ndarray, np.ndarray]:
        """Each held-out run's misfit, and its light."""
        problems, *_, steps = joint.steps(factor)
        for _ in range(_ITERATIONS[tuning.adaptive]):
            last = next(steps)
            checkpoint()
        triples = list(zip(trials, last, problems, strict=True))
        return (
            np.concatenate([trial.judge(step.x, problem)[0] for trial, step, problem in triples]),
            np.concatenate([trial.light(step.x, problem) for trial, step, problem in triples]),
        )

    with working(settings.threads):
        shown = [one._replace(mask=trial.shown) for one, trial in zip(members, trials, strict=True)]
        joint = Joint(shown, [clip], checkpoint)
        alone, light = judged(_NONE)
        # An empty background always gains, which must not pay for smearing the structure.
        low, high = np.quantile(light, (0.1, 0.99))
        weights = (np.clip(light, low, high) - low + 0.1 * (high - low) + 1e-12) ** 2
        gains: dict[int, np.ndarray] = {}
        wanted = [-1, 0]
        while wanted:
            gains |= {step: weights * (alone - judged(_STEP**step)[0]) for step in wanted}
            means = {step: float(gains[step].mean()) for step in sorted(gains)}
            lowest, highest, enough = min(means), max(means), _ENOUGH * max(means.values())
            wanted = [lowest - 1] * (lowest > _LOWEST and means[lowest] >= enough)
            if highest < _HIGHEST and means[highest - 1] < _ENOUGH * means[highest] > 0:
                wanted.append(highest + 1)
    best = max(gains.values(), key=np.mean)
    if best.mean() <= _PROOF * best.std() / math.sqrt(alone.size):
        return 0.0
    step = next(step for step, mean in means.items() if mean >= enough)
    spare = (means[step] - enough) / (means[step] - means[step - 1]) if step > lowest else 0
    return float(f"{_STEP ** (step - spare):.2g}")
