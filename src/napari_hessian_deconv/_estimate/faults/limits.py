"""What a sound pixel can do: how far noise moves it, how sharp it can be, and where it clips.

Throughout this package a plane is float32, with NaN where it is not observed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._solve.psf import focal_plane
from ..noise import fit_camera, fit_line, measure_patches

# Gaussian noise passes this many standard deviations once in five hundred million pixels.
BEYOND_CHANCE = 6.0
# What the prediction's own noise adds to a pixel's: 1 + 4 (1/3)^2 + 4 (1/12)^2.
NOISE_GROWTH = 53 / 36
JUMP_SHARE = 0.5
"""A step of this share of a peak's height is a jump."""
# However wide the PSF, a jump is no more abrupt than this, and under this it cannot be told.
_HIGHEST_FOOT, _LOWEST_FOOT = 0.25, 0.01
# Enough patches to fix the gain to a few percent.
_PATCHES, _FEWEST_PATCHES = 1500, 8
# A PSF is often given too wide, so light may be as sharp as one of this share of its width allows.
_NARROWER = 0.7
# The PSF's own roughness counts this many times, as neighbouring sources can add theirs.
_OVERLAP = 2.5
# However wide the PSF, this share of the contrast round a pixel is left to the specimen.
_LEAST_BEND = 0.25
# A PSF with edges of this size, as a box or a disc has, makes jumps of its own.
_ROUGH_PSF = 0.4
# So does one that falls to this share within a pixel.
_TOO_SHARP = 0.1
# A correction begins at a held-out lead of this many standard errors.
_PROOF = 3.0


def faded_in(value: float, least: float) -> float:
    """Rises from 0 at `least` to 1 at half as much again, so that like images are treated alike."""
    return min(max(2 * (value / least - 1), 0.0), 1.0)


def proved(lead: float) -> float:
    """The share of a correction that is made, given its `holdout.lead` over making none."""
    return faded_in(lead, _PROOF)


@dataclass(frozen=True)
class NoiseCurve:
    """A pixel's noise variance against its level."""

    least: float
    gain: float = 0.0
    zero: float = 0.0
    offset: float | None = None
    """The camera's, if the noise shows it."""
    zero_error: float = math.inf

    def variance(self, level: np.ndarray) -> np.ndarray:
        return np.maximum((level - self.zero) * self.gain, self.least)

    def of_mean(self, count: int) -> NoiseCurve:
        """For the mean of so many planes."""
        return replace(self, least=self.least / count, gain=self.gain / count)


def measure_noise(planes: np.ndarray, saturation: float | None) -> NoiseCurve | None:
    """None for a drawing or a noiseless simulation, and for too few pixels to tell."""
    seen = planes < (math.inf if saturation is None else saturation)
    patches = measure_patches([(planes, seen)], _PATCHES)
    patches = patches[patches.variance > 0]
    if len(patches) < _FEWEST_PATCHES:
        return None
    usual = float(np.median(patches.variance))
    line = fit_line(patches)
    if line is None or not line.convincing:
        return NoiseCurve(usual)
    offset = fit_camera(patches, line, patches.pixels.ravel()).offset
    darkest = line.gain * (float(np.quantile(patches.mean, 0.02)) - line.zero)
    return NoiseCurve(max(darkest, usual / 20), line.gain, line.zero, offset, line.zero_error)


def unmixed_mean(values: np.ndarray, axis: int, saturation: float) -> np.ndarray:
    """NaN where only some are clipped: such a mean has shoulders, and does not show why."""
    if values.shape[axis] == 1:
        return values.squeeze(axis)
    # Along a short axis that is contiguous, this is several times quicker than the method.
    mean: np.ndarray = np.einsum("...k->...", np.moveaxis(values, axis, -1)) / values.shape[axis]
    if saturation < math.inf and np.fmax.reduce(values, None) >= saturation:
        clipped = values >= saturation
        mean[clipped.any(axis=axis)] = np.nan
        mean[clipped.all(axis=axis)] = saturation
    return mean


def predicted(padded: np.ndarray) -> np.ndarray:
    """Each pixel from its neighbours one and two steps along both axes; exact for a cubic.

    The last two axes lose two pixels at each end.
    """
    p = padded
    near = p[..., 1:-3, 2:-2] + p[..., 3:-1, 2:-2]
    near += p[..., 2:-2, 1:-3]
    near += p[..., 2:-2, 3:-1]
    near *= 4
    for far in (p[..., :-4, 2:-2], p[..., 4:, 2:-2], p[..., 2:-2, :-4], p[..., 2:-2, 4:]):
        near -= far
    near /= 12
    return near


@dataclass(frozen=True)
class Sharpness:
    """Bounds on how a point of light stands out from the pixels round it."""

    bend: float
    """Its excess over `predicted`, in ranges of its neighbours."""
    steepness: float
    """Its step down to the first ring of neighbours, in steps from that ring to the second."""
    edge: float
    """The share of its height by which the PSF's own edges exceed `predicted`."""
    foot: float = 0.0
    """The least step before a jump, as a share of it."""


def sharpness_of(psf: np.ndarray) -> Sharpness:
    """For a PSF on the image's grid. The bounds are those of a Gaussian that is a bit narrower."""
    focal = np.pad(focal_plane(psf), 4)
    y, x = np.unravel_index(focal.argmax(), focal.shape)
    peak = focal[y, x]
    # Of a Gaussian, the geometric mean of two opposite neighbours is exp(-1 / 2 sigma^2).
    products = (focal[y - 1, x] * focal[y + 1, x], focal[y, x - 1] * focal[y, x + 1])
    near = max(math.sqrt(max(min(products), 0)) / peak, 0.01) ** (1 / _NARROWER**2)
    near = min(near, 0.99)
    edge = _OVERLAP * float(np.abs(focal[2:-2, 2:-2] - predicted(focal)).max() / peak)
    bend = (1 - (4 * near - near**4) / 3) / (near - near**8)
    ring = (near + near**2) / 2
    foot = 0.0 if near < _TOO_SHARP or edge > max(_ROUGH_PSF, bend) else _foot(near)
    return Sharpness(max(bend, edge, _LEAST_BEND), (1 - ring) / (ring - near**5), edge, foot)


def _foot(near: float) -> float:
    """Of a Gaussian that has this share of its height one pixel from its middle."""
    distance = np.linspace(0.5, 4, 71)
    outer, first, inner = (near ** ((distance + step) ** 2) for step in (1, 0, -1))
    height = near ** ((distance - np.round(distance)) ** 2) - first
    jumps = inner - first > JUMP_SHARE * np.maximum(height, 1e-9)
    jumps &= distance > 1.5
    foot = float(np.min((first - outer)[jumps] / (inner - first)[jumps], initial=_HIGHEST_FOOT))
    return foot if foot > _LOWEST_FOOT else 0.0


@dataclass(frozen=True)
class SpikeTest:
    noise: NoiseCurve
    sharpness: Sharpness
    deviations: float = BEYOND_CHANCE
    """How many standard deviations of the noise a sound pixel stays within."""
    step: float = 0.0
    """The size of a photon or a grey level. A few of them together are no fault."""
    saturation: float = math.inf

    def allowance(self, level: np.ndarray) -> np.ndarray:
        """What noise can add. The last term is the longer upper tail of a count."""
        spread = np.sqrt(self.noise.variance(level) * np.float32(NOISE_GROWTH))
        spread *= self.deviations
        spread += BEYOND_CHANCE**2 / 6 * self.step
        return spread

    def of_mean(self, count: int) -> SpikeTest:
        """For the mean of so many pixels."""
        return replace(self, noise=self.noise.of_mean(count), step=self.step / count)


# How values were stored: where they clip, and whether they wrapped round in an unsigned type.

_CEILINGS = tuple(2**bits - 1 for bits in (8, 10, 12, 14, 15, 16))
# Fewer pixels than this at the maximum are chance.
_LEAST_PILE = 3
# A recording has at least this many levels, and no other level holds this share of its pixels.
_LEAST_LEVELS, _FLAT_SHARE = 32, 0.25
# The lowest level may, if so many pixels stand alone above it.
_LEAST_PHOTONS = 10
# A pile holds this many times the mean count of the levels just below it: at a bit depth's ceiling,
# where clipping is likely, and anywhere else. Tuned.
_PILE_AT_CEILING, _PILE_ELSEWHERE, _LEVELS_BELOW = 2, 5, 8


def _lone_photons(samples: Sequence[np.ndarray], lowest: float) -> int:
    """A counting detector's background is flat too, but for such pixels."""
    total = 0
    for dark in (sample == lowest for sample in samples):
        total += int(np.count_nonzero(dark[..., :-2] & ~dark[..., 1:-1] & dark[..., 2:]))
    return total


def find_saturation(samples: Sequence[np.ndarray], any_value: bool) -> float | None:
    """The clipping level, if pixels pile up at a bit depth's ceiling, or at `any_value`.

    For unsigned or 16-bit integers the type's own ceiling always counts, as the samples may have
    missed the clipped pixels.
    """
    dtype = samples[0].dtype
    if dtype.kind == "b":
        return None
    fallback = float(np.iinfo(dtype).max) if dtype.kind in "ui" else None
    if fallback is None and not any_value:
        return None
    finite = [
        s if dtype.kind != "f" or np.isfinite(s).all() else s[np.isfinite(s)] for s in samples
    ]
    top = max((values.max() for values in finite if values.size), default=None)
    if top is None:
        return None
    piled = sum(np.count_nonzero(values == top) for values in finite)
    if piled < _LEAST_PILE:
        return fallback
    values = np.concatenate([values.ravel() for values in finite])
    levels, counts = np.unique(values, return_counts=True)
    # A drawing or a noiseless simulation has a plateau too, but few levels or a flat background.
    if len(levels) < _LEAST_LEVELS or piled > values.size / 2:
        return None
    ceiling = fallback is not None and int(top) in _CEILINGS
    dark = _lone_photons(samples, levels[0]) >= _LEAST_PHOTONS
    noisy = counts[int(dark) : -1].max() < _FLAT_SHARE * values.size or ceiling
    usual = counts[-1 - _LEVELS_BELOW : -1].mean()
    enough = piled > (_PILE_AT_CEILING if ceiling else _PILE_ELSEWHERE) * usual
    if enough and noisy and (ceiling or any_value):
        return float(top)
    return fallback


# Wrapped values lie in this top share of the type's range, and none in as wide a gap below it.
_TOP = 1 / 8
# Noise spreads them over several values, where saturation would give one.
_FEWEST_LEVELS = 2
# The same noise leaves values just above zero: within this many times the reach of those below.
_REACHES = 1


def wrap_modulus(samples: np.ndarray) -> float | None:
    """What wrapped values exceed their true ones by, or None. They may have become floats since."""
    top = float(np.fmax.reduce(samples, axis=None))
    for modulus in (2.0**8, 2.0**16, 2.0**32):
        if (1 - _TOP) * modulus <= top < modulus:
            high = samples[samples >= (1 - 2 * _TOP) * modulus]
            levels = np.unique(high)
            reach = modulus - float(levels[0])
            wrapped = (
                len(levels) >= _FEWEST_LEVELS
                and reach <= _TOP * modulus
                and modulus - top <= reach / 2
                and 0 <= np.fmin.reduce(samples, axis=None) <= _REACHES * reach
                and np.array_equal(levels, np.round(levels))
            )
            return modulus if wrapped else None
    return None


def unwrapped(pixels: np.ndarray, modulus: float) -> np.ndarray:
    """As floats. A pixel counts as wrapped from the middle of the gap."""
    exact: np.ndarray = pixels.astype(np.float32 if modulus <= 2**16 else np.float64)
    exact[exact >= (1 - 1.5 * _TOP) * modulus] -= modulus
    return exact
