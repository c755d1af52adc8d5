"""The light of each plane of a stack, and the gains that a lamp's flicker and jumps give it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, optimize

from ..._solve.psf import Part
from .limits import NoiseCurve

FEWEST_PLANES, FEWEST_PIXELS = 8, 16
"""Along z, and along y and x."""
# A column of planes is cut into about so many blocks along each side.
_BLOCKS = 12
# A plane with less than this share of the pixels of the fullest is left out, and so is a pixel that
# any other plane lacks, and a block with less than this share of its pixels.
_FULL_ENOUGH = 0.5


class Coarse(NamedTuple):
    means: np.ndarray
    """In blocks of each plane; NaN in those that are hardly observed."""
    block: tuple[int, ...]
    """Its pixels along y and x."""


@dataclass(frozen=True, eq=False)
class Light:
    """Above the camera's offset. Planes are along the first axis of each array."""

    planes: np.ndarray
    """The numbers of those that are observed well enough."""
    total: np.ndarray
    whole: np.ndarray
    """In the field, faded towards its edges, across which light comes and goes abruptly."""
    error: np.ndarray
    """The standard error of `whole`."""
    quarters: np.ndarray
    """As `whole`, for each quarter of the field."""
    coarse: Sequence[Coarse]


def measure_light(columns: Sequence[np.ndarray], offset: float, noise: NoiseCurve) -> Light | None:
    """From columns of planes with NaN where they are not observed. None if too little is."""
    counts = sum(np.isfinite(column).sum(axis=(1, 2)) for column in columns)
    planes = np.flatnonzero(counts > _FULL_ENOUGH * np.max(counts))
    if len(planes) < FEWEST_PLANES:
        return None
    total, whole, variance = np.zeros((3, len(planes)))
    quarters, coarse = np.zeros((len(planes), 4)), []
    for column in columns:
        light = column[planes] - np.float32(offset)
        seen = ~np.isnan(light).any(axis=0)
        light[:, ~seen] = 0
        own, area = _faded_sums(light, 1)[:, 0], float(_faded_sums(seen[None], 1)[0, 0])
        total += light.sum(axis=(1, 2), dtype=float)
        whole += own
        # The square of a Hann window sums to three quarters of it, along each of two axes.
        variance += noise.variance(own / max(area, 1) + offset) * area * 0.75**2
        quarters += _faded_sums(light, 2)
        coarse.append(_coarse(light, seen))
    if not variance.all():
        return None
    return Light(planes, total, whole, np.sqrt(variance), quarters, coarse)


def hann(places: np.ndarray, size: float) -> np.ndarray:
    """At these distances from the middle of a window of this size."""
    return np.cos(np.pi * np.minimum(abs(places) / size, 0.5)) ** 2


def _faded_sums(planes: np.ndarray, parts: int) -> np.ndarray:
    """Over each of so many parts along y and x."""
    down, across = (
        hann(np.arange(size) + 0.5 - (np.arange(parts)[:, None] + 0.5) * size / parts, size / parts)
        for size in planes.shape[1:]
    )
    along = np.einsum("zyx,jx->zyj", planes, across.astype(np.float32))
    return np.einsum("zyj,iy->zij", along, down).reshape(len(planes), -1)


def _coarse(light: np.ndarray, seen: np.ndarray) -> Coarse:
    tall, wide = block = tuple(max(size // _BLOCKS, 1) for size in seen.shape)
    rows, columns = len(seen) // tall, seen.shape[1] // wide
    sums, counts = (
        one[:, : rows * tall, : columns * wide]
        .reshape(-1, rows, tall, columns, wide)
        .sum(axis=(2, 4))
        for one in (light, seen[None])
    )
    return Coarse(sums / np.where(counts > _FULL_ENOUGH * tall * wide, counts, np.nan), block)


# The lamp's flicker, as a gain for each plane of a stack.
#
# The light in a plane is a blur along z of the specimen's, so it changes smoothly, and in different
# ways in different parts of the field. A gain changes all parts alike.

# Longer stacks are fitted in parts, as the fit's cost grows with the cube of their length.
_MOST_PLANES = 160
# The specimen's light is tried as smooth over these many planes, besides as the PSF leaves it.
_LENGTHS = (1, 1.5, 2.2, 3.3, 5, 7.5, 11, 17, 26, 40)
# The shortest is this share of the planes that a point's light spreads over. For a Gaussian PSF
# that is half of the true length, as the one given may be too long.
_SHORTEST = 0.28
# The sizes tried for the smooth part and for the flicker, as shares of a plane's light.
_SMOOTH_SIZES, _FLICKERS = np.geomspace(1e-3, 1, 19), np.geomspace(1e-4, 0.5, 40)
# A plane whose light is not known to this share counts as if it were that much brighter.
_ROUGHEST = 0.02
# Flicker must make the light this much likelier, in natural logarithms.
_EVIDENCE = 2.5
# Less flicker than this hardly matters: in a widefield stack, which is mostly haze, and in others.
_WEAKEST_IN_HAZE, _WEAKEST = 0.002, 0.005
# A lamp flickers in dim planes as in bright ones, so a typical plane shows at least this share of
# the RMS. Its gain is never as high as this.
_TYPICAL, _STRONGEST = 0.4, 1.8
# A PSF that passes more than this of planes that alternate lets the specimen do all a lamp can.
_MOST_PASSED = 0.1
# Flicker of this size is fitted so many times, and a slow swing must have this size.
_STRONG, _FITS, _LEAST_SWING = 0.05, 3, 0.01
# Its median step has this share of the mean square, which the edge of a layer's haze has not.
_EVEN_SWING = 0.55
# A plane counts as having at least this share of the median light.
_DIM_PLANE = 0.5
# The least correlation between the steps of each quarter of the field and those of the others.
_AGREEMENT = 0.5
# A plane with less than this gain got no light, and holds only noise.
_DARK_PLANE = 0.25


def _stretches(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), -(-count // _MOST_PLANES))


def _psf_kernel(profile: np.ndarray, count: int) -> np.ndarray:
    """The covariance between planes of the light of a specimen whose planes are unrelated."""
    lags = np.correlate(profile, profile, "full")[len(profile) - 1 :]
    return linalg.toeplitz(np.pad(lags, (0, count))[:count] / lags[0])


def _scale(steady: np.ndarray, error: np.ndarray, least: float) -> np.ndarray:
    return np.maximum(np.maximum(steady, least * np.median(steady)), error / _ROUGHEST)


def _flicker_of_part(
    light: np.ndarray,
    steady: np.ndarray,
    error: np.ndarray,
    profile: np.ndarray,
    hazy: bool,
    layers: bool,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Gaussian-process regression: each plane's share and amount of flicker, and the evidence.

    The shares are of the `steady` light. With `layers`, the specimen's planes may be unrelated.
    """
    count = len(light)
    scale = _scale(steady, error, _DIM_PLANE)
    noise = float(np.mean((error / scale) ** 2))
    z = np.arange(count)
    shortest = _SHORTEST * profile.sum() / profile.max()
    lengths = [length for length in _LENGTHS if length >= min(shortest, _LENGTHS[-1])]
    weakest = _WEAKEST_IN_HAZE if hazy else _WEAKEST
    kernels = [np.exp(-0.5 * ((z[:, None] - z) / length) ** 2) for length in lengths]
    flickers = np.concatenate([[0], _FLICKERS]) ** 2
    best, without, shares = -math.inf, -math.inf, np.zeros(count)
    for kernel in [_psf_kernel(profile, count)] * layers + kernels:
        ratio = scale.mean() / scale
        values, vectors = np.linalg.eigh(kernel * np.outer(ratio, ratio))
        seen = vectors.T @ ((light - light.mean()) / scale)
        smooth = _SMOOTH_SIZES[:, None, None] ** 2 * np.maximum(values, 0)
        variances = smooth + flickers[:, None] + noise
        likelihood = -0.5 * (np.log(variances) + seen**2 / variances).sum(axis=2)
        without = max(without, likelihood[:, flickers <= weakest**2].max())
        size, flicker = np.unravel_index(likelihood.argmax(), likelihood.shape)
        if likelihood.max() > best:
            best = likelihood.max()
            shares = vectors @ (seen * flickers[flicker] / variances[size, flicker])
    return shares, shares * scale, best - without


def _is_a_blur(light: np.ndarray, error: np.ndarray, profile: np.ndarray) -> bool:
    """Whether some specimen, whose light cannot be negative, gives these planes through the PSF."""
    blur = linalg.convolution_matrix(profile[::-1], len(light)).T
    scale = np.maximum(light, error / _ROUGHEST)
    design = blur * (scale.mean() / scale)[:, None]
    miss = optimize.nnls(design, light / scale, maxiter=50 * design.shape[1])[1] ** 2 / len(light)
    return bool(miss < _WEAKEST**2 / 2 + np.mean((error / scale) ** 2))


def _quarters_agree(quarters: np.ndarray) -> bool:
    steps = np.diff(quarters, 4, axis=0)
    steps /= np.linalg.norm(steps, axis=0) + 1e-30
    others = steps.sum(axis=1, keepdims=True) - steps
    correlations = (steps * others).sum(axis=0) / (np.linalg.norm(others, axis=0) + 1e-30)
    return bool(np.sort(correlations)[1] > _AGREEMENT)


def _profile(parts: Sequence[Part], side: int) -> np.ndarray:
    """What a point adds to the light of each plane. Of the haze, the field sees only so much."""
    depth = max(len(psf) for psf, _ in parts)
    profile = np.zeros(depth)
    for psf, pixel in parts:
        down, across = ((np.arange(size) - size // 2) * pixel for size in psf.shape[1:])
        seen = psf * np.outer(hann(down, side), hann(across, side)) if len(parts) > 1 else psf
        profile[depth // 2 - len(psf) // 2 :][: len(psf)] += seen.sum(axis=(1, 2))
    return np.maximum(profile, 0)


def flicker_gains(light: Light, parts: Sequence[Part], side: int, hazy: bool) -> np.ndarray | None:
    """NaN for a plane that got no light. None if the specimen explains the planes as well.

    `side` is that of the field in pixels, and a `hazy` PSF is a widefield microscope's.
    """
    profile = _profile(parts, side)
    if abs(profile[::2].sum() - profile[1::2].sum()) > _MOST_PASSED * profile.sum():
        return None
    blurs = (
        _is_a_blur(light.whole[p], light.error[p], profile) for p in _stretches(len(light.whole))
    )
    if not hazy and all(blurs):
        return None
    cut = hazy and len(parts) == 1 and len(profile) < 2 * len(light.planes) - 1
    gains = jump_gains(light, hazy, cut)
    gains *= _steady_flicker(light, gains, profile, hazy)
    return (
        None
        if (gains == 1).all()
        else np.where(gains > _DARK_PLANE * np.median(gains), gains, np.nan)
    )


def _regressed(
    whole: np.ndarray, error: np.ndarray, profile: np.ndarray, hazy: bool, layers: bool
) -> tuple[np.ndarray, float]:
    """The gains, and the evidence for them. Strong ones distort the first fit's own scale."""
    steady = whole
    for _ in range(_FITS):
        fits = [
            _flicker_of_part(whole[p], steady[p], error[p], profile, hazy, layers)
            for p in _stretches(len(whole))
        ]
        shares, amounts = (np.concatenate([fit[k] for fit in fits]) for k in (0, 1))
        steady = whole - amounts
        if shares.std() < _STRONG:
            break
    # A plane that is much dimmer than the rest says little of the lamp.
    gains = 1 + amounts / np.maximum(
        _scale(steady, error, _DIM_PLANE * (not hazy)), amounts / -0.99
    )
    return gains, sum(evidence for *_, evidence in fits)


def _steady_flicker(
    light: Light, known: np.ndarray, profile: np.ndarray, hazy: bool
) -> np.ndarray | float:
    """What is left once the gains that are `known` are taken out."""
    whole, error = np.maximum(light.whole, light.error) / known, light.error
    lit = known > _DARK_PLANE * np.median(known)
    z = np.arange(len(whole))
    quarters = (light.quarters / known[:, None]).T
    if not _quarters_agree(np.column_stack([np.interp(z, z[lit], one[lit]) for one in quarters])):
        return 1.0
    gains, evidence = _regressed(whole, error, profile, hazy, layers=True)
    # The fourth difference of white noise has 70 times its variance, and 0.455 of that as a median.
    fine = np.diff(np.log(whole), 4)
    typical = np.median(fine**2) / (70 * 0.455) > _TYPICAL**2 * np.mean(np.log(gains) ** 2)
    if evidence > _EVIDENCE and typical and gains.max() < _STRONGEST:
        return gains
    if not hazy or not lit.all():
        return 1.0
    # Haze keeps the planes' light even, so slow swings are the lamp's if the contrast has them.
    gains, evidence = _regressed(whole, error, profile, hazy, layers=False)
    steps = np.diff(np.log(gains))
    swings = gains.std() > _LEAST_SWING and np.median(steps**2) > _EVEN_SWING * np.mean(steps**2)
    sure = evidence > _EVIDENCE and swings and scales_contrast(light, np.log(gains), known)
    return gains if sure else 1.0


# A jump is judged against a cubic through so many planes round it. It may last so many.
_AROUND, _DEGREE, _LONGEST = 6, 3, 3
# It is at least this large, in natural logarithms, and this many times what those planes stray.
_LEAST, _CLEAR = 0.03, 10
# More freedom can only help a fit, so its score counts for this share.
_FREER = 0.6
# Under a PSF that was cut, it exceeds the bends that are left by this factor. A plane that fell
# by this logarithm has too little light to show any.
_OVER_OTHERS, _UNLIT = 1.5, -2
# All quarters of the field show it, to within this share.
_SPREAD = 0.25
# So many are looked for, each among so many of the most abrupt places.
_MOST_JUMPS, _PLACES = 6, 3
# The blocks of the field follow a gain if their changes go with their brightness at least this
# closely, and with a slope between these multiples of the gain's.
_CORRELATION, _SLOPES = 0.45, (0.6, 1.5)


class _Jump(NamedTuple):
    planes: np.ndarray
    stays: bool
    pliant: bool = False
    """Whether the curve has two more terms, and goes through two more planes."""


def _candidates(logs: np.ndarray) -> Iterator[_Jump]:
    bends = np.pad(abs(np.diff(logs, 2)), 1)
    places = [z for z in np.argsort(-bends)[:_PLACES] if bends[z] > _LEAST / 2]
    peaks = np.flatnonzero((bends > _LEAST) & (bends == ndimage.maximum_filter1d(bends, 3)))
    for pair in pairwise(peaks):  # Each would spoil the other's curve.
        if pair[1] - pair[0] <= _AROUND // 2 + 1 and set(pair) & set(places):
            yield _Jump(np.array(pair), False)
    for start in sorted({z + step for z in places for step in range(-_LONGEST, 2)}):
        for stop in range(start + 1, min(start + _LONGEST, len(logs)) + 1) if start >= 0 else ():
            yield _Jump(np.arange(start, stop), False)
        if _LONGEST <= start < len(logs) - _LONGEST and len(logs) > _AROUND + 2:
            yield _Jump(np.array([start]), False, pliant=True)
        if _LONGEST < start < len(logs) - _LONGEST:
            yield _Jump(np.arange(start, len(logs)), True)


def _fit(logs: np.ndarray, jump: _Jump) -> tuple[np.ndarray, float]:
    """The jump's size in each of its planes and each column of `logs`; how far the first strays."""
    z, first, last = np.arange(len(logs)), jump.planes[0], jump.planes[-1]
    inside = np.isin(z, jump.planes)
    if jump.stays:
        near = z[first - _AROUND // 2 - 1 : first + _AROUND // 2 + 1]
        design = np.column_stack([np.vander(near - first, _DEGREE + 1), inside[near]])
    else:
        order = np.argsort(abs(z[~inside, None] - jump.planes).min(axis=1), kind="stable")
        between = last - first + 1 - len(jump.planes)
        near = z[~inside][order[: _AROUND + 2 * jump.pliant + between]]
        # A cubic is no guide beyond the planes that it goes through.
        degree = _DEGREE if first > 1 and last < len(logs) - 2 else _DEGREE - 1
        design = np.vander(near - first, degree + 1 + 2 * jump.pliant)
    terms = np.linalg.lstsq(design, logs[near], rcond=None)[0]
    stray = float(abs(logs[near, 0] - design @ terms[:, 0]).max())
    if jump.stays:
        return np.tile(terms[-1], (len(jump.planes), 1)), stray
    return logs[inside] - np.vander(jump.planes - first, len(terms)) @ terms, stray


def scales_contrast(light: Light, logs: np.ndarray, known: np.ndarray) -> bool:
    """Whether gains with these logarithms are there, besides those that are `known`.

    A gain changes bright parts of the field the most. The haze of a layer changes all alike.
    """
    blocks = np.concatenate([one.means.reshape(len(logs), -1) for one in light.coarse], axis=1)
    blocks = blocks[:, np.isfinite(blocks).all(axis=0)] / known[:, None]
    pattern = np.diff(logs, 3)
    seen = pattern @ np.diff(blocks, 3, axis=0)
    expected = pattern @ np.diff(blocks * -np.expm1(-logs)[:, None], 3, axis=0)
    if len(seen) < _AROUND or not seen.std() or not expected.std():
        return False
    correlation = np.corrcoef(seen, expected)[0, 1]
    slope = correlation * seen.std() / expected.std()
    return bool(correlation > _CORRELATION and _SLOPES[0] < slope < _SLOPES[1])


def jump_gains(light: Light, hazy: bool, cut: bool) -> np.ndarray:
    """Each plane's. Unless the stack is `hazy`, a bright plane at an end may be the specimen's.

    If the PSF is `cut`, so may the haze of a layer be, which looks like a step.
    """
    error = light.error[:, None]
    logs = np.log(np.maximum(np.column_stack([light.whole, light.quarters]), error))
    found, ends = np.zeros(len(logs)), (0, len(logs) - 1)
    each = []
    for _ in range(_MOST_JUMPS):
        best, chosen = float(_CLEAR), None
        for jump in _candidates(logs[:, 0]):
            if jump.stays and cut:
                continue
            sizes, stray = _fit(logs, jump)
            whole = sizes[:, 0]
            at_end = not jump.stays and (jump.planes[0] in ends or jump.planes[-1] in ends)
            if abs(whole).min() < _LEAST or (at_end and not hazy and whole.max() > 0):
                continue
            noise = np.max(light.error[jump.planes] / np.exp(logs[jump.planes, 0] - whole))
            changes = np.expm1(sizes)
            plain = len(whole) == 1 and not jump.pliant
            score = abs(changes[:, 0]).min() / max(stray, noise) * (1 if plain else _FREER)
            if score <= best or abs(changes / changes[:, :1] - 1).max() > _SPREAD:
                continue
            trial = np.zeros(logs.shape)
            trial[jump.planes] = sizes
            doubted = jump.stays or (at_end and hazy)
            if not doubted or scales_contrast(light, trial[:, 0], np.exp(found)):
                best, chosen = score, trial
        if chosen is None:
            break
        logs -= chosen
        found += chosen[:, 0]
        each.append(chosen[:, 0])
    # Two such steps look like a short jump. Then there are others, which are as large.
    lit = found > _UNLIT
    others = float(abs(np.diff(logs[lit, 0], 2)).max(initial=0)) if cut else 0.0
    return np.exp(sum((one for one in each if abs(one).max() > _OVER_OTHERS * others), 0 * found))
