"""Non-circulant Richardson-Lucy (Bertero and Boccacci 2005), with Nesterov's momentum if wanted.

Dividing by A'S'1, the share of each voxel's light that is observed, lets light enter from outside
the field without ringing at its edge. The solver, the first guess, the PSF's fit and the test for
bleaching all take these steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

from ..arrays import Array, forward, inverse, namespace, on_cpu
from ..cpu import pointwise
from ..cpu.fourier import Workspace
from ..functions import Likelihood
from ..problem import Iterate, Problem, relative_change
from ..threads import share_flat

# Voxels of which less than this share is seen take damped steps, or noise would grow into spikes.
_LEAST_COVERAGE = 0.02
# Multiplying cannot leave zero, so the start holds at least this share of the noise, or else this.
_LEAST_START, _TINY = 0.1, 1e-5
# For the same reason a step's factor has limits, which are narrow if it may overshoot.
_FACTORS, _SHARPENED_FACTORS = (1e-3, 1e30), (0.1, 5.0)


def momenta() -> Iterator[float]:
    return (max(done - 1, 0) / (done + 2) for done in count())


class _Source:
    """One unknown of a sum, such as the specimen or a background."""

    def __init__(self, operator: Any, start: Array | float, observed: Array) -> None:
        xp = namespace(observed)
        self.operator, self.coverage = operator, operator.adjoint(xp.astype(observed, xp.float32))
        if on_cpu(observed):
            self.coverage = xp.ascontiguousarray(self.coverage)
        self.best_coverage = float(xp.max(self.coverage)) + 1e-12
        self.light = xp.full_like(self.coverage, start) if isinstance(start, float) else start
        self.ahead = xp.asarray(self.light, copy=True)

    def update(
        self, correction: Array, momentum: float, share: float, factors: Any, geometric: bool
    ) -> None:
        """light = ahead (1 + correction / coverage), and `ahead` runs on, but stays positive."""
        xp, least = namespace(correction), share * self.best_coverage
        if on_cpu(correction) and not geometric:
            arrays = (self.light, self.ahead, xp.ascontiguousarray(correction), self.coverage)
            share_flat(pointwise.lucy_update, *arrays, (momentum, least, *factors))
            return
        factor = xp.clip(1 + correction / xp.clip(self.coverage, min=least), *factors)
        new = xp.clip(self.ahead * factor, min=1e-12)
        if geometric:
            self.ahead = new * xp.clip(new / self.light, *_SHARPENED_FACTORS) ** momentum
        else:
            self.ahead = xp.maximum(new + momentum * (new - self.light), 0.3 * new)
        self.light = new


class RichardsonLucy:
    """Explains data as a sum of operators, each of its own light above the dark level.

    `sources` pairs each operator with its start. `background` is added to both the data and the
    prediction, so that samples below the dark level still count.
    """

    def __init__(
        self,
        data: Likelihood,
        sources: Sequence[tuple[Any, Array | float]],
        background: float = _TINY,
    ) -> None:
        self._data, self._background = data, background
        self._sources = [_Source(*source, data.observed) for source in sources]
        self.blur = sources[0][0]
        fused = len(sources) == 1 and self.blur.is_spectral and on_cpu(data.y) and data.y.ndim < 4
        self._work = Workspace(data.y.shape) if fused else None

    @property
    def light(self) -> Array:
        """That of the first source."""
        return self._sources[0].light

    def predicted(self, *, ahead: bool = True) -> Array:
        """The light that the next step will compare with the data, or else that of the last."""
        first, *others = (one.operator(one.ahead if ahead else one.light) for one in self._sources)
        return sum(others, namespace(first).clip(first, min=0.0))

    def step(
        self,
        momentum: float = 0.0,
        sharpen: Callable[[Array], object] | None = None,
        least_coverage: float = _LEAST_COVERAGE,
        predicted: Array | None = None,
        geometric: bool = False,
    ) -> None:
        """light = ahead (1 + A'S'(y / (A ahead) - 1) / A'S'1)

        `sharpen` may filter the spectrum of the correction, in place. `predicted` may stand in for
        `A ahead`. A `geometric` momentum acts on the logarithm, and sharpens peaks sooner.
        """
        data, work, background = self._data, self._work, self._background
        how = (
            momentum,
            least_coverage,
            _FACTORS if sharpen is None else _SHARPENED_FACTORS,
            geometric,
        )
        if work is not None and predicted is None:
            self.blur.on_spectrum(work.forward(self._sources[0].ahead))
            levels = data.dark, background, data.ceiling
            share_flat(pointwise.lucy_ratio, work.inverse(), data.y, data.observed, levels)
            self.blur.on_spectrum(work.forward(), adjoint=True)
            if sharpen is not None:
                sharpen(work.spectrum)
            self._sources[0].update(work.inverse(), *how)
            return
        xp, predicted = namespace(data.y), self.predicted() if predicted is None else predicted
        ratio = xp.clip(data.y + (background - data.dark), min=0.0) / (predicted + background)
        excess = xp.where(data.pulls(predicted + data.dark), ratio - 1, 0.0)
        for source in self._sources:
            correction = source.operator.adjoint(excess)
            if sharpen is not None:
                sharpen(spectrum := forward(correction))
                correction = inverse(spectrum, correction.shape)
            source.update(correction, *how)


class LightEstimate(RichardsonLucy):
    """For a problem's data term, from a flat start unless one is given."""

    def __init__(self, problem: Problem, start: Array | None = None) -> None:
        data, least = problem.data, _LEAST_START * problem.data.noise
        if start is None:
            start = float(max(-data.dark, least, _TINY))
        else:
            start = namespace(start).clip(start, min=least + _TINY)
        read_noise = data.shift + data.dark if data.poisson else data.noise
        super().__init__(data, [(problem.blur.on_light(), start)], max(read_noise, _TINY))


def richardson_lucy(problem: Problem, x: Array, memory: None = None) -> Iterator[Iterate]:
    """Starts from a flat image whatever `x` is: the iteration count is its only smoothing."""
    estimate = LightEstimate(problem)
    while True:
        estimate.step()
        previous, x = x, estimate.light + problem.data.dark
        yield Iterate(x, relative_change(problem, x, previous))
