"""Monotone FISTA with a dual projected-gradient denoiser.

Lefkimmiatis and Unser, "A projected gradient algorithm for image restoration under Hessian
matrix-norm regularization" (2012), algorithms 1 and 2; Lefkimmiatis, Ward and Unser (2013).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, repeat
from typing import Any

import numpy as np

from ..arrays import forward, inverse
from ..cpu import pointwise
from ..functions import Likelihood
from ..problem import Iterate, Problem, dot, relative_change
from ..threads import share_flat
from .denoiser import Denoiser, next_t

_CONTINUATION_STEPS = 100
# Its first tau, in curvatures of the data term. The start is already filled in, and a larger one
# would flatten it beyond recovery.
_FIRST_TAU = 0.03


def _taus(problem: Problem) -> Iterator[float]:
    """Each iteration's tau. A small one barely moves missing pixels, so it may start large."""
    first = _FIRST_TAU * problem.data.curvature
    if not problem.options.continuation or not 0 < problem.tau < first:
        return repeat(problem.tau)
    steps = min(_CONTINUATION_STEPS, problem.options.max_iter // 2)
    return chain(np.geomspace(first, problem.tau, steps).tolist(), repeat(problem.tau))


def _between(old: np.ndarray, new: np.ndarray, reach: float) -> np.ndarray:
    out = np.empty_like(old)
    share_flat(pointwise.extrapolate, old, new, reach, out)
    return out


def mfista(problem: Problem, x: np.ndarray, memory: None = None) -> Iterator[Iterate]:
    data, fit, denoise = problem.data, make_fit(problem), Denoiser(problem)
    x = np.clip(x, *problem.bounds)
    (misfit, blurred), roughness = fit.evaluate(x), problem.roughness(problem.stencil.haloed(x))
    best, lowest = x, misfit + problem.tau * roughness
    ahead, ahead_blurred, t = x, blurred, 1.0
    lipschitz = problem.blur.squared_norm * data.curvature
    if not data.poisson:
        lipschitz = min(lipschitz, _subsampled_norm(problem))

    continued = False
    for tau in _taus(problem):
        # new = the prox of tau R / lipschitz at ahead - gradient(ahead) / lipschitz
        descent = fit.gradient(ahead_blurred)
        descent *= -1 / lipschitz
        while True:
            new, new_roughness = denoise(ahead + descent, tau / lipschitz)
            new_misfit, new_blurred = fit.evaluate(new)
            # The Poisson term has no Lipschitz constant, so its step is found by trial.
            if not data.poisson or not _overshoots(
                problem, new - ahead, ahead_blurred, new_blurred, lipschitz
            ):
                break
            lipschitz *= 2
            descent /= 2

        # The monotone check: a step that would raise the objective only steers the next one.
        accepted = new_misfit + tau * new_roughness <= misfit + tau * roughness
        change = relative_change(problem, new, x) if tau == problem.tau else math.inf
        # ahead = x' + t / t' (new - x') + (t - 1) / t' (x' - x), where x' is new or else x
        reach = 1 + (t - 1) / next_t(t) if accepted else t / next_t(t)
        t = next_t(t)
        ahead, ahead_blurred = _between(x, new, reach), _between(blurred, new_blurred, reach)
        if accepted:
            x, blurred, misfit, roughness = new, new_blurred, new_misfit, new_roughness
        # Under a larger tau the check guards another objective, so the best image is kept.
        continued = continued or tau != problem.tau
        if not continued or misfit + problem.tau * roughness <= lowest:
            best, lowest = x, misfit + problem.tau * roughness
        yield Iterate(best, change, lowest)


def _overshoots(
    problem: Problem, step: np.ndarray, before: np.ndarray, after: np.ndarray, lipschitz: float
) -> bool:
    """Whether the data term bends more than `lipschitz` along a step, given Ax at both its ends."""
    bend = dot(problem.data.gradient(after) - problem.data.gradient(before), after - before)
    return bend > lipschitz * (dot(step, step) + 1e-12 * step.size)


def _subsampled_norm(problem: Problem) -> float:
    """A bound on ||SA||^2 by Schur's test. Zooming makes it far smaller than ||A||^2."""
    blur, zoomed = problem.blur, problem.grid.samples[-1].step not in (None, 1)
    if not zoomed or not blur.is_circulant or blur.on_light() is not blur:
        return math.inf
    return float(problem.blur.adjoint(problem.data.observed.astype(np.float32)).max())


# The data term as a function of x. `evaluate(x)` gives its value and an array that is affine in x,
# from which `gradient` follows. So extrapolating that array saves transforming again.


class PixelFit:
    """Any data term. The array is Ax."""

    def __init__(self, data: Likelihood, blur: Any) -> None:
        self._data, self._blur = data, blur

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        blurred = self._blur(x)
        return self._data.value(blurred), blurred

    def gradient(self, blurred: np.ndarray) -> np.ndarray:
        return self._blur.adjoint(self._data.gradient(blurred))


class SpectralFit:
    """A Gaussian term that observes every voxel, at half the FFTs. The array is F(Ax - y)."""

    def __init__(self, data: Likelihood, blur: Any) -> None:
        self.spectrum = forward(data.y)
        self._transfer, self._shape, self._size = blur.transfer, data.y.shape, data.y.size

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = forward(x)
        total = sum(
            share_flat(pointwise.residual_spectrum, residual, self._transfer, self.spectrum)
        )
        # Parseval's theorem: all columns of a real FFT count twice, except the real ones.
        single = residual[..., [0, -1] if self._shape[-1] % 2 == 0 else [0]]
        total -= float(np.sum(np.abs(single) ** 2, dtype=np.float64)) / 2
        return total / self._size, residual.view(np.float32)

    def gradient(self, residual: np.ndarray) -> np.ndarray:
        spectrum = residual.view(np.complex64).copy()
        share_flat(pointwise.times_conjugate, spectrum, self._transfer)
        return inverse(spectrum, self._shape)


def make_fit(problem: Problem) -> PixelFit | SpectralFit:
    return (SpectralFit if problem.data_term.is_quadratic else PixelFit)(problem.data, problem.blur)
