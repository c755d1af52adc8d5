"""The engine's released classes and functions."""

from __future__ import annotations

import math
from collections import namedtuple
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from .._core import arrays
from .._core.cpu import pointwise, sweeps
from .._core.operators import algebra, filters, haze
from .._core.solvers import admm, mfista
from .._core.solvers.richardson_lucy import LightEstimate
from .._estimate import channel, strength
from .._solve import objective, pixels, start
from .._solve.psf import as_split, near_part
from .._spec.result import Tuning, unheard
from ..optics._fit.trial import box_blur


class _Blur:
    """An operator under its earlier methods."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["operator"], name)

    def __call__(self, x: Any) -> Any:
        return self.operator(x)

    def adjoint(self, x: Any) -> Any:
        return self.operator.adjoint(x)

    def on_spectrum(self, spectrum: Any, *, adjoint: bool = False) -> Any:
        return self.operator.on_spectrum(spectrum, adjoint=adjoint)

    def power(self) -> Any:
        return self.operator.power()

    @property
    def squared_norm(self) -> float:
        return self.operator.squared_norm

    def recorded(self, x: Any, dark: float) -> Any:
        return arrays.inverse(self.recorded_spectrum(arrays.forward(x), dark), x.shape)

    def recorded_spectrum(self, spectrum: Any, dark: float) -> Any:
        outside = getattr(self.operator, "outside", None)
        return filters.Lit(self.grid, self.linear, dark, outside).on_spectrum(spectrum)


class Blur(_Blur):
    def __init__(self, psf: Any, shape: tuple[int, ...]) -> None:
        super().__init__(as_split(psf, len(shape)).operator(algebra.Grid.periodic(shape)))


class WholeBlur(Blur):
    def __init__(self, psf: Any, grid: Any) -> None:
        self.operator, self.psf, self.shape = psf.operator(grid), psf, grid.shape
        self.haze = None if psf.haze is None else Haze(psf.haze, psf.binning, grid)


def make_blur(psf: Any, grid: Any) -> Blur:
    return WholeBlur(psf, grid) if as_split(psf).cores else Blur(psf, grid.shape)


class Haze:
    def __init__(self, kernel: Any, binning: int, grid: Any) -> None:
        self._own = own = haze.Haze(grid, kernel, binning)
        rows, columns = own.band.rows, own.band.columns
        self.band: Any = slice(None), np.arange(-rows, rows + 1), slice(columns + 1)
        self.shape, self.lines = own.shape, own.lines

    def coarse(self, band: Any) -> Any:
        return self._own.coarse(band)

    def band_of(self, coarse: Any) -> Any:
        return self._own.band_of(coarse)

    def __call__(self, band: Any, *, adjoint: bool = False) -> Any:
        return self._own.on_band(band, adjoint=adjoint)

    def strength(self) -> Any:
        return np.sqrt(self._own.power()[self.band])


class BoxBlur(_Blur):
    def __init__(self, psfs: Any, planes: Any, shape: Any, grid: Any) -> None:
        super().__init__(box_blur(psfs, planes, shape, grid))

    def adjoint(self, y: Any) -> Any:
        return self.operator.adjoint(y)


class Background(_Blur):
    def __init__(self, shape: Any) -> None:
        super().__init__(algebra.Interpolation.between((5, 3, 3), shape))

    def adjoint(self, values: Any) -> Any:
        return self.operator.adjoint(values)


class PixelFit(mfista.PixelFit):
    def __init__(self, data: Any, blur: Any, dark: float = 0.0) -> None:
        super().__init__(
            data, filters.Lit(blur.grid, blur.linear, dark, getattr(blur, "outside", None))
        )

    lift = mfista.PixelFit.evaluate


class SpectralFit(mfista.SpectralFit):
    lift = mfista.SpectralFit.evaluate


class Problem:
    """A problem that can be changed, by putting another in its place."""

    def __init__(self, image: Any, psf: Any, settings: Any, tuning: Any, mask: Any = None) -> None:
        self.now = objective.make_problem(image, psf, settings, tuning, mask)

    def __getattr__(self, name: str) -> Any:
        if name == "now":
            raise AttributeError(name)
        return getattr(self.now, name)

    def changed(self, settings: Any, tuning: Any) -> Problem:
        other = object.__new__(Problem)
        other.now = self.now.changed(settings, tuning)
        return other

    def set_weights(self, weights: Any) -> None:
        self.now = self.now.weighted(weights)

    def predicted(self, x: Any) -> Any:
        return self.now.predicted(x)

    def roughness(self, haloed: Any) -> float:
        return self.now.roughness(haloed)

    def objective(self, x: Any) -> float:
        return self.now.objective(x)

    bounds, regularizer, stencil, tau, unit, weight = (
        property(attrgetter(f"now.{name}"))
        for name in ("bounds", "regularizer", "stencil", "tau", "unit", "weight")
    )
    psf = property(lambda self: near_part(self.now.psf))
    blur = property(lambda self: _Blur(self.now.blur))
    dark = property(lambda self: self.data.dark)
    symbol = property(lambda self: self.differences.power())
    fully_observed = property(lambda self: self.data_term.is_complete)
    is_weighted_stack = property(lambda self: self.options.soft)

    @property
    def fit(self) -> Any:
        if self.data_term.is_quadratic:
            return SpectralFit(self.data, self.blur)
        return PixelFit(self.data, self.blur, self.dark)


def first_guess(problem: Problem, checkpoint: Any) -> Any:
    problem.now, first = start.begun(problem.now, checkpoint)
    return first.x


def overview(problem: Problem, checkpoint: Any) -> Any:
    problem.now, light = start.with_outside_light(problem.now, checkpoint)
    return light


def with_clipped_peaks(problem: Problem, x: Any, checkpoint: Any) -> Any:
    """The pilot estimate of `first_guess` has raised them already."""
    return x


class Penalties(NamedTuple):
    data: float
    rough: float
    bound: float

    def for_tau(self, old: float, new: float) -> Penalties:
        return self._replace(rough=self.rough * new / old) if old and new else self


def first_penalties(problem: Any) -> Penalties:
    return Penalties(*admm.first_penalties(problem))


def rebalanced(problem: Any, old: Any, now: Any, residuals: Any, count: int) -> Penalties:
    return Penalties(*admm.rebalanced(problem, old, now, residuals, count))


class Splits(admm.Splits):
    def __init__(self, problem: Any, data: Any, rough: Any, bound: Any, penalties: Any) -> None:
        super().__init__(problem, [data, rough, bound], penalties)
        self.data, self.rough, self.bound = data, rough, bound

    @classmethod
    def at(cls, problem: Any, x: Any, blurred: Any) -> Splits:
        _, rough, bound = admm.FusedIteration(problem, x, None).states
        return cls(
            problem,
            np.float32(1 - admm.RELAXATION) * blurred,
            rough,
            bound,
            first_penalties(problem),
        )


DataStep = namedtuple("DataStep", "relaxation penalty rescale")
RoughStep = namedtuple("RoughStep", "relaxation threshold rescale")
BoundStep = namedtuple("BoundStep", "relaxation rescale lower upper rough_penalty bound_penalty")


def tune(
    image: Any,
    psf: Any,
    settings: Any,
    mask: Any = None,
    *,
    others: Any = (),
    cancelled: Any = None,
    progress: Any = unheard,
    search: bool = True,
    other_masks: Any = (),
    memory: float = math.inf,
) -> Tuning:
    frames = [(image, mask), *zip(others, other_masks or [mask] * len(others), strict=True)]
    tuning = channel.measure(frames, psf, settings, memory)
    return (
        channel.search(image, mask, psf, settings, tuning, memory, cancelled, progress)
        if search
        else tuning
    )


# Of the first release.


def frame_notices(image: Any, observed: Any, noise: Any) -> tuple[str, ...]:
    return pixels.frame_notices(image, observed, Tuning(0.0, noise), observed)


def choose_tau(crops: Any, psf: Any, settings: Any, tuning: Tuning, checkpoint: Any) -> float:
    return strength.choose_tau(crops, [psf] * len(crops), settings, tuning, checkpoint)


def choose_stop(crops: Any, psf: Any, settings: Any, tuning: Tuning, checkpoint: Any) -> int:
    return strength.choose_stop(crops, [psf] * len(crops), settings, tuning, checkpoint)


def light_estimates(problem: Any, momenta: Iterable[float]) -> Iterator[np.ndarray]:
    estimate = LightEstimate(problem)
    for momentum in momenta:
        estimate.step(momentum)
        yield estimate.light


def lucy_step(
    light: Any, ahead: Any, correction: Any, coverage: Any, momentum: float, begin: int, end: int
) -> None:
    pointwise.lucy_update(
        light, ahead, correction, coverage, (momentum, 0.0, 1e-3, np.inf), begin, end
    )


def bound_split(
    x: Any, summed: Any, layout: Any, state: Any, step: Any, begin: int, end: int
) -> tuple[float, float, float]:
    """Here `x` has no halo and receives the right-hand side, and `summed` is cleared."""
    shape, wide, corner = layout
    inner = tuple(slice(start, start + length) for start, length in zip(corner, shape, strict=True))
    sites = np.arange(summed.size).reshape(wide)[inner].reshape(-1, shape[2])[begin:end].ravel()
    own, haloed = slice(begin * shape[2], end * shape[2]), np.zeros_like(summed)
    haloed[sites] = x[own]
    norms = sweeps.bound_step(state, haloed, layout, summed, step, begin, end)
    x[own], summed[sites] = summed[sites], 0
    return norms


def linearised_solve(
    rest: Any, pull: Any, x: Any, power: Any, symbol: Any, penalties: Any, begin: int, end: int
) -> float:
    part = slice(begin, end)
    rest[part] -= (penalties[1] * symbol[part] + penalties[2]) * x[part]
    length = pointwise.linearised_step(rest, pull, power, symbol, penalties, begin, end)
    rest[part] = pull[part] = x[part] = x[part] + rest[part]
    return length


def replace_values(new: Any, old: Any, begin: int, end: int) -> float:
    return pointwise.add(old, new - old, begin, end)
