"""The one judge of what is automatic: how well a model predicts voxels that it has not seen.

Voxels are held out in runs along x, or noise that a scanner smears along a line would be predicted
too. Each run gets a misfit. Two models are compared run by run, which gives a standard error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import interpolate, ndimage

RUN = 4
# Misfits count as in Student's t with these degrees of freedom, so that no few voxels decide.
_TAILS = 4
# In photons. It keeps the misfit finite where a model predicts no light at all.
_LEAST_PHOTONS = 0.1


def draw_runs(observed: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of about this share of the wholly observed runs. Its voxels come in `RUN`s."""
    length = observed.shape[-1] // RUN * RUN
    whole = observed[..., :length].reshape(*observed.shape[:-1], -1, RUN).all(axis=-1)
    held = np.zeros(observed.shape, bool)
    held[..., :length] = (whole & (rng.random(whole.shape) < share)).repeat(RUN, axis=-1)
    return held


def with_guard(held: np.ndarray) -> np.ndarray:
    """With their neighbours in the plane, which share their noise if that is correlated."""
    return ndimage.maximum_filter(held, 3, axes=(-2, -1))


def deviance(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Poisson's, of each voxel, from photons. It is about 1 for noise alone."""
    seen, expected = (np.maximum(one, 0, dtype=float) + _LEAST_PHOTONS for one in (seen, expected))
    return np.maximum(2 * (seen * np.log(seen / expected) - seen + expected), 0)


def tamed(misfits: Sequence[np.ndarray]) -> np.ndarray:
    """The misfits of some models on the same runs, with the large ones counting for less."""
    scale = _TAILS * np.median(misfits) + 1e-12
    return scale * np.log1p(np.divide(misfits, scale))


def lead(misfits: np.ndarray, others: np.ndarray) -> float:
    """By how many standard errors `misfits` lie below `others`."""
    own, other = tamed([misfits, others])
    return float((other - own).mean() / ((other - own).std() + 1e-12) * math.sqrt(own.size))


def smoothest(places: Sequence[float], misfits: Sequence[np.ndarray], slack: float) -> float:
    """The greatest place along a family of models that cannot be told from the best one.

    The misfits are interpolated between the `places`. A model can be told from the best if it
    trails by more than a standard error, together with the `slack` for a model that is inexact.
    """
    runs = tamed(misfits)
    between = np.linspace(places[0], places[-1], 50 * len(places))
    shares = interpolate.CubicSpline(places, np.eye(len(places)))(between)
    best = int((shares @ runs.mean(axis=1)).argmin())
    shares = shares[best:] - shares[best]
    variance = np.einsum("ij,jk,ik->i", shares, np.cov(runs), shares) / runs.shape[1]
    worse = shares @ runs.mean(axis=1) > np.sqrt(np.maximum(variance, 0) + slack**2)
    return float(between[best + worse.argmax() - 1] if worse.any() else between[-1])
