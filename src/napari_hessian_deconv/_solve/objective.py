"""The objective that every convex solver minimises, laid out on the solve grid:

    data(S A x, y) + tau * R(x)   subject to   lower <= x <= upper

Solvers see it in float32, centred and scaled to unit spread, whatever the image's units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.fft import next_fast_len

from .._core import devices
from .._core.arrays import Array, moved, namespace
from .._core.functions import Interval, Likelihood, Roughness
from .._core.operators.algebra import Grid, Identity, Operator
from .._core.operators.filters import Differences
from .._core.problem import Options, Problem, Term
from .._core.regularizers import component_count, make_regularizer
from .._spec.methods import SOLVERS, chosen_solver
from .._spec.result import Notice, Tuning
from .._spec.settings import Settings
from .pixels import clipped_pixels, frame_notices, observed_pixels
from .psf import AnyPsf, as_split

# MFISTA's continuation pays once less than this share of the voxels is observed.
_SPARSE = 0.5
# Most weighted runs end within so many iterations, and their tiles and previews then agree.
_STEADY_ITERATIONS = 40
# A quick run has so few iterations to gather light in that it takes this share of the penalties.
# It was chosen on the tuning cases of benchmarks/acquisitions and benchmarks/planes.py.
_QUICK_STIFFNESS = 0.15
# Few results spread more than this many times the brightness of the image that was tuned on.
_MOST_SPREAD = 2
# Under weights, the read noise's variance counts as at least so many photons. With none, one stray
# photon in the dark outweighs any prior: it becomes a spike, and loses most of its light.
_LEAST_VARIANCE = 1.5


@dataclass(frozen=True)
class Units:
    """A value in the image is `origin + scale * x`."""

    origin: float
    scale: float

    @classmethod
    def of(cls, values: np.ndarray, fallback: float) -> Units:
        if values.size == 0:
            return cls(fallback, 1.0)
        low, high = float(values.min()), float(values.max())
        reach = (high - low) or abs(high) or 1.0
        # An odd step, so that a large image is not sampled along a few columns only.
        sample = values.reshape(-1)[:: values.size // 30_000 | 1].astype(np.float64) / reach
        spread = max(float(sample.std()), values.size**-0.5)
        return cls(float(sample.mean()) * reach, spread * reach)

    def inward(self, value: float) -> float:
        return (value - self.origin) / self.scale

    def array_inward(self, values: np.ndarray) -> np.ndarray:
        exact = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
        centred = np.subtract(values, self.origin, dtype=exact)
        centred /= self.scale
        return centred


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxProblem(Problem):
    """The problem of one box of a frame, with what it was made from. Solvers see only its terms."""

    psf: AnyPsf
    settings: Settings
    tuning: Tuning
    units: Units
    notices: tuple[Notice, ...]
    observed_share: float

    def changed(self, settings: Settings, tuning: Tuning) -> BoxProblem:
        """The same data and weights under another regularizer, tau or solver."""
        prior = self.terms[1]
        lean = as_split(self.psf).lean
        regularizer = make_regularizer(settings, len(self.grid.shape), tuning.adaptive, lean)
        differences = prior.operator
        if regularizer != prior.function.regularizer or settings.differences != differences.edges:
            differences = Differences(self.grid, regularizer.filters, settings.differences)
        # Annealing scales its differences itself.
        degree = 0 if settings.regularizer == "geman-yang" else regularizer.degree
        tau = tuning.tau * self.units.scale**degree / self.unit
        prior = Term(differences, Roughness(regularizer, tau, prior.function.weights))
        terms = self.terms[0], prior, *self.terms[2:]
        options = _options(settings, tuning, self)
        return replace(self, terms=terms, options=options, settings=settings, tuning=tuning)

    def weighted(self, weights: Array) -> BoxProblem:
        """With R weighted at each voxel of the grid."""
        data, prior, *others = self.terms
        if self.fits_kernels:  # A view of their layout, so that the weights are not stored twice.
            weights = self.stencil.voxel_weights(self.stencil.site_weights(weights))
        prior = Term(prior.operator, replace(prior.function, weights=weights))
        return replace(self, terms=(data, prior, *others))

    def blurred_by(self, blur: Operator) -> BoxProblem:
        return replace(self, terms=(Term(blur, self.data), *self.terms[1:]))

    @property
    def unit(self) -> float:
        """The objective in the image's units, divided by the one that solvers see."""
        return 1 / self.data.photon if self.data.poisson else self.units.scale**2

    def predicted(self, x: Array) -> Array:
        """The samples that x, within its bounds, would give without noise."""
        return self.blur(namespace(x).clip(x, *self.bounds))[self.grid.samples]


def make_problem(
    image: np.ndarray,
    psf: AnyPsf,
    settings: Settings,
    tuning: Tuning,
    mask: np.ndarray | None = None,
    units: Units | None = None,
) -> BoxProblem:
    """The data, the prior and the bounds. `start.begun` adds what needs a first estimate."""
    grid = make_grid(image.shape, None if psf is None else psf.shape, settings)
    observed = observed_pixels(image, mask, tuning.noise.saturation)
    notices = frame_notices(image, observed, tuning, mask)
    clipped = None if observed.all() else clipped_pixels(image, mask, tuning.noise.saturation)
    if clipped is not None:
        observed = observed | clipped
    complete = bool(observed.all())
    units = units or Units.of(image if complete else image[observed], tuning.dark_level)
    data = _likelihood(
        image if complete else np.where(observed, image, 0), observed, grid, units, tuning
    )
    if clipped is not None:
        data = replace(data, ceiling=float(data.y[grid.samples][clipped].min()))
    regularizer, (lower, upper) = (
        make_regularizer(settings, image.ndim, tuning.adaptive),
        tuning.bounds,
    )
    bounds = Interval(
        -math.inf if lower is None else units.inward(lower),
        math.inf if upper is None else units.inward(upper),
    )
    terms = (
        Term(as_split(psf, image.ndim).operator(grid, data.dark), data),
        Term(
            Differences(grid, regularizer.filters, settings.differences),
            Roughness(regularizer, 0.0),
        ),
        Term(Identity(grid), bounds),
    )
    if (device := device_of(settings)) != devices.CPU:
        terms = moved(terms, partial(devices.put, device=device))
    share = np.count_nonzero(observed) / image.size / settings.zoom**image.ndim
    return BoxProblem(
        grid,
        terms,
        psf=psf,
        settings=settings,
        tuning=tuning,
        units=units,
        notices=notices,
        observed_share=share,
    ).changed(settings, tuning)


def _likelihood(
    image: np.ndarray, observed: np.ndarray, grid: Grid, units: Units, tuning: Tuning
) -> Likelihood:
    """It lies on the grid, so that the sampling costs nothing: the margin is not observed."""
    y, seen = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, bool)
    np.copyto(y[grid.samples], units.array_inward(image), "same_kind", observed)
    seen[grid.samples] = observed
    data = Likelihood(
        y,
        seen,
        dark=units.inward(tuning.dark_level),
        noise=tuning.noise.sigma / units.scale,
        level=units.inward(_usual_level(tuning)),
    )
    if (camera := tuning.noise.camera) is None:
        return data
    empty, photon = np.float32(units.inward(camera.zero)), camera.gain / units.scale
    np.maximum(y, empty, out=y)
    more = tuning.pedestal + tuning.adaptive * max(_LEAST_VARIANCE - camera.read_noise**2, 0)
    return replace(data, poisson=True, shift=more * photon - float(empty), photon=photon)


def _usual_level(tuning: Tuning) -> float:
    """That of the structure. Weights make the dim parts count too, and it then lies between."""
    darkest, camera = tuning.dark_level + tuning.background, tuning.noise.camera
    if camera is None or not tuning.adaptive:
        return darkest + tuning.brightness
    low = max(darkest - camera.zero, 0) + camera.gain
    return camera.zero + math.sqrt(low * (low + tuning.brightness))


def _options(settings: Settings, tuning: Tuning, problem: BoxProblem) -> Options:
    continuation, stiffness = settings.continuation, 0.0
    if tuning.adaptive and settings.regularizer == "hessian":
        stiffness = tuning.stiffness * problem.units.scale / tuning.brightness
        if settings.effort == "quick":
            stiffness *= _QUICK_STIFFNESS
    return Options(
        settings.max_iter or SOLVERS[chosen_solver(settings)].max_iter,
        settings.inner_iter,
        soft=tuning.adaptive,
        stiffness=stiffness,
        steady=_STEADY_ITERATIONS if stiffness else 0,
        spread=_MOST_SPREAD * tuning.brightness / problem.units.scale
        if tuning.adaptive
        else math.inf,
        halves=stores_halves(math.prod(problem.grid.shape), settings),
        continuation=problem.observed_share < _SPARSE if continuation == "auto" else continuation,
        preconditioner=settings.preconditioner,
        order=settings.order,
        deterministic=settings.deterministic,
        seed=settings.seed,
        peak=tuning.peak / problem.units.scale,
    )


# The grid that a problem is solved on: the field of view, and a margin that light comes from.

# Wrapped differences join opposite edges. A margin this wide keeps them from pulling on each other.
_LEAST_MARGIN = 8
# Opposite sides of a plane share one margin of this part of the PSF's extent. No light of the field
# can come round through it, and what lies next to one side is too faint to matter to the other.
# That does not hold along z, where a widefield PSF is as strong at its ends as in its middle.
_LATERAL_SHARE = 0.7
# Nor does it hold for a compact PSF, so a margin of up to this many voxels is never shared. A plane
# can afford more than a stack, which suits kernels of motion and defocus that have no faint rim.
_UNSHARED_MARGIN = {2: 48, 3: 10}
# On a grid of up to this many voxels, memory is not worth any rounding.
_FULL_PRECISION_VOXELS = 1_000_000
# As a solver's `voxel_bytes`, for the plain array code, which holds each step's result in full.
_PLAIN_BYTES = 90, 28


def device_of(settings: Settings) -> str:
    """Where a run with these settings is solved in this process."""
    portable = SOLVERS[chosen_solver(settings)].portable
    return devices.resolved(settings.device) if portable else devices.CPU


def make_grid(
    shape: tuple[int, ...], psf_shape: tuple[int, ...] | None, settings: Settings
) -> Grid:
    sizes, field = [], []
    for axis, (count, extent) in enumerate(zip(shape, psf_shape or (1,) * len(shape), strict=True)):
        inner = size = count * settings.zoom
        before = 0
        if settings.boundary == "free":
            margin = extent - 1
            if axis >= len(shape) - 2:
                margin = max(
                    int(margin * _LATERAL_SHARE), min(margin, _UNSHARED_MARGIN[len(shape)])
                )
            if settings.differences == "wrap" and inner > 1:
                margin = max(margin, _LEAST_MARGIN)
            size = next_fast_len(inner + margin, real=True) if margin else inner
            before = (size - inner) // 2
        sizes.append(size)
        field.append(slice(before, before + inner))
    samples = tuple(slice(part.start, part.stop, settings.zoom) for part in field)
    return Grid(tuple(sizes), tuple(field), samples)


def solve_shape(
    shape: tuple[int, ...], psf_shape: tuple[int, ...] | None, settings: Settings
) -> tuple[int, ...]:
    return make_grid(shape, psf_shape, settings).shape


def memory_needed(
    shape: tuple[int, ...],
    psf_shape: tuple[int, ...] | None,
    settings: Settings,
    blur_bytes: int = 0,
) -> int:
    """An upper estimate of a run's peak memory in bytes, its result included.

    `blur_bytes` is a whole PSF's `voxel_bytes`.
    """
    components = component_count(settings.regularizer, len(shape))
    fixed, each = SOLVERS[chosen_solver(settings)].voxel_bytes
    grid = solve_shape(shape, psf_shape, settings)
    voxels = math.prod(size + 2 for size in grid)
    need = voxels * (fixed + blur_bytes + each * components)
    if device_of(settings) != devices.CPU:
        return voxels * (_PLAIN_BYTES[0] + blur_bytes + _PLAIN_BYTES[1] * components)
    if stores_halves(math.prod(grid), settings):
        # The first voxels count in full, so that a larger image never seems to need less.
        need -= 2 * (components + 2) * (math.prod(grid) - _FULL_PRECISION_VOXELS)
    return need


def stores_halves(voxels: int, settings: Settings) -> bool:
    """Whether ADMM keeps its splits in 16 bits on such a grid.

    That rounding is far below the default tolerance, but not below every one that can be given.
    """
    large = voxels > _FULL_PRECISION_VOXELS
    return large and settings.tol is None and chosen_solver(settings) == "admm"
