"""Stein's estimate of a result's error, by which release 0.2.0 chose tau."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import ndimage

from .._core import arrays as fourier
from .._core.problem import Iterate
from .._core.threads import run_spans, split, thread_count, thread_limit
from .._estimate.crops import Crop
from .._estimate.noise import measure_patches
from .._solve.objective import BoxProblem, make_problem
from .._solve.pixels import observed_pixels
from .._solve.psf import AnyPsf, near_part
from .._solve.start import begun, fill_holes
from .._spec.methods import SOLVERS, chosen_solver
from .._spec.result import Checkpoint, Noise, Tuning, checkpoint_for
from .._spec.settings import Settings

T = TypeVar("T")

# A spike exceeds its brightest neighbour by this many times their range, and this many noises.
# A PSF with fewer pixels than this above a quarter of its peak could make one. Tuned.
_SPIKE_RANGES, _SPIKE_NOISES, _WIDE_PSF_PIXELS = 4, 8, 5


def _hot_pixels(pixels: np.ndarray, psf: np.ndarray | None, sigma: float) -> np.ndarray:
    """Lone spikes, sharper than the PSF allows. No tau fits them, so they would drive it up."""
    if (
        psf is None
        or np.count_nonzero(psf.max(axis=tuple(range(psf.ndim - 2))) > psf.max() / 4)
        < _WIDE_PSF_PIXELS
    ):
        return np.zeros(pixels.shape, bool)
    ring = np.pad([[False]], 1, constant_values=True).reshape((1,) * (pixels.ndim - 2) + (3, 3))
    highest = ndimage.maximum_filter(pixels, footprint=ring, mode="mirror")
    lowest = ndimage.minimum_filter(pixels, footprint=ring, mode="mirror")
    return pixels > highest + _SPIKE_RANGES * (highest - lowest) + _SPIKE_NOISES * sigma


class Trial:
    """One crop, restored twice at a time: as it is, and with the added noise of `Risk`."""

    def __init__(
        self,
        crop: Crop,
        psf: AnyPsf,
        settings: Settings,
        tuning: Tuning,
        rng: np.random.Generator,
        checkpoint: Checkpoint,
    ) -> None:
        near = near_part(psf)
        observed = observed_pixels(*crop, tuning.noise.saturation)
        observed &= ~_hot_pixels(np.where(observed, crop[0], 0.0), near, tuning.noise.sigma)
        self.risk = Risk(crop[0], observed, near if settings.zoom == 1 else None, tuning.noise, rng)
        tuning = replace(tuning, noise=replace(tuning.noise, saturation=None))
        images = (self.risk.pixels, self.risk.nudged)
        self.problems = [make_problem(image, psf, settings, tuning, observed) for image in images]
        self.steps, self.checkpoint = SOLVERS[chosen_solver(settings)].steps, checkpoint
        both = self._for_both(lambda twin, check: begun(self.problems[twin], check))
        self.problems, self.starts = [pair[0] for pair in both], [pair[1].x for pair in both]

    def _for_both(self, work: Callable[[int, Checkpoint], T]) -> list[T]:
        """A crop is too small to keep two threads busy, so each of the twins gets its own."""
        threads = thread_count(2 * self.problems[0].data.y.size)

        def one(twin: int, _: int) -> T:
            with thread_limit(max(threads // 2, 1)):
                # Only the caller's thread reports progress and is cancelled.
                return work(twin, checkpoint_for(None) if twin else self.checkpoint)

        return run_spans(one, split(2, 2)) if threads > 1 else [one(0, 0), one(1, 0)]

    def _run(self, twin: int, tau: float) -> Iterator[Iterate]:
        """Every tau starts from the first guess: a smoother one would lag and bias the search."""
        old = self.problems[twin]
        self.problems[twin] = old.changed(old.settings, replace(old.tuning, tau=tau))
        return self.steps(self.problems[twin], self.starts[twin].copy(), None)

    def after(self, tau: float, iterations: int) -> tuple[Iterate, ...]:
        def solve(twin: int, checkpoint: Checkpoint) -> Iterate:
            run = self._run(twin, tau)
            for _ in range(iterations - 1):
                next(run)
                checkpoint()
            return replace(next(run), memory=None)

        return tuple(self._for_both(solve))

    def iterates(self, tau: float) -> Iterator[tuple[Iterate, ...]]:
        for pair in zip(self._run(0, tau), self._run(1, tau), strict=True):
            self.checkpoint()
            yield pair

    def judge(self, pair: tuple[Iterate, ...]) -> Estimate:
        return self.risk(*((p, step.x) for p, step in zip(self.problems, pair, strict=True)))


# How far a restoration is from the truth, estimated without the truth.
#
# This is Monte-Carlo SURE (Ramani, Blu and Unser 2008). The error of the re-blurred result is its
# distance from the data, plus twice the part of the noise that it follows. That part is measured by
# restoring the image again with a little more noise.

# The added noise, as a share of the image's own. Less would drown in the solver's error.
_NUDGE = 0.2
# Even a pixel with no noise of its own is nudged, as if it had this share of the mean variance.
_LEAST_VARIANCE = 0.05
_TAPER_VOXELS = 4
# A Gaussian term's variance is tabled by brightness, from groups large enough for a steady median.
_PATCHES, _FEWEST_PATCHES, _GROUP_PATCHES, _MOST_GROUPS = 5000, 200, 40, 24
# The mean of the patches' variances over their median, for Gaussian noise.
_MEAN_OVER_MEDIAN = 1.03
# Enough rounds of smoothing to level a hole of about ten pixels.
_BRIDGING_ROUNDS = 20
# With more holes than this allows, the bridges would decide the spectrum.
_LEAST_OBSERVED = 0.9
# The noise's colour is measured in rings of frequency, in cycles per voxel. All of these are tuned.
# Of a stack, only the slow part along z counts, as that is what its PSF passes.
_SLOW_AXIAL = 0.15
# The cut-off is where the transfer falls to 4 times its own floor, the lowest fifth, within limits.
_FLOOR_FACTOR, _FLOOR_QUANTILE, _NEGLIGIBLE = 4, 0.2, (0.01, 0.05)
# The ends of two rings beyond the cut-off, and a ring inside it, as shares of the cut-off.
_NEAR_RING, _FAR_RING, _INNER_RING = 0.08, 0.2, (0.55, 0.7)
# A ring needs this many frequencies. Noise seldom exceeds this many medians, but a pattern does.
_FEWEST_FREQUENCIES, _OUTLIER = 100, 6
# Standard errors by which a ring's power must exceed that of white noise.
_BEYOND_CHANCE = 5


def _variance(pixels: np.ndarray, observed: np.ndarray, noise: Noise) -> np.ndarray:
    """Each pixel's noise variance, in units of the image's average one."""
    if camera := noise.camera:
        shot = (pixels - camera.zero) / noise.sigma
        return np.maximum(shot * (camera.gain / noise.sigma), 0)
    # Processed images take a Gaussian term, yet their bright parts are still the noisiest.
    patches = measure_patches([(pixels, observed)], _PATCHES)
    if len(patches) < _FEWEST_PATCHES or noise.colour > 1:
        return np.ones(pixels.shape)
    groups = np.array_split(
        np.argsort(patches.mean), min(len(patches) // _GROUP_PATCHES, _MOST_GROUPS)
    )
    levels = [patches.mean[group].mean() for group in groups]
    medians = np.array([np.median(patches.variance[group]) for group in groups])
    variances = _MEAN_OVER_MEDIAN * medians / noise.sigma**2
    return np.interp(ndimage.uniform_filter(pixels, 3), levels, variances)


def _bridged(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Close the holes smoothly: the edge of one in a bright spot would pass for coloured noise."""
    values = fill_holes(values, known)
    for _ in range(0 if known.all() else _BRIDGING_ROUNDS):
        values = np.where(known, values, ndimage.uniform_filter(values, 3, axes=(-2, -1)))
    return values


def _colour(power: np.ndarray, transfer: np.ndarray, shape: tuple[int, ...]) -> float:
    """How much stronger the noise is in the PSF's band than the white-noise model says.

    Interpolation, averaging and a camera's fixed pattern all move noise to low frequencies, where
    it would pass for signal and drive tau to zero. Just beyond the PSF's cut-off there is no
    signal, so the `power` there, which is 1 for white noise, shows the true level.
    """
    *axial, fy, fx = fourier.frequencies(shape)
    radius = np.hypot(fy, fx).reshape(power.shape[-2:])
    if axial:
        slow = np.abs(axial[0].ravel()) <= _SLOW_AXIAL
        # Haze dwarfs the rest of a widefield spectrum; summed along z it is the focal plane's.
        power, transfer = power[slow].mean(axis=0), transfer.sum(axis=0)
        transfer /= transfer.max()
    # A measured PSF's own noise keeps its spectrum from ever reaching zero.
    negligible = np.clip(_FLOOR_FACTOR * np.quantile(transfer, _FLOOR_QUANTILE), *_NEGLIGIBLE)
    cut_off = radius[transfer > negligible].max()

    def ring(inner: float, outer: float) -> tuple[float, float, int]:
        """The power without its outliers, the mean squared frequency, and their count."""
        chosen = (radius > inner) & (radius <= outer)
        if (count := int(chosen.sum())) < _FEWEST_FREQUENCIES:
            return 0.0, 0.0, 1
        level = np.minimum(power[chosen], _OUTLIER * np.median(power[chosen])).mean()
        return float(level), float(np.mean(radius[chosen] ** 2)), count

    near, near_at, count = ring(cut_off, cut_off + _NEAR_RING)
    if near < 1 + _BEYOND_CHANCE / math.sqrt(count):
        return 1.0
    # Noise that rises towards the cut-off goes on rising, but never above the image's own power.
    far, far_at, _ = ring(cut_off + _NEAR_RING, cut_off + _FAR_RING)
    if not 0 < far < near:
        return near
    inside = near * (near / far) ** ((near_at - (cut_off / 2) ** 2) / (far_at - near_at))
    return max(near, min(inside, ring(*(share * cut_off for share in _INNER_RING))[0]))


class Estimate(NamedTuple):
    distance: float
    """Squared distance of the re-blurred result from the data."""
    followed: float
    """The noise that the result follows."""
    leftover: float
    """The residual's power in the PSF's band, over the noise's. A good model leaves less than 1."""

    def error(self, excess: float = 1.0) -> float:
        """The error up to a constant, if the noise's variance is `excess` times the model's."""
        return self.distance + 2 * excess * self.followed


class Risk:
    """The estimate for one crop. Restore `pixels` and `nudged`, and pass both results in."""

    def __init__(
        self,
        pixels: np.ndarray,
        observed: np.ndarray,
        psf: np.ndarray | None,
        noise: Noise,
        rng: np.random.Generator,
    ) -> None:
        level = float(pixels[observed].mean(dtype=np.float64))
        self.pixels = np.where(observed, pixels.astype(np.float64), level)
        self._sigma, self._window = (
            noise.sigma,
            fourier.taper(pixels.shape, _TAPER_VOXELS) * observed,
        )
        variance = _variance(self.pixels, observed, noise)
        signs = rng.choice([-1.0, 1.0], pixels.shape)
        deviation = np.sqrt(np.maximum(ndimage.uniform_filter(variance, 3), 0) + _LEAST_VARIANCE)
        self.nudged = self.pixels + _NUDGE * noise.sigma * deviation * signs
        self._probe = self._spectrum(signs * variance / deviation)

        # A real FFT holds half of the frequencies, but all of those in its first column.
        self._emphasis = np.full(self._probe.shape, 2.0, np.float32)
        self._emphasis[..., 0] = 1
        self._band = np.zeros_like(self._emphasis)
        if psf is None:
            return
        transfer = np.abs(fourier.transfer_function(psf, pixels.shape))
        # Undoing some of the blur brings the estimate closer to the error of the result itself.
        # Undoing more would make it too noisy.
        self._emphasis /= transfer**2 + 2 * np.sum(psf**2)
        level_of_noise = max(float(np.sum(variance * self._window**2)), 1e-3)
        if observed.mean() > _LEAST_OBSERVED:
            light = _bridged((self.pixels - level) / noise.sigma, observed) * fourier.taper(
                pixels.shape, _TAPER_VOXELS
            )
            power = np.abs(fourier.forward(light.astype(np.float32))) ** 2
            # The noise may have been raised already, but only by what is beyond doubt.
            power *= noise.colour / level_of_noise
            colour = max(_colour(power, transfer, pixels.shape) / noise.colour, 1.0)
            self._probe *= colour
            level_of_noise *= colour
        # The frequencies that the PSF weakens but does not remove: those that tau decides on.
        self._band = self._emphasis * transfer**2 / (transfer**2 + 2 * np.sum(psf**2))
        self._band /= self._band.sum() * level_of_noise

    def _spectrum(self, values: np.ndarray) -> np.ndarray:
        return fourier.forward((values * self._window).astype(np.float32))

    def __call__(
        self, plain: tuple[BoxProblem, np.ndarray], nudged: tuple[BoxProblem, np.ndarray]
    ) -> Estimate:
        """Judge a restoration, given each of the two problems and its solution."""
        first, second = (
            problem.predicted(x).astype(np.float64) * problem.units.scale + problem.units.origin
            for problem, x in (plain, nudged)
        )
        residual = np.abs(self._spectrum((first - self.pixels) / self._sigma)) ** 2
        response = self._spectrum((second - first) / (_NUDGE * self._sigma))
        followed = (response * self._probe.conj()).real
        terms = (self._emphasis * residual, self._emphasis * followed, self._band * residual)
        return Estimate(*(float(term.sum(dtype=np.float64)) for term in terms))
