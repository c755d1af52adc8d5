"""The fading of a widefield stack along z.

The planes' light also changes as haze enters and leaves the field, by as much as bleaching does. So
a coarse copy of the stack is restored under three rates of fading, and the rate that the PSF
explains best is interpolated. Light cannot be negative, which is what tells the two apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np
from scipy import fft

from ..._core.functions import Likelihood
from ..._core.operators.algebra import Embed, Grid, Interpolation, Sample
from ..._core.operators.filters import Convolution
from ..._core.solvers.richardson_lucy import RichardsonLucy, momenta
from ..._solve.psf import Part
from .flicker import Light

# The coarse copy has at most so many layers, and light comes from these many blocks beyond it.
_LAYERS, _MARGINS = 16, (2, 4, 4)
_STEPS, _LEAST_COVERAGE = 40, 1e-4
# Rates are changes of the light's natural logarithm from the first plane to the last. Those tried
# are these multiples of the total light's own, or of this one if it is more.
_MULTIPLES, _LEAST_TRIED = np.array([0, 0.75, 1.5]), 0.4
# A stack whose total light changes by less is not examined.
_WORTH_A_LOOK = 0.08
# A PSF that is off, as in a sample of another index, passes for a rate of up to about 0.2. Stacks
# are mostly stored in the order of recording, so one that brightens needs the stronger sign.
_LEAST_FALL, _LEAST_RISE = 0.15, 0.25
# Without the fading, the misfit must be this many times as large. A PSF that was cut loses light
# with depth, and then sound stacks reach 1.25 if their blocks differ by this share of their mean.
_CLEARLY, _CLEARLY_IF_CUT, _PATCHY = 1.07, 1.3, 0.4
# Where the specimen causes most of the change, as a bright layer does, the blocks are too coarse
# to judge the rest. So the rate must be this share of it.
_LEAST_SHARE = 0.4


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


def _misfits(stacks: np.ndarray, parts: Sequence[Part], block: Sequence[int]) -> np.ndarray:
    """Pearson's chi-squared of each coarse stack, after accelerated Richardson-Lucy steps."""
    seen = np.isfinite(stacks[0])
    stacks = np.where(seen, np.maximum(stacks / np.nanmean(stacks), 1e-3), 0).astype(np.float32)
    reach = [size + margin - 1 for size, margin in zip(seen.shape, _MARGINS, strict=True)]
    period = tuple(fft.next_fast_len(2 * far + 1, real=True) for far in reach)
    field = tuple(slice(m, m + n) for m, n in zip(_MARGINS, seen.shape, strict=True))
    support = tuple(slice(0, part.stop + part.start) for part in field)
    grid, wide = Grid(period, field, field), Grid(period, support, support)
    blur = Sample(grid) @ Convolution(grid, _coarse_psf(parts, block, reach)) @ Embed(wide)
    # Light from far away, and any error of the offset, is even.
    even, misfits = Interpolation.between((1, 1, 1), seen.shape), []
    for stack in stacks:
        sources = [(blur, 1.0), (even, float(stacks[:, seen].min() / 2))]
        estimate = RichardsonLucy(Likelihood(stack, seen), sources)
        for momentum in islice(momenta(), _STEPS):
            estimate.step(momentum, least_coverage=_LEAST_COVERAGE)
        expected = estimate.predicted(ahead=False)
        misfits.append(np.sum(seen * (stack - expected) ** 2 / expected, dtype=float))
    return np.array(misfits)


def fading_rate(light: Light, flicker: np.ndarray | None, parts: Sequence[Part]) -> float:
    """Zero unless it is sure. `flicker` holds the gains that were found before."""
    z = np.linspace(-0.5, 0.5, len(light.planes))
    gains = np.ones(len(z)) if flicker is None else flicker
    lit, totals = np.isfinite(gains), light.total / gains
    if totals[lit].min() <= 0 or np.ptp(light.planes) >= len(z):
        return 0.0
    trend = float(np.polyfit(z[lit], np.log(totals[lit]), 1)[0])
    if abs(trend) < _WORTH_A_LOOK:
        return 0.0
    rates = np.sign(trend) * max(_LEAST_TRIED, abs(trend)) * _MULTIPLES
    thickness = -(-len(z) // _LAYERS)
    kept = len(z) // thickness * thickness
    misfits = np.zeros(len(rates))
    for column in light.coarse:
        stacks = (column.means * (np.exp(-np.outer(rates, z)) / gains)[:, :, None, None])[:, :kept]
        stacks = stacks.reshape(len(rates), -1, thickness, *stacks.shape[2:]).mean(axis=2)
        if np.isfinite(stacks).any() and np.nanmean(stacks) > 0:
            misfits += _misfits(stacks, parts, (thickness, *column.block))
    parabola = np.polyfit(rates, misfits, 2)
    if parabola[0] <= 0:
        return 0.0
    rate = float(np.clip(-parabola[1] / (2 * parabola[0]), rates.min(), rates.max()))
    blocks = np.concatenate([column.means.ravel() for column in light.coarse])
    patchy = np.nanstd(blocks) > _PATCHY * np.nanmean(blocks)
    margin = _CLEARLY_IF_CUT if patchy and len(parts) == 1 else _CLEARLY
    clear = misfits[0] > margin * np.polyval(parabola, rate)
    clear &= rate / trend > _LEAST_SHARE
    return rate if clear and not -_LEAST_FALL < rate < _LEAST_RISE else 0.0
