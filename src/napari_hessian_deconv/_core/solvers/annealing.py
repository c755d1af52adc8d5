"""Half-quadratic annealing: Geman and Yang, "Nonlinear image recovery with half-quadratic
regularization" (1995), section IV, in 2-D and 3-D.

It minimises `||S A x - y||^2 / 2 + tau * sum_m w_m sum phi(D_m x / delta_m)` by drawing, in turn,
the image given the auxiliary arrays and those given the image, at a falling temperature. At zero
temperature both draws become minimisations, and the objective never rises.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .. import arrays as fourier
from ..problem import Iterate, Problem, relative_change
from .auxiliaries import EDGE, POSITIVITY

_HOTTEST, _COLDEST = 1.0, 0.05
# The paper's scales are in grey levels, of which the brightest structure is given this many.
_GREY_LEVELS = 1000
_FIRST_SCALE, _SECOND_SCALE = 16.0, 24.0
# The paper leaves the strength of positivity open. More would slow every other change down.
_POSITIVITY_WEIGHT, _POSITIVITY_SCALE = 2.0, 16.0


def difference_terms(order: str, ndim: int) -> list[tuple[float, float]]:
    """The weight and scale of each first, then each second, difference.

    Section V balances the two orders by how much of each a voxel takes part in, which in 2-D
    gives the paper's 0.77 and 0.23.
    """
    mixed = math.comb(ndim, 2)
    first_pull, second_pull = 4 * ndim / _FIRST_SCALE, (12 * ndim + 16 * mixed) / _SECOND_SCALE
    first = {"first": 1.0, "second": 0.0}.get(order, second_pull / (first_pull + second_pull))
    return [(first, _FIRST_SCALE)] * ndim + [(1 - first, _SECOND_SCALE)] * (ndim + mixed)


def sample_image(
    precision: np.ndarray, pull: np.ndarray, temperature: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw from the Gaussian with mean `Lambda^-1 pull` and covariance `temperature Lambda^-1`.

    `precision` is the spectrum of the circulant matrix Lambda (section IV-C).
    """
    spectrum = fourier.forward(pull)
    if temperature:
        white = fourier.forward(rng.standard_normal(pull.shape, np.float32))
        spectrum += np.sqrt(np.float32(temperature) * precision) * white
    return fourier.inverse(spectrum / precision, pull.shape)


def _temperatures(problem: Problem) -> list[float]:
    """From the paper's first temperature to its last, then a few steps at zero.

    The paper leaves the curve between them open. It falls as 1 / step here: where the PSF passes
    nothing, a long hot phase lets pixels wander so far that the bounded penalty never recalls
    them. The steps at zero remove the sampling noise.
    """
    steps = problem.options.max_iter
    warm = 0 if problem.options.deterministic else steps - 1 - steps // 10
    fall = (1 / np.arange(1, warm + 1) - 1 / max(warm, 2)) / (1 - 1 / max(warm, 2))
    return (_COLDEST + (_HOTTEST - _COLDEST) * fall).tolist() + [0.0] * (steps - warm)


def annealing(problem: Problem, x: np.ndarray, memory: None = None) -> Iterator[Iterate]:
    stencil, blur, data = problem.stencil, problem.blur, problem.data
    rng = np.random.default_rng(problem.options.seed)
    tau = max(problem.tau, 1e-12)
    grey = problem.options.peak / _GREY_LEVELS
    terms = [(w, scale * grey) for w, scale in difference_terms(problem.options.order, x.ndim)]
    on_grid = stencil.by_block(problem.weight)[:, 0]
    lower, soft = problem.bounds[0], _POSITIVITY_SCALE * grey
    positive = tau * _POSITIVITY_WEIGHT / soft**2 if math.isfinite(lower) else 0.0
    stiffness = [tau * weight / scale**2 for weight, scale in terms]
    precision = blur.power() + stencil.symbol(stiffness) + np.float32(positive + 1e-9)

    # The chain starts with no edges. Unobserved samples are one more auxiliary array.
    pull = blur.adjoint(np.where(data.observed, data.y, x)) + positive * np.maximum(x, lower)
    for temperature in _temperatures(problem):
        previous, x = x, sample_image(precision, pull, tau * temperature, rng)
        slopes, blurred, roughness = stencil.apply(x), blur(x), 0.0
        for k, (weight, scale) in enumerate(terms):
            u = slopes[:, k] / scale
            if weight:
                roughness += weight * float((EDGE.phi(u) * on_grid).sum())
                u = EDGE.sample(u, weight / temperature, rng) if temperature else EDGE.best(u)
            slopes[:, k] = stiffness[k] * scale * u * on_grid
        fit = data.value(blurred)
        if temperature and not problem.data_term.is_complete:
            blurred += math.sqrt(tau * temperature) * rng.standard_normal(x.shape, np.float32)
        pull = stencil.adjoint(slopes) + blur.adjoint(data.completed(blurred))
        if positive:
            u = (x - lower) / soft
            roughness += _POSITIVITY_WEIGHT * float(POSITIVITY.phi(u).sum())
            sharpness = _POSITIVITY_WEIGHT / temperature if temperature else 0.0
            b = POSITIVITY.sample(u, sharpness, rng) if sharpness else POSITIVITY.best(u)
            pull += positive * (lower + soft * b)
        yield Iterate(x, relative_change(problem, x, previous), fit + tau * roughness)
