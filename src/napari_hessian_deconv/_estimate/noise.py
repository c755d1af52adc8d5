"""Decides what noise an image has, and how dark and how bright it is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._spec.methods import SOLVERS, chosen_solver
from .._spec.result import Noise, Tuning
from .._spec.settings import Camera, Settings

# Noise and brightness, measured in 8x8 patches of the image's planes.
#
# A microscope passes next to nothing at the highest diagonal frequencies, so those coefficients of
# a patch's cosine transform hold noise alone (the idea of Ponomarenko et al. 2007).

SIDE = 8
_I, _J = np.indices((SIDE, SIDE))
# Fine along both axes, so that neither edges nor the offsets of rows or columns reach them.
_FINE = (np.minimum(_I, _J) >= 3) & (_I + _J >= 8)
DEGREES_OF_FREEDOM = int(_FINE.sum())


@dataclass(frozen=True, eq=False)
class Patches:
    pixels: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    """The noise variance of each patch."""

    def __getitem__(self, chosen: np.ndarray) -> Patches:
        return Patches(self.pixels[chosen], self.mean[chosen], self.variance[chosen])

    def __len__(self) -> int:
        return len(self.mean)


def _cut(array: np.ndarray, step: int) -> np.ndarray:
    """Every `step`-th patch."""
    planes = array.reshape(-1, *array.shape[-2:])
    rows, columns = (size // SIDE for size in planes.shape[1:])
    tiled = planes[:, : rows * SIDE, : columns * SIDE].reshape(
        len(planes), rows, SIDE, columns, SIDE
    )
    lattice = (len(planes), rows, columns)
    plane, row, column = np.unravel_index(np.arange(0, np.prod(lattice), step), lattice)
    return tiled[plane, row, :, column, :]


def measure_patches(crops: Sequence[tuple[np.ndarray, np.ndarray]], most: int) -> Patches:
    """About `most` wholly observed patches from pairs of pixels and where they are observed."""
    step = sum(pixels.size for pixels, _ in crops) // (SIDE**2 * most) | 1
    whole = [
        _cut(pixels, step)[_cut(observed, step).all(axis=(1, 2))]
        for pixels, observed in crops
        if min(pixels.shape[-2:]) >= SIDE
    ]
    pixels = np.concatenate([np.empty((0, SIDE, SIDE)), *whole])
    fine = fft.dctn(pixels - pixels[:, :1, :1], axes=(1, 2), norm="ortho")[:, _FINE]
    return Patches(pixels, pixels.mean(axis=(1, 2)), np.square(fine).mean(axis=1))


_VARIANCE_SCATTER = 2 / DEGREES_OF_FREEDOM

# Read noise where the image says little about it: that of a typical sCMOS camera, as a variance
# in electrons, and how far off that may be.
_USUAL_READ_VARIANCE, _READ_VARIANCE_DOUBT = 2.0, 4.0
# The fit starts from the medians of groups of patches, which structure cannot drag up.
_LEAST_PATCHES, _MOST_GROUPS, _GROUP_PATCHES = 8, 16, 4
# The weights settle within this many rounds.
_ROUNDS = 5
# No patch is expected to have less than this share of the median variance, or it would rule.
_LEAST_VARIANCE = 0.05
# Chance gives no such deviation: such a patch holds structure, and such a gain is real.
_BEYOND_CHANCE = 5
# A Poisson term pays once the variance grows by this factor between these quantiles. Tuned.
_LEAST_GROWTH, _DIM_AND_BRIGHT = 1.25, (0.02, 0.995)
# The share of the patches, from the dimmest, in which read noise is not lost in shot noise. Tuned.
_DIM_SHARE = 0.4
# The darkest patch and pixel are taken at these quantiles, so that a few faulty ones do not count.
_DARKEST_PATCH, _DARKEST_PIXEL = 0.005, 0.002
# The read variance is lowered by this many standard errors, but not below one electron. Tuned.
_CAUTION = 1.5


@dataclass(frozen=True)
class Line:
    """The photon transfer curve: variance = gain * (mean - zero)."""

    gain: float
    zero: float
    zero_error: float
    convincing: bool
    """Whether the noise clearly grows with the brightness."""
    evidence: float = math.inf
    """How many times as clearly as that takes."""


def _median(values: np.ndarray) -> float:
    """NumPy's own takes ten times as long for so few."""
    ranked = np.sort(values)
    return float(ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2


def fit_line(patches: Patches) -> Line | None:
    """Weighted least squares that sets aside the patches whose fine detail is structure."""
    if len(patches) < _LEAST_PATCHES or np.ptp(patches.mean) == 0:
        return None
    order = np.argsort(patches.mean)
    mean, variance = patches.mean[order], patches.variance[order]
    groups = np.array_split(np.arange(len(mean)), min(_MOST_GROUPS, len(mean) // _GROUP_PATCHES))
    medians = [[_median(values[group]) for group in groups] for values in (mean, variance)]
    expected = np.interp(mean, medians[0], medians[1])
    floor, gain = _LEAST_VARIANCE * np.median(variance), 0.0
    for _ in range(_ROUNDS):
        expected = np.maximum(expected, max(floor, gain**2 / SIDE**2))
        # A patch of few photons scatters more than Gaussian noise would.
        scatter = expected * np.sqrt(_VARIANCE_SCATTER + 2 * gain**2 / (SIDE**2 * expected))
        weight = (variance < expected + _BEYOND_CHANCE * scatter) / scatter**2
        centre, level = np.average(mean, weights=weight), np.average(variance, weights=weight)
        leverage = float(np.sum(weight * (mean - centre) ** 2))
        if leverage == 0:
            return None
        gain = float(np.sum(weight * (mean - centre) * variance) / leverage)
        if gain <= 0:
            return None
        expected = level + gain * (mean - centre)
    gain_error = leverage**-0.5
    dim, bright = np.quantile(expected, _DIM_AND_BRIGHT)
    growth = math.log(bright / dim, _LEAST_GROWTH) if dim > 0 else math.inf
    evidence = float(min(gain / (_BEYOND_CHANCE * gain_error), growth))
    return Line(
        gain,
        float(centre - level / gain),
        math.hypot(level * gain_error / gain, weight.sum() ** -0.5) / gain,
        evidence > 1,
        evidence,
    )


def _read_variance(patches: Patches, line: Line) -> tuple[float, float]:
    """The part of the dim patches' variance, in electrons, that is not shot noise, and its error.

    Shot noise is skewed and read noise is not, so the third moment counts the photons.
    """
    dim = patches[patches.mean <= np.quantile(patches.mean, _DIM_SHARE)]
    counts = (dim.pixels - line.zero) / line.gain
    around = counts[:, :-2, 1:-1] + counts[:, 2:, 1:-1] + counts[:, 1:-1, :-2] + counts[:, 1:-1, 2:]
    excess = counts[:, 1:-1, 1:-1] - around / 4
    # Any curvature of the scene would otherwise multiply the variance and pass for skew.
    excess -= excess.mean(axis=(1, 2), keepdims=True)
    photons = np.mean(excess**3, axis=(1, 2)) / (1 - 4 / 4**3)
    samples = counts.mean(axis=(1, 2)) - photons
    doubt = samples.var() / len(samples) + 1e-12
    trust = _READ_VARIANCE_DOUBT**2 / (_READ_VARIANCE_DOUBT**2 + doubt)
    variance = float(trust * samples.mean() + (1 - trust) * _USUAL_READ_VARIANCE)
    return max(variance, 0), math.sqrt(trust * doubt)


def darkest_level(patches: Patches, line: Line) -> float:
    """The brightness of the darkest region, allowing for the noise in the patches' means."""
    low = float(np.quantile(patches.mean, _DARKEST_PATCH))
    return low + 2 * math.sqrt(max(line.gain * (low - line.zero), 0)) / SIDE


def fit_camera(patches: Patches, line: Line, values: np.ndarray) -> Camera:
    """The line fixes `offset - gain * read_noise^2`; this splits it."""
    variance, error = _read_variance(patches, line)
    # The offset bounds the result from below, so it errs low. Only a subtraction makes it negative.
    cautious = max(variance - _CAUTION * error, min(variance, 1))
    offset = line.zero - line.zero_error + line.gain * cautious
    offset = min(offset, darkest_level(patches, line))
    if offset <= line.zero:  # With no read noise, no pixel can lie below the offset.
        offset = min(offset, float(np.quantile(values, _DARKEST_PIXEL)))
    offset = max(offset, min(float(values.min()), 0.0))
    return Camera(line.gain, offset, math.sqrt(max(offset - line.zero, 0) / line.gain))


Seen = Sequence[tuple[np.ndarray, np.ndarray]]
"""Pairs of pixels and where they are observed."""

# Enough pixels for any quantile used here. If the sample holds too few, all are taken.
_VALUES, _FEWEST_VALUES = 20_000, 100
# One variance needs far fewer patches than a camera's line does.
_PATCHES_FOR_SIGMA, _PATCHES_FOR_CAMERA = 300, 30_000
# Patches give a variance, and levels of brightness, only if there are so many.
_FEWEST_FOR_SIGMA, _FEWEST_FOR_LEVELS = 4, 17
# Noise hardly ever gives a patch this many times the median variance, but structure does.
_STRUCTURED = 2.5
# The median of a standard normal's magnitude.
MEDIAN_DEVIATION = 0.6745
# Whole numbers are taken for photon counts if the gain is this near 1: as the level alone gives it,
# which is rough, and as the fitted line does. Tuned.
_COUNTING_GAINS, _COUNTING_TOLERANCE = (0.6, 1.6), 0.2
# With just enough evidence for photon noise, the result is nearly that for even noise. The weights
# fade in from there, and are in full force at this many times as much.
_FULL_EVIDENCE = 1.5
# The share of values far below the offset that rules a camera out. Tuned.
_MOST_IMPOSSIBLE = 1e-3
# Noise about zero reaches no lower than this many standard deviations.
_LOWEST_NOISE = 6
# The background is this quantile of the patches' light, so that a few dark ones do not set it.
_BACKGROUND_QUANTILE = 0.01
# A blank image still needs a brightness to scale by: this share of its noise.
LEAST_BRIGHTNESS = 0.25


def some_values(seen: Seen) -> np.ndarray:
    """An even sample of the observed pixels."""
    step = sum(pixels.size for pixels, _ in seen) // _VALUES | 1
    values = np.concatenate([p.reshape(-1)[::step][o.reshape(-1)[::step]] for p, o in seen])
    if len(values) <= _FEWEST_VALUES:
        values = np.concatenate([p[o] for p, o in seen])
    return values.astype(float)


def _sigma(noisy: Patches, seen: Seen) -> float:
    if len(noisy) >= _FEWEST_FOR_SIGMA:
        usual = noisy.variance[noisy.variance <= _STRUCTURED * np.median(noisy.variance)]
        return math.sqrt(usual.mean())
    # Too small or too full of holes for patches: the steps between neighbours must do.
    adjacent = [(p[..., 1:], p[..., :-1], o[..., 1:] & o[..., :-1]) for p, o in seen]
    steps = np.concatenate([a[both].astype(float) - b[both] for a, b, both in adjacent])
    return (
        float(np.median(np.abs(steps))) / (MEDIAN_DEVIATION * math.sqrt(2)) if steps.size else 0.0
    )


def _camera(
    noisy: Patches, line: Line | None, values: np.ndarray, sigma: float, forced: bool
) -> Camera | None:
    lowest = float(values.min())
    counts = lowest >= 0 and np.array_equal(values, np.round(values))
    if line is None or not line.convincing:
        if not forced:
            return None
        # With no trend to go by, the variance is all shot noise.
        offset = min(lowest, 0.0)
        gain = sigma**2 / max(float(values.mean()) - offset, sigma, 1e-300)
        counting = counts and _COUNTING_GAINS[0] < gain < _COUNTING_GAINS[1]
        return Camera() if gain == 0 or counting else Camera(gain, offset)
    camera = fit_camera(noisy, line, values)
    if forced:
        counting = counts and abs(line.gain - 1) < _COUNTING_TOLERANCE
        return Camera() if counting and abs(line.zero) < 1 + 3 * line.zero_error else camera
    # A camera records no regions far below its offset. That may be negative, if it was subtracted.
    impossible = values < line.zero - 3 * (sigma + line.zero_error)
    return None if np.mean(impossible) > _MOST_IMPOSSIBLE else camera


def background_and_brightness(light: np.ndarray, lowest: float) -> tuple[float, float]:
    """The darkest region's level, if above `lowest`, and how far the typical light is above it."""
    background = max(float(np.quantile(light, _BACKGROUND_QUANTILE)), lowest)
    light = np.maximum(light - background, 0)
    return background, float(np.average(light, weights=light)) if light.any() else 0.0


def describe(
    seen: Seen, values: np.ndarray, settings: Settings, saturation: float | None
) -> Tuning:
    """The noise, the dark level and the brightness. Tau, bounds and `adaptive` are left unset."""
    if values.size == 0:
        raise ValueError(
            "No pixel is usable: all are NaN, infinite, saturated or masked. "
            "Check the image, the mask and the saturation setting."
        )
    wanted = settings.noise if SOLVERS[chosen_solver(settings)].poisson else "gaussian"
    patches = measure_patches(
        seen, _PATCHES_FOR_SIGMA if settings.noise == "gaussian" else _PATCHES_FOR_CAMERA
    )
    # Constant patches are padding, or hold no photon; they say nothing about the noise.
    noisy = patches[patches.variance > 0]
    sigma = _sigma(noisy, seen)
    camera, weighting = wanted if isinstance(wanted, Camera) else None, 1.0
    if wanted in ("auto", "poisson"):
        camera = _camera(noisy, line := fit_line(noisy), values, sigma, forced=wanted == "poisson")
        if camera and line and wanted == settings.adaptive == "auto":
            weighting = min((line.evidence - 1) / (_FULL_EVIDENCE - 1), 1.0)

    if camera is None:
        # Zero, unless more than noise lies below it.
        low = float(values.min())
        level = float(patches.mean.min()) if len(patches) else low
        reach = _LOWEST_NOISE * sigma + 1e-6 * np.ptp(values)
        dark = 0.0 if level > -sigma and low > -reach else low
    else:
        dark = camera.offset
        shot = camera.gain * max(float(values.mean()) - dark, 0)
        sigma = math.sqrt(shot + (camera.gain * camera.read_noise) ** 2)
    light = (patches.mean if len(patches) >= _FEWEST_FOR_LEVELS else values) - dark
    background, brightness = background_and_brightness(light, 0.0)
    brightness = max(brightness, LEAST_BRIGHTNESS * sigma) or 1.0
    return Tuning(
        0.0,
        Noise(sigma, camera, saturation, estimated=camera is not None and camera is not wanted),
        dark_level=dark,
        background=background,
        brightness=brightness,
        peak=max(float(values.max()) - dark - background, brightness),
        weighting=weighting,
    )
