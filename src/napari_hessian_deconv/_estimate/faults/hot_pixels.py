"""Hot, dead and warm pixels, and cosmic rays: what is sharper than light through the PSF can be."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .limits import (
    BEYOND_CHANCE,
    JUMP_SHARE,
    NOISE_GROWTH,
    NoiseCurve,
    Sharpness,
    SpikeTest,
    measure_noise,
    predicted,
    unmixed_mean,
)

LONGEST, FLANK = 6, 3
"""The pixels of a run, and those of the ground at each of its ends."""
REACH = LONGEST + FLANK
"""A pixel is judged by those within this distance."""
SMALLEST = 6
"""The side of the smallest plane in which that can be done."""

# Noise with longer tails is found by going on from these two quantiles of the deviations, as many
# times their distance as takes a Gaussian to `BEYOND_CHANCE`. Faults are rarer than either.
_QUANTILES, _ONWARD = (0.9, 0.97), 7.3
_CALIBRATION_PIXELS = 40_000
# If the first quantile is this high, the finest scale held no noise, and its curve means nothing.
_SMOOTHED = 6
# More faulty pixels than this share are rather a texture that the PSF should not have passed.
_MOST_FAULTY = 0.08
# This share of defects spoils the measure of the noise.
_CROWDED = 0.01
_STRIP_PIXELS = 100_000
# A cluster is peeled in up to so many further passes.
_PASSES = 3
# The noise is measured again, up to so often and in so many pixels, while this share of them is
# faulty and the share grows by this factor.
_ROUNDS, _TRIED_PIXELS, _MANY, _STILL_GROWING = 8, 40_000, 5e-4, 1.05
# Next to the image's edge, a slope passes for up to this share of the contrast.
_EDGE_BEND = 0.35
# A fault of the camera shows at least this share of its mean in most planes.
_STEADY = 0.5
# In so many planes, no point of light stays in focus throughout.
_DEEP_STACK = 12

_Y, _X = np.mgrid[-2:3, -2:3].reshape(2, -1)
_RING = np.maximum(abs(_Y), abs(_X))
# A pixel from the four round it in a line.
_CUBIC = np.array([-1, 4, 4, -1]) / 6


def _padded(planes: np.ndarray) -> np.ndarray:
    return np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(2, 2)] * 2, "reflect")


def calibrated(test: SpikeTest, planes: np.ndarray) -> SpikeTest:
    """The test, widened to the noise that these planes really have."""
    stride = max(planes.size // _CALIBRATION_PIXELS, 1)
    rows = np.arange(0, planes.shape[0] * (planes.shape[1] - 4), stride)
    plane, row = np.divmod(rows, planes.shape[1] - 4)
    strips = planes[plane[:, None], row[:, None] + np.arange(5)]
    level = predicted(strips)
    deviation = abs(strips[:, 2:3, 2:-2] - level)
    deviation /= np.sqrt(test.noise.variance(level) * NOISE_GROWTH)
    deviation = deviation[np.isfinite(deviation)]
    if not deviation.size:
        return test
    usual, rare = np.quantile(deviation, _QUANTILES)
    if usual > _SMOOTHED and test.noise.gain:
        flat = NoiseCurve(float(np.nanmedian(test.noise.variance(level))))
        return calibrated(replace(test, noise=flat), planes)
    return replace(test, deviations=max(float(rare + _ONWARD * (rare - usual)), BEYOND_CHANCE))


def fitted(test: SpikeTest, planes: np.ndarray, steady: bool = False) -> SpikeTest:
    """The calibrated test. Many faults pass for noise, so they are taken out a few at a time.

    `steady` planes are means, whose noise is known.
    """
    rows = min(max(_TRIED_PIXELS // planes.shape[2], 4 * SMALLEST), planes.shape[1])
    step = -(-len(planes) * rows * planes.shape[2] // _TRIED_PIXELS)
    some = planes[len(planes) // 2 % step :: step, (planes.shape[1] - rows) // 2 :][:, :rows]
    best = calibrated(test, planes)
    # Unless the size of a photon is known, single ones would pass for faults.
    trial = test if test.noise.gain or steady else best
    before = 0.0
    for _ in range(_ROUNDS):
        found, filled = map(np.array, zip(*(without_spikes(p, trial) for p in some), strict=True))
        if found.mean() < max(_MANY, _STILL_GROWING * before) or not is_plausible(found):
            break
        before = found.mean()
        if not steady and (noise := measure_noise(filled, test.saturation)):
            step_now = noise.gain if trial.step == trial.noise.gain else trial.step
            trial = replace(trial, noise=noise, step=max(step_now, noise.gain))
        best = calibrated(trial, filled)
    return best


def _lone(
    padded: np.ndarray,
    level: np.ndarray,
    excess: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    test: SpikeTest,
) -> Found:
    """Those of these pixels that stand out from the rings round them."""
    plane = padded[2:-2, 2:-2]
    around = padded[y[:, None] + 2 + _Y, x[:, None] + 2 + _X]
    value, sharp = plane[y, x], test.sharpness
    first, second = (np.sort(around[:, ring == _RING], axis=1) for ring in (1, 2))
    middle = (first[:, 3] + first[:, 4]) / 2

    # Far from the median of its neighbours: this finds short tracks and clusters too.
    noise = test.allowance(np.maximum(middle, level[y, x]))
    low, high = second[:, 3], second[:, -4]
    # Mirrored at the image's edge, a slope becomes a ridge.
    inner = (np.minimum(y, x) > 1) & (y < plane.shape[0] - 2) & (x < plane.shape[1] - 2)
    noise = np.where(inner, noise, noise + high - low)
    hot = value - middle - noise > np.maximum(
        sharp.steepness * np.maximum(middle - low, 0), sharp.edge * (value - low)
    )
    dead = middle - value - noise > np.maximum(
        sharp.steepness * np.maximum(high - middle, 0), sharp.edge * (high - value)
    )
    outside = (value > np.maximum(first[:, 4], second[:, 11])) | (
        value < np.minimum(first[:, 3], second[:, 4])
    )

    # Far from the prediction: this finds lone pixels on slopes. A spike misleads its neighbours.
    top, bottom = np.maximum(first[:, -1], second[:, -1]), np.minimum(first[:, 0], second[:, 0])
    bend = np.where(inner, sharp.bend, sharp.bend + _EDGE_BEND)
    lone = abs(excess[y, x]) > noise + bend * (top - bottom)
    lone &= top < test.saturation
    others = (
        np.clip(y[:, None] + _Y, 0, len(plane) - 1),
        np.clip(x[:, None] + _X, 0, plane.shape[1] - 1),
    )
    lone &= abs(excess[y, x]) >= abs(excess[others]).max(axis=1, initial=0)

    faulty = (((hot | dead) & outside) | lone) & np.isfinite(top)
    # Light from beyond the edge may fall as steeply as it likes, so only the line along it counts.
    for place, size, line in ((y, len(plane), _Y == 0), (x, plane.shape[1], _X == 0)):
        beside = around[:, line & (_RING > 0)]
        rise = abs(value - beside @ _CUBIC) - test.allowance(beside.mean(axis=1)) / 2
        faulty &= (place % (size - 1) > 0) | (rise > sharp.bend * np.ptp(beside, axis=1))
    return Found(y[faulty], x[faulty], np.where(lone, level[y, x], middle)[faulty])


def _faulty(plane: np.ndarray, test: SpikeTest) -> Found:
    """In strips that stay in the processor's cache. Most have nothing to look at twice."""
    rows = max(_STRIP_PIXELS // plane.shape[1], 8 * REACH)
    found = []
    for start in range(0, len(plane), rows):
        top = max(start - REACH, 0)
        y, x, shown = _faulty_in_strip(plane[top : start + rows + REACH], test)
        own = (y + top >= start) & (y + top < start + rows)
        found.append(Found(y[own] + top, x[own], shown[own]))
    return Found(*map(np.concatenate, zip(*found, strict=True)))


def _faulty_in_strip(plane: np.ndarray, test: SpikeTest) -> Found:
    padded = _padded(plane)
    level = predicted(padded)
    excess, allowance = plane - level, test.allowance(level)
    y, x = np.divmod(np.flatnonzero(abs(excess) > allowance), plane.shape[1])
    if not y.size:
        return Found(y, x, level[y, x])
    found = [_lone(padded, level, excess, y, x, test)]
    if test.sharpness.foot and min(plane.shape) > 2 * FLANK:
        found.append(find_runs(plane, allowance, test))
    return Found(*map(np.concatenate, zip(*found, strict=True)))


def without_spikes(plane: np.ndarray, test: SpikeTest) -> tuple[np.ndarray, np.ndarray]:
    """Where one plane is faulty, and the plane with those pixels filled in."""
    found = np.zeros(plane.shape, bool)
    if min(plane.shape) < SMALLEST:
        return found, plane
    y, x, shown = _faulty(plane, test)
    plane = plane.copy() if y.size else plane
    # With the worst out of the way, the rest of a cluster shows.
    for _ in range(_PASSES):
        if not y.size:
            break
        found[y, x], plane[y, x] = True, shown
        rows = np.zeros(len(plane), bool)
        rows[y] = True
        near, read = (ndimage.maximum_filter1d(rows, 2 * far + 1) for far in (2, 2 + REACH))
        y, x, shown = _faulty(plane[read], test)
        y = np.flatnonzero(read)[y]
        new = near[y] & ~found[y, x]
        y, x, shown = y[new], x[new], shown[new]
    found[y, x], plane[y, x] = True, shown
    return found, plane


def find_spikes(plane: np.ndarray, test: SpikeTest) -> np.ndarray:
    """Where one plane is faulty."""
    return without_spikes(plane, test)[0]


def is_plausible(found: np.ndarray) -> bool:
    return bool(found.mean() <= _MOST_FAULTY)


def stand_ins(planes: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """In each plane and for each faulty pixel, the median of the nearest sound one on each side."""
    y, x = np.nonzero(faulty)
    sides = np.full((4, len(planes), len(y)), np.nan, np.float32)
    for side, (down, across) in zip(sides, ((0, 1), (0, -1), (1, 0), (-1, 0)), strict=True):
        left = np.arange(len(y))
        for step in range(1, REACH):
            rows = np.clip(y[left] + step * down, 0, faulty.shape[0] - 1)
            columns = np.clip(x[left] + step * across, 0, faulty.shape[1] - 1)
            sound = ~faulty[rows, columns]
            side[:, left[sound]] = planes[:, rows[sound], columns[sound]]
            left = left[~sound]
    sides.sort(axis=0)
    known = np.isfinite(sides).sum(axis=0, keepdims=True)
    low, high = (np.take_along_axis(sides, at // 2, 0)[0] for at in (known - 1, known))
    return (low + high) / 2


def all_defects(
    planes: np.ndarray, mean: np.ndarray, test: SpikeTest, volume: bool
) -> tuple[np.ndarray, SpikeTest]:
    """The `find_defects`, and the test for the noise that is left without them."""
    defects, before = find_defects(planes, mean, test, volume), 0.0
    for _ in range(_ROUNDS):
        if defects.mean() < max(_CROWDED, _STILL_GROWING * before) or not is_plausible(defects):
            break
        before, few = defects.mean(), planes[:: -(-planes.size // (4 * _TRIED_PIXELS))].copy()
        few[:, defects] = stand_ins(few, defects)
        noise = measure_noise(few, test.saturation) or test.noise
        test = calibrated(replace(test, noise=noise, step=min(test.step, noise.gain)), few)
        defects |= find_defects(planes, mean, test, volume)
    return defects, test


def find_defects(planes: np.ndarray, mean: np.ndarray, test: SpikeTest, volume: bool) -> np.ndarray:
    """The pixels that are faulty in all of these planes, which shows best in their `mean`.

    In a `volume`, the planes lie at different depths of one specimen.
    """
    count = len(planes)
    test = fitted(test.of_mean(count), mean[None], steady=True)
    found, filled = without_spikes(mean, test)
    suspect = found
    if volume and count >= _DEEP_STACK:
        # However sharp the PSF, light from a point fades with depth, and a fault does not.
        more, shown = without_spikes(mean, replace(test, sharpness=Sharpness(1.0, 1.0, 0.0)))
        suspect, filled = found | more, np.where(found, filled, shown)
    y, x = np.nonzero(suspect)
    size = mean[y, x] - filled[y, x]
    excess = np.nan_to_num(planes[:, y, x] - stand_ins(planes, suspect)) * np.sign(size)
    ranked, least = np.sort(excess, axis=0), _STEADY * abs(size)
    steady = np.where(found[y, x], ranked[(count - 1) // 2], ranked[count // 10]) > least
    defects = np.zeros(mean.shape, bool)
    defects[y[steady], x[steady]] = True
    return defects


# Faulty pixels that lie side by side: clusters, and the tracks of cosmic rays.
#
# Light rises from a foot that the PSF shapes. A run of faulty pixels jumps out of flat ground at
# both of its ends.

# The share of the allowance for noise that could hide a foot.
_HIDDEN_FOOT = 0.2
# Beyond its first step, the ground may slope by this many times as much.
_FURTHER = 1.5


class Found(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    shown: np.ndarray
    """What the neighbours show in their place."""


def runs_along_rows(plane: np.ndarray, allowance: np.ndarray, test: SpikeTest) -> Found:
    """`allowance` is what noise can add to each pixel."""
    foot, steps = np.float32(test.sharpness.foot), abs(np.diff(plane))
    jumps = steps[:, FLANK - 1 :]
    starts = (jumps > allowance[:, FLANK - 1 : -1]) & (foot * jumps > steps[:, FLANK - 2 : -1])
    y, x = np.nonzero(starts)
    places = x[:, None] + np.arange(LONGEST + 2 * FLANK)
    values = plane[y[:, None], np.minimum(places, plane.shape[1] - 1)]
    values[places >= plane.shape[1]] = np.nan
    sign = np.sign(values[:, FLANK] - values[:, FLANK - 1])
    found = [Found(y[:0], x[:0], sign[:0])]
    for length in range(1, LONGEST + 1 if y.size else 0):
        part = values[:, : length + 2 * FLANK]
        noise = test.allowance(np.maximum(part[:, FLANK - 1], part[:, -FLANK]))
        # Clipping hides how high the light goes, and so how low its foot may be.
        clipped = part.max(axis=1) >= test.saturation
        unclipped = np.maximum(part[:, :FLANK], part[:, -FLANK:]).max(axis=1) < test.saturation
        part = part * sign[:, None]
        hit = part[:, FLANK:-FLANK].min(axis=1) > np.maximum(part[:, FLANK - 1], part[:, -FLANK])
        hit &= unclipped  # Clipped ground is flat, whatever the light does.
        for end in (part, part[:, ::-1]):
            hit &= _jumps(end, noise, np.where(clipped, foot**2, foot))
        if hit.any():
            found.append(_with_spill(y[hit], x[hit], part[hit], sign[hit], noise[hit]))
    return Found(*map(np.concatenate, zip(*found, strict=True)))


def _jumps(part: np.ndarray, noise: np.ndarray, foot: np.ndarray) -> np.ndarray:
    """Whether each run begins too abruptly for light. All of them rise."""
    far, near, jump = np.diff(part[:, : FLANK + 1]).T
    ground = np.maximum(abs(near), abs(far) / _FURTHER) + _HIDDEN_FOOT * noise
    height = part[:, FLANK:-FLANK].max(axis=1) - part[:, FLANK - 1]
    return (jump > noise) & (jump > JUMP_SHARE * height) & (ground < foot * jump)


def _with_spill(
    y: np.ndarray, x: np.ndarray, part: np.ndarray, sign: np.ndarray, noise: np.ndarray
) -> Found:
    """The runs, and the pixel at either end if charge has spread to it."""
    faulty = np.zeros(part.shape, bool)
    faulty[:, FLANK:-FLANK] = True
    ends = []
    for end, its in ((part, faulty), (part[:, ::-1], faulty[:, ::-1])):
        ground = end[:, FLANK - 2]
        its[:, FLANK - 1] = end[:, FLANK - 1] - ground > noise / 2 + abs(ground - end[:, FLANK - 3])
        ends.append(np.where(its[:, FLANK - 1], ground, end[:, FLANK - 1]))
    run, at = np.nonzero(faulty)
    share = (at - FLANK + 1) / np.float32(part.shape[1] - 2 * FLANK + 1)
    return Found(
        y[run], x[run] + at, sign[run] * ((1 - share) * ends[0][run] + share * ends[1][run])
    )


def find_runs(plane: np.ndarray, allowance: np.ndarray, test: SpikeTest) -> Found:
    """Along the rows and the columns."""
    across, down = (
        runs_along_rows(plane, allowance, test),
        runs_along_rows(plane.T, allowance.T, test),
    )
    return Found(*map(np.concatenate, zip(across, (down.x, down.y, down.shown), strict=True)))


# Columns are averaged in pieces of these many pixels, and a bad one shows in so many pieces.
_PIECES, _FEWEST_PIECES = (8, 32, 128), 3
# A large plane has so many pieces at most. A line that is shorter matters little.
_MOST_PIECES = 40
# Light from outside the field can fall as steeply as it likes. So the two outermost columns must
# show the fault in this share of their pieces.
_AT_EDGE = 0.75
# Four neighbours predict a piece, and add this much to its variance: 1 + 2 (2/3)^2 + 2 (1/6)^2.
_NOISE_GROWTH = 35 / 18
_MEDIAN_DEVIATION, _SOME_PIECES = 0.6745, 4000
# A bad column differs by this many times as much as chance lets a stripe.
_OVER_STRIPES = 1.2
# More bad columns than this share, and this number, are stripes or a grating.
_MOST_SHARE, _MOST = 0.03, LONGEST


def bad_columns(plane: np.ndarray, test: SpikeTest) -> np.ndarray:
    """A truth value for each column."""
    bad = np.zeros(plane.shape[1], bool)
    for length in _PIECES:
        count = len(plane) // length
        if count < _FEWEST_PIECES or len(bad) < 2 * (LONGEST + FLANK):
            break
        pieces = plane[: count * length].reshape(count, length, -1)[:: -(-count // _MOST_PIECES)]
        its_test = test.of_mean(length)
        faulty = _faulty_pieces(unmixed_mean(pieces, 1, test.saturation), its_test)
        if faulty.sum(axis=0).max() < _FEWEST_PIECES:
            continue
        # One hot pixel moves the mean of its piece, but not the median.
        hits = (faulty & _faulty_pieces(np.median(pieces, axis=1), its_test)).sum(axis=0)
        hits[[0, 1, -2, -1]] *= hits[[0, 1, -2, -1]] >= _AT_EDGE * len(pieces)
        bad |= hits >= _FEWEST_PIECES
    return bad & (np.count_nonzero(bad) <= max(_MOST_SHARE * len(bad), _MOST))


def _faulty_pieces(pieces: np.ndarray, test: SpikeTest) -> np.ndarray:
    rim = FLANK + 1
    padded = np.pad(pieces, ((0, 0), (rim, rim)), "reflect")
    steps = (-4, -3, -2, -1, 1, 2, 3, 4)
    around = [padded[:, rim + step :][:, : pieces.shape[1]] for step in steps]
    level = (4 * (around[3] + around[4]) - around[2] - around[5]) / 6
    excess = np.fmax(abs(pieces - level), 0)
    some = np.s_[:: -(-pieces.size // _SOME_PIECES)]
    spread = np.sqrt(_NOISE_GROWTH * test.noise.variance(np.nan_to_num(level[some])))
    # Where all columns have offsets, a bad one must stand out from those.
    usual = float(np.median(excess[some] / spread)) / _MEDIAN_DEVIATION
    test = replace(test, deviations=max(test.deviations, _OVER_STRIPES * BEYOND_CHANCE * usual))
    allowance = test.allowance(level)
    faulty = excess > allowance
    if not test.sharpness.foot or not faulty.any():
        return np.zeros_like(faulty)
    at = np.nonzero(faulty)
    beside, own = np.array([one[at] for one in around]), excess[at]
    # Pairs on either side are blind to a slope.
    contrast = np.ptp(beside[:4] + beside[:3:-1], axis=0) / 2
    # At an edge, a piece differs from one side only.
    left, right = (pieces[at] - 2 * beside[near] + beside[far] for near, far in ((3, 2), (4, 5)))
    others = np.clip(at[1] + np.arange(-2, 3)[:, None], 0, pieces.shape[1] - 1)
    faulty[at] = (
        (own > allowance[at] + test.sharpness.bend * contrast)
        & (left * right > 0)
        & (np.minimum(abs(left), abs(right)) > own / 2)
        & (beside.max(axis=0) < test.saturation)
        & (own == excess[at[0], others].max(axis=0))
    )
    faulty[:, [0, 1, -2, -1]] = False
    found = np.pad(faulty, ((0, 0), (rim, rim)))
    found[runs_along_rows(padded, test.allowance(padded), test)[:2]] = True
    return found[:, rim:-rim]
