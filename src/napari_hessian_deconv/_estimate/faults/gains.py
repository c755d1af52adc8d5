"""A gain for each plane of a stack: the lamp's flicker and jumps, and the specimen's fading.

The light of the planes is their gains times a blur of the specimen. Whatever a specimen could give
is left to it. The rest counts as far as it predicts blocks of the field that were held out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, optimize

from ..._core.functions import Likelihood
from ..._core.operators.algebra import Embed, Grid, Interpolation, Sample
from ..._core.operators.filters import Convolution
from ..._core.solvers.richardson_lucy import RichardsonLucy, momenta
from ..._solve.psf import Part
from ..._spec.result import Notice, done, doubtful
from .. import holdout
from .limits import NoiseCurve, faded_in, proved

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


# No PSF is exact, so a sound stack may show this much flicker, or this share of the specimen's own
# changes from plane to plane. Its coarse copy may be off by this share of its light.
_WEAKEST, _INEXACT, _MODEL_ERROR = 0.002, 0.5, 0.01
# A PSF that is off, as in a sample of another index, passes for a change of the light's logarithm
# by so much over the stack. Stacks are mostly stored in the order of recording, so few brighten.
_LEAST_FALL, _LEAST_RISE = 0.1, 0.2
# With a specimen near one end it passes for more: for this share of the change that the specimen
# causes, or for so many times the misfit that it leaves.
_LEAST_SHARE, _PER_MISFIT = 0.3, 4
# No lamp flashes this brightly or flickers this much in a typical plane, and no stack that is worth
# restoring fades by this factor.
_BRIGHTEST, _WILDEST, _MOST_FADING = 2.2, 0.2, 10
# A plane with less than this gain got no light, and holds only noise.
_DARK_PLANE = 0.25
# A lone layer, jump or beat must explain this many times the variance that chance would. A beat of
# the lamp is looked for up to this period in planes.
_LONE_COST, _LONGEST_BEAT = 8, 8
# The fit starts from a smooth specimen. These follow the order of the shapes in `_split`.
_FIRST_VARIANCES = (1e-4, 1e-3, 1e-5, 1e-3, 1e-2, 1e-1, *[1e-3] * 5)
# The fit takes so many steps, on at most so many planes at a time: its cost is their cube.
_ROUNDS, _MOST_PLANES = 40, 128
# The coarse copy has at most so many layers, and light comes from these many blocks beyond it.
_LAYERS, _MARGINS = 16, (2, 3, 3)
_STEPS, _LEAST_COVERAGE = 40, 1e-4


def plane_gains(
    light: Light, parts: Sequence[Part], side: int, hazy: bool, wanted: Sequence[str]
) -> tuple[np.ndarray | None, list[Notice]]:
    """The gains of `light.planes` if there are any, with NaN where it is dark, and what to say.

    `side` is that of the field in pixels, and a `hazy` PSF is a widefield microscope's.
    """
    flicker = lamp_gains(light, axial_profile(parts, side), hazy)
    if flicker.max() > _BRIGHTEST or np.median(abs(flicker - 1)) > _WILDEST:
        return None, [_implausible("flicker" if "flicker" in wanted else "bleaching")]
    flicker = without_dark(flicker)
    rate = fading_rate(light, flicker, parts) if hazy and "bleaching" in wanted else 0.0
    if abs(rate) > math.log(_MOST_FADING):
        return None, [_implausible("bleaching")]
    gains, notices = np.exp(rate * np.linspace(0, 1, len(flicker))), []
    if "flicker" in wanted and (flicker != 1).any():
        gains *= flicker
        size = 100 * np.nanstd(flicker)
        text = f"The planes' brightness flickered by {size:.2g}% RMS, and was evened out."
        if dark := ", ".join(map(str, light.planes[np.isnan(flicker)])):
            text += f" Dark planes were treated as unobserved: {dark}."
        notices.append(done("flicker", text))
    if rate:
        ends = "first plane to the last" if rate < 0 else "last plane to the first"
        loss = -100 * math.expm1(-abs(rate))
        text = f"The light faded by {loss:.2g}% from the {ends}, as by bleaching"
        notices.append(done("bleaching", f"{text}, and was evened out to its mean."))
    if not notices:
        return None, []
    # The stack keeps its total light.
    lit = np.isfinite(gains)
    gains *= np.average(1 / gains[lit], weights=np.maximum(light.total, light.error)[lit])
    return gains, notices


def _implausible(kind: str) -> Notice:
    return doubtful(
        kind,
        f"The planes differ in brightness more than this PSF allows, and more than {kind} "
        "plausibly would, so they were left as they are. The PSF is probably wrong. Check it, and "
        "the kind of microscope: a confocal stack looks like this when it is taken for widefield.",
    )


def without_dark(gains: np.ndarray) -> np.ndarray:
    return np.where(gains > _DARK_PLANE, gains, np.nan)


def axial_profile(parts: Sequence[Part], side: int) -> np.ndarray:
    """What a point adds to the light of each plane. Of the haze, the field sees only so much."""
    depth = max(len(psf) for psf, _ in parts)
    profile = np.zeros(depth)
    for psf, pixel in parts:
        down, across = ((np.arange(size) - size // 2) * pixel for size in psf.shape[1:])
        seen = psf * np.outer(hann(down, side), hann(across, side)) if len(parts) > 1 else psf
        profile[depth // 2 - len(psf) // 2 :][: len(psf)] += seen.sum(axis=(1, 2))
    return np.maximum(profile, 0)


def lamp_gains(light: Light, profile: np.ndarray, hazy: bool) -> np.ndarray:
    """The gains that change from plane to plane, round a median of 1. All are 1 without proof."""
    none = np.ones(len(light.planes))
    stretches = np.array_split(np.arange(len(none)), -(-len(none) // _MOST_PLANES))

    def fitted(sums: np.ndarray, error: np.ndarray) -> np.ndarray:
        gains = np.concatenate([_split(sums[z], error[z], profile) for z in stretches])
        return gains / np.median(gains)

    share = 1.0
    if not hazy:
        miss = max(_beyond_any_blur(light.whole[z], light.error[z], profile) for z in stretches)
        if not (share := faded_in(miss, _WEAKEST)):
            return none
    gains = fitted(light.whole, light.error)
    steady = np.maximum(light.whole, 50 * light.error) / gains
    least = max(_WEAKEST, _INEXACT * _roughness(steady))
    if not (share := min(share, faded_in(_roughness(gains), least))):
        return none
    # The gains of the upper half of the field must predict the lower half, and the other way round.
    leads = []
    for half in (0, 1):
        others = fitted(light.quarters[:, 2 * half : 2 * half + 2].sum(axis=1), light.error)
        blocks = whole_blocks(
            [np.array_split(one.means, 2, axis=1)[1 - half] for one in light.coarse]
        )
        leads.append(lead_of(others, blocks))
    # A gain changes bright blocks the most, while an even layer adds the same to all.
    blocks = whole_blocks([one.means for one in light.coarse])
    contrast = lead_of(gains, blocks - blocks.mean(axis=1, keepdims=True)) if blocks.size else 0.0
    return gains ** (share * proved(min(leads)) * (1 - proved(-2 * contrast)))


def _roughness(values: np.ndarray) -> float:
    """The size of the white flicker whose logarithm has such third differences."""
    return math.sqrt(np.mean(np.diff(np.log(values), 3) ** 2) / 20)


def whole_blocks(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Those that all planes have, along the second axis."""
    blocks = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
    return blocks[:, np.isfinite(blocks).all(axis=0)]


def _bells(count: int, length: float) -> np.ndarray:
    return linalg.toeplitz(np.exp(-0.5 * (np.arange(count) / length) ** 2))


def lead_of(gains: np.ndarray, blocks: np.ndarray) -> float:
    """Over no gains, when each block of each plane is predicted from the other planes."""
    if blocks.shape[1] < 2:
        return 0.0
    misfits = []
    for its in (gains, np.ones(len(gains))):
        # The leave-one-out residuals of a Gaussian process have a closed form.
        smooth = np.outer(its, its) * (_bells(len(its), 3) + 10)
        inverse = np.linalg.inv(smooth + 0.01 * np.eye(len(its)))
        misfits.append(np.sum((inverse @ blocks) ** 2 / np.diag(inverse)[:, None], axis=0))
    return holdout.lead(*misfits)


def _layers(profile: np.ndarray, count: int) -> np.ndarray:
    """The light of a thin layer at each depth, inside the stack or beyond it."""
    layers = linalg.convolution_matrix(profile[::-1] / profile.max(), count).T
    return layers[:, layers.max(axis=0) > 0.01]


def _beyond_any_blur(sums: np.ndarray, error: np.ndarray, profile: np.ndarray) -> float:
    """The share of the planes' light that neither noise nor any specimen explains."""
    scale = np.maximum(sums, 50 * error)
    # The PSF that was given may be too long, so one that is a fifth shorter is allowed too.
    design = np.hstack([_layers(profile**power, len(sums)) for power in (1, 1.5)])
    design *= (scale.mean() / scale)[:, None]
    miss = optimize.nnls(design, sums / scale, maxiter=50 * design.shape[1])[1] ** 2
    return math.sqrt(max(miss - np.sum((error / scale) ** 2), 0) / len(sums))


def _split(sums: np.ndarray, error: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """The gains in `sums` = gains x specimen, by sparse Bayesian learning.

    The specimen is a sum of layers and of smooth curves. The gains are a sum of white flicker, of
    jumps in one plane, of steps and of beats. The data give each of these its variance.
    """
    count, level = len(sums), max(float(np.median(sums)), float(error.max()))
    sums, error = np.maximum(sums, error) / level, error / level
    layers, z = _layers(profile, count), np.arange(count)
    width = profile.sum() / profile.max()
    specimen = [layers, layers, *(_bells(count, width * k) for k in (0.25, 0.5, 1, 4))]
    beats = np.outer(z, np.linspace(2 * np.pi / _LONGEST_BEAT, np.pi, count))
    steps = (z[:, None] >= z[2:-1]) - 0.5
    lamp = [np.eye(count), np.eye(count), steps, np.cos(beats), np.sin(beats)]
    shapes = np.hstack(specimen + lamp)
    kind = np.repeat(np.arange(len(specimen + lamp)), [one.shape[1] for one in specimen + lamp])
    of_lamp, lone = kind >= len(specimen), (kind == 0) | (kind > len(specimen))
    group = np.unique(np.where(lone, np.arange(len(kind)), -1 - kind), return_inverse=True)[1]
    cost = np.where(lone, _LONE_COST, 1)
    variances, steady = np.array(_FIRST_VARIANCES)[kind], np.ones(count)
    for _ in range(_ROUNDS):
        scaled = np.where(of_lamp, shapes * steady[:, None], shapes)
        inverse = np.linalg.inv((scaled * variances) @ scaled.T + np.diag(error**2 + 1e-9) + 1)
        solved = inverse @ scaled
        pull, chance = sums @ solved, cost * np.einsum("zk,zk->k", solved, scaled)
        lamp_light = scaled @ (variances * pull * of_lamp)
        steady = np.maximum(sums - lamp_light, error)
        ratio = np.bincount(group, pull**2) / np.maximum(np.bincount(group, chance), 1e-30)
        variances = np.minimum(variances * np.sqrt(ratio)[group], sums.max() ** 2)
    # A plane that is much dimmer than the rest says little of the lamp.
    return np.maximum(1 + lamp_light / np.maximum(steady, 50 * error), 0.01)


def _coarse_psf(parts: Sequence[Part], block: Sequence[int], reach: Sequence[int]) -> np.ndarray:
    """The light that an evenly bright block puts in those round it."""
    total = np.zeros([2 * blocks + 1 for blocks in reach])
    for psf, pixel in parts:
        for size, side, blocks, step in zip(
            psf.shape, block, reach, (1, pixel, pixel), strict=True
        ):
            places = (np.arange(size) - size // 2) * step / side
            shares = np.maximum(1 - abs(places[:, None] - np.arange(-blocks, blocks + 1)), 0)
            psf = np.einsum("a...,ab->...b", psf, shares)
        total += psf
    total = np.maximum(total, 0)
    return total / total.sum()


def _fading_misfits(
    stack: np.ndarray, gains: np.ndarray, parts: Sequence[Part], block: Sequence[int]
) -> np.ndarray:
    """Of each column of a coarse stack, when the stack is restored under each row of gains."""
    stack = np.maximum(stack / np.nanmean(stack), 1e-3)
    seen = np.isfinite(stack)
    reach = [size + margin - 1 for size, margin in zip(seen.shape, _MARGINS, strict=True)]
    period = tuple(fft.next_fast_len(2 * far + 1, real=True) for far in reach)
    field = tuple(slice(m, m + n) for m, n in zip(_MARGINS, seen.shape, strict=True))
    support = tuple(slice(0, part.stop + part.start) for part in field)
    grid, wide = Grid(period, field, field), Grid(period, support, support)
    blur = Sample(grid) @ Convolution(grid, _coarse_psf(parts, block, reach)) @ Embed(wide)
    # Light from far away, and any error of the offset, is even.
    even, each = Interpolation.between((1, 1, 1), seen.shape), []
    for its in gains[:, :, None, None]:
        evened = np.where(seen, stack / its, 0).astype(np.float32)
        sources = [(blur, 1.0), (even, float(evened[seen].min() / 2))]
        estimate = RichardsonLucy(Likelihood(evened, seen), sources)
        for momentum in islice(momenta(), _STEPS):
            estimate.step(momentum, least_coverage=_LEAST_COVERAGE)
        each.append(holdout.deviance(1e3 * stack, 1e3 * its * estimate.predicted(ahead=False)))
    return np.nanmean(np.array(each)[:, :, seen.any(axis=0)], axis=1) / 1e3


def fading_rate(light: Light, flicker: np.ndarray | None, parts: Sequence[Part]) -> float:
    """The change of the gains' logarithm over a widefield stack, besides the `flicker`.

    Haze that leaves the field dims the planes as much as bleaching does. So a coarse copy is
    restored under three rates. Light cannot be negative, which is what tells the two apart.
    """
    z = np.linspace(-0.5, 0.5, len(light.planes))
    known = np.ones(len(z)) if flicker is None else flicker
    lit, totals = np.isfinite(known), light.total / known
    if totals[lit].min() <= 0 or np.ptp(light.planes) >= len(z):
        return 0.0
    trend = float(np.polyfit(z[lit], np.log(totals[lit]), 1)[0])
    least = _LEAST_FALL if trend < 0 else _LEAST_RISE
    if not (share := faded_in(abs(trend), least / 2)):
        return 0.0
    rates = math.copysign(max(0.4, abs(trend)), trend) * np.array([0, 0.75, 1.5])
    thickness = -(-len(z) // _LAYERS)

    def layers(planes: np.ndarray) -> np.ndarray:
        kept = planes[: len(z) // thickness * thickness]
        return kept.reshape(-1, thickness, *planes.shape[1:]).mean(axis=1)

    gains = np.exp(np.outer(rates, layers(z)))
    stacks = [(layers(one.means / known[:, None, None]), one.block) for one in light.coarse]
    fits = [
        _fading_misfits(stack, gains, parts, (thickness, *block))
        for stack, block in stacks
        if np.nansum(stack) > 0
    ]
    if sum(one.shape[1] for one in fits) < _BLOCKS:
        return 0.0
    # The misfits are parabolas in the rate. Every other column judges the rate that the rest chose.
    misfits, tried = np.hstack(fits), np.linspace(0, rates[-1], 200)
    curves = np.vander(tried, 3) @ np.polyfit(rates, misfits, 2)
    odd = np.arange(misfits.shape[1]) % 2 == 1
    chosen = [curves[curves[:, part].sum(axis=1).argmin()] for part in (~odd, odd)]
    held_out = np.maximum(np.where(odd, *chosen), misfits.min(axis=0) / 2)
    rate = tried[curves.sum(axis=1).argmin()]
    least = max(least, _LEAST_SHARE * abs(trend), _PER_MISFIT * math.sqrt(held_out.mean()))
    share *= faded_in(abs(rate), least)
    return float(rate * share * proved(holdout.lead(held_out + _MODEL_ERROR**2, misfits[0])))
