"""Find the few sets of optics that make a specimen sharpest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, ndimage

from ..._core.arrays import (
    Array,
    like,
    namespace,
    on_host,
    positive,
    taper,
    transfer_function,
    transform,
    window,
)
from ..._core.devices import here
from ..._estimate.holdout import lead
from ..._spec.result import Checkpoint
from ..microscope import ABERRATIONS, DIRECTIONS, Optics
from ..response import main_lens
from .trial import SHALLOWEST_UM, Specimen, Spectrum

# Gains in sharpness. At the first look, most sound stacks promise under 0.003, and the faintest
# fault of the tuning cases 0.015. A term must also add a share of the whole gain, since a large
# fault leaks into the other terms.
WORTH_A_SEARCH, _WORTH_A_TRIAL = 0.004, 0.006
_WORTH_A_TERM, _TERM_SHARE = 0.002, 0.01
# Radians rms: the probe of the first look, and the steps of the sweeps that follow.
_PROBE, _SWEEPS = 0.25, (0.2, 0.15, 0.1)
# A weaker term costs under 1% of the peak. A stronger one is a broken microscope, or a wrong fit.
_WEAKEST, _STRONGEST = 0.08, 1.5
# A cell with a bright base and a fading top mimics up to this much spherical aberration.
_MIMICKED = 0.18
# The mismatches that are scanned, in radians rms, and the greatest depth that is believed.
_STRENGTHS, _DEEPEST_UM = (0.2, 0.4, 0.8, 1.6, 3.2), 300
# Index and depth trade off, so a few indices serve: water, cells, and two grades of mountant. They
# are listed by how likely they are. Nearer the immersion's than this, an index explains nothing.
_INDICES, _LEAST_MISMATCH = (1.37, 1.335, 1.41, 1.46, 1.52), 0.035
# With the depth given, the index itself can be told, within these limits.
_INDEX_SCAN = np.arange(1.33, 1.571, 0.03)
# Candidates within this share of the best gain are too close for sharpness to tell apart. Among
# indices it favours those whose PSF changes least with depth, by up to the second share.
_CLOSE, _CLOSE_INDEX = 0.1, 0.3
# A slight mismatch far down looks like a greater one nearer by, and most stacks lie within this.
_USUAL_UM = 15
# The mismatches at which the spectrum is read. Sound stacks were seen to mimic the first two.
_LONG = (0.45, 0.65, 0.9, 1.3, 1.8)
# A longer PSF must gain this much log-likelihood. That soon levels off, so the least mismatch with
# this share of the gain is taken.
_LIKELIER, _MOST_OF_IT = 100, 0.75
# A stack of fewer depths of field cuts the PSF's cones short, and sharpness then finds too little
# of a round aberration. Restorations try these multiples of it.
_THIN, _STRONGER = 11, (1.4, 2.0, 2.8)
# In standard errors: how clearly a specimen's parts must prefer an aberration to its opposite.
_AGREED = 2

_SPHERICAL, *_NOT_ROUND = ABERRATIONS
_PAIRS = (_NOT_ROUND[2:], _NOT_ROUND[:2])


@dataclass(frozen=True)
class Finalists:
    """What sharpness proposes, and restorations are to judge."""

    round: list[Optics]
    """Optics that are about equally sharp, the likeliest first. It may be just those given."""
    terms: list[dict[str, Any]]
    """Further aberrations, one kind at a time, where they add to the sharpness."""
    doubted: tuple[str, ...] = ()
    """Fields whose values may be too low."""

    def stronger(self, optics: Optics) -> list[Optics]:
        """With ever more of the depth or the spherical aberration, if that was underrated."""
        for name in self.doubted:
            if value := getattr(optics, name):
                limit = _DEEPEST_UM if name == "depth_um" else _STRONGEST
                more: list[Any] = [
                    round(k * value, 2) for k in _STRONGER if k * abs(value) <= limit
                ]
                return [replace(optics, **{name: one}) for one in more]
        return []


def free_fields(given: Optics) -> list[str]:
    """What the user left open, and would change the PSF."""
    names = [name for name in ABERRATIONS if getattr(given, name) is None]
    if given.sample_index is None:
        names.append("sample_index")
    if given.sample_index is None or given.mismatched:
        names += [name for name in ("depth_um", "direction") if getattr(given, name) is None]
    elif given.direction is None and any(getattr(given, name) for name in ABERRATIONS):
        names.append("direction")
    return names


def first_look(score: Sharpness, given: Optics) -> dict[str, float]:
    """The gain that each aberration promises. Spherical stands in for all that is round."""
    free = set(free_fields(given))
    names = [name for name in _NOT_ROUND if name in free]
    if free - set(_NOT_ROUND):
        names.append(_SPHERICAL)
    gains = {name: _step(score, given, name, _PROBE)[1] for name in names}
    if "direction" in free and any(getattr(given, name) for name in ("sample_index", *ABERRATIONS)):
        turned = score(replace(given, direction="towards")) - score(given)
        gains[_SPHERICAL] = max(gains[_SPHERICAL], turned)
    return gains


def finalists(
    score: Sharpness, given: Optics, promise: dict[str, float], report: Callable[[float], None]
) -> Finalists | None:
    """None if nothing is notably sharper than `given`, or likelier."""
    free = free_fields(given)
    round_ones = [given]
    if promise.get(_SPHERICAL, 0) > _WORTH_A_TERM:
        round_ones = _round_candidates(score, given, free, report)
    terms = [name for name in _NOT_ROUND if name in free]
    # A fitted mismatch has taken up the spherical aberration already.
    if (
        _SPHERICAL in free
        and not {"sample_index", "depth_um"} & _changes(given, round_ones[0]).keys()
    ):
        terms.append(_SPHERICAL)
    best = round_ones[0]
    for number, step in enumerate(_SWEEPS):
        before = score(best)
        for name in terms:
            best = _step(score, best, name, step)[0]
        report(0.6 + 0.4 * (number + 1) / len(_SWEEPS))
        if score(best) - before < _WORTH_A_TERM:
            break
    best = _agreed(score, given, _pruned(score, given, best, terms))
    if score(best, by_depth=True) < score(given, by_depth=True) + _WORTH_A_TRIAL:
        return longer(score, given)
    # Spherical aberration on top of other findings is judged by itself, like coma.
    added = [] if _SPHERICAL in _changes(given, round_ones[0]) else [[_SPHERICAL]]
    changes, groups = _changes(given, best), [*added, *_PAIRS]
    terms_found = [{name: changes[name] for name in group if name in changes} for group in groups]
    first = replace(best, **{name: getattr(given, name) for group in groups for name in group})
    span_um = score.specimen.photons.shape[1] * score.specimen.voxel_um[0]
    thin = span_um < _THIN * main_lens(given.completed()[0]).axial_scale_um
    doubted = tuple(name for name in ("depth_um", _SPHERICAL) if thin and name in free)
    round_ones = [first, *round_ones[1:], *_longer(score, given, round_ones[0])]
    return Finalists(round_ones, list(filter(None, terms_found)), doubted)


def longer(score: Sharpness, given: Optics) -> Finalists | None:
    """For a stack that is no sharper with any other PSF: the mismatches that its spectrum shows."""
    found = _longer(score, given, given)
    return Finalists(found, []) if found else None


def _longer(score: Sharpness, given: Optics, best: Optics) -> list[Optics]:
    """Deeper optics than `best`, if the stack has lost more along z than those explain."""
    if "depth_um" not in free_fields(given):
        return []
    index, ways = best.sample_index, _directions(given)
    if best.depth_um:
        ways = [best.direction]
    elif index is None:
        immersion = given.completed()[0].immersion_index or 0
        index = next(n for n in _INDICES if abs(n - immersion) >= 2 * _LEAST_MISMATCH)
    assert index is not None

    def likelihood(strength: float) -> float:
        return score.likelihood(_mismatch(score, given, index, ways[0], math.log(strength)))

    if likelihood(_LONG[2]) < likelihood(_LONG[1]):
        return []
    known = max(likelihood(_LONG[0]), score.likelihood(best))
    gains = {strength: likelihood(strength) - known for strength in _LONG[2:]}
    if (most := max(gains.values())) < _LIKELIER:
        return []
    strength = min(one for one, gain in gains.items() if gain >= _MOST_OF_IT * most)
    found = [_mismatch(score, given, index, way, math.log(strength)) for way in ways]
    found = [one for one in found if (one.depth_um or 0) > (best.depth_um or 0)]
    return sorted(found, key=score, reverse=True)


def _directions(given: Optics) -> Sequence[str | None]:
    return DIRECTIONS if "direction" in free_fields(given) else (given.direction,)


def _changes(given: Optics, other: Optics) -> dict[str, Any]:
    return {name: value for name, value in vars(other).items() if value != getattr(given, name)}


def _round_candidates(
    score: Sharpness, given: Optics, free: list[str], report: Callable[[float], None]
) -> list[Optics]:
    """The mismatches, and the spherical aberration, that explain the specimen about equally."""
    directions, plain = _directions(given), []
    if _SPHERICAL in free:

        def spherical(value: float) -> Optics:
            return replace(given, spherical_rad=round(value, 2))

        value = _peak(lambda x: score(spherical(x)), np.linspace(-_STRONGEST, _STRONGEST, 9))
        if abs(value) >= _MIMICKED:
            plain = [spherical(value)]
        elif not given.mismatched and not any(getattr(given, name) for name in ABERRATIONS):
            return [given]
    if "depth_um" in free:
        found = _depths(score, given, directions, report)
    elif "sample_index" in free:
        found = [_index(score, replace(given, direction=way)) for way in directions]
    else:
        found = [replace(given, direction=way) for way in directions]
        if len(found) > 1 and _SPHERICAL in free:
            return [max(found, key=partial(score, by_depth=True))]
    found += plain
    start = score(given, by_depth=True)
    gains = [score(one, by_depth=True) - start for one in found]
    if max(gains, default=0) < _WORTH_A_TERM:
        return [given]
    shares = {one: gain / max(gains) for one, gain in zip(found, gains, strict=True)}
    media = [one for one in found if one not in plain and shares[one] >= 1 - _CLOSE_INDEX]
    best_medium = max((shares[one] for one in media), default=0)
    # Elsewhere a great mismatch also dims the deeper planes, and would explain a cell's fading top.
    if given.model == "widefield":
        deepest = max(_USUAL_UM, min((one.depth_um or 0 for one in media), default=0))
        media = [one for one in media if (one.depth_um or 0) <= deepest]
    # The phases have set each medium's depth. The amplitudes tell the media apart.
    media.sort(key=score.likelihood, reverse=True)
    others = [one for one in plain if shares[one] >= 1 - _CLOSE]
    if not media or best_medium < 1 - _CLOSE:
        return others + media[:1]
    sharpest = max(media, key=shares.__getitem__)
    return list(dict.fromkeys([media[0], sharpest, *media]))[:2] + others


def _depths(
    score: Sharpness,
    given: Optics,
    directions: Sequence[str | None],
    report: Callable[[float], None],
) -> list[Optics]:
    """For each likely index, the best direction and depth."""
    immersion = given.completed()[0].immersion_index or 0
    indices: Sequence[float] = [n for n in _INDICES if abs(n - immersion) >= _LEAST_MISMATCH]
    if given.sample_index is not None:
        indices = [given.sample_index]
    elif immersion < _INDICES[1] - 0.1:  # From air, all samples look much alike.
        indices = _INDICES[:1]

    at = partial(_mismatch, score, given)
    # The sign of the aberration is that of the mismatch times that of the direction.
    by_sign: dict[bool, tuple[float, float]] = {}
    pairs = [(n, way, (n < immersion) == (way == "towards")) for n in indices for way in directions]
    for index, way, sign in pairs:
        if sign not in by_sign:
            line = partial(at, index, way)
            best = _peak(lambda x: score(line(x)), np.log(_STRENGTHS), rounds=1)  # noqa: B023
            by_sign[sign] = score(line(best)), best
    right = max(by_sign, key=by_sign.__getitem__)
    found, pairs = [], [pair for pair in pairs if pair[2] == right]
    for index, way, _ in pairs:
        line, scan = partial(at, index, way), by_sign[right][1] + np.array([-0.3, 0, 0.3])
        along = lambda x: score(line(x), by_depth=True)  # noqa: B023, E731
        best = _peak(along, scan, rounds=1)
        if best in scan[::2]:  # Indices differ in how much of their mismatch shows.
            best = _peak(along, scan + best - scan[1], rounds=1)
        found.append(line(best))
        report(0.6 * len(found) / len(pairs))
    return found


def _mismatch(
    score: Sharpness, given: Optics, index: float, way: str | None, log_strength: float
) -> Optics:
    """At the depth that gives the middle of the specimen so many radians of aberration."""
    optics = replace(given, sample_index=index, direction=way, depth_um=0)
    depth = min(math.exp(log_strength) / radians_per_um(optics), _DEEPEST_UM)
    optics = replace(optics, depth_um=depth)
    middle = depth - score.specimen.depth_offset_um(optics, score.planes[1])
    # No part of the specimen lies in the coverslip.
    least = -min(score.specimen.depth_offset_um(optics, plane) for plane in score.ends)
    return replace(optics, depth_um=round(max(middle, least, SHALLOWEST_UM), 1))


def _index(score: Sharpness, given: Optics) -> Optics:
    def at(index: float) -> Optics:
        return replace(given, sample_index=round(index, 3))

    return at(_peak(lambda index: score(at(index)), _INDEX_SCAN))


def radians_per_um(optics: Optics) -> float:
    """The rms aberration that each µm of depth adds, once it is refocused."""
    lens = main_lens(optics.completed()[0])
    square = np.linspace(0, min(lens.aperture, 0.95 * lens.sample_index) ** 2, 64)
    path, defocus = (np.sqrt(n**2 - square) for n in (lens.sample_index, lens.immersion_index))
    rest = path - np.polyval(np.polyfit(defocus, path, 1), defocus)
    return max(2 * np.pi / lens.wavelength_um * float(rest.std()), 1e-6)


def _peak(score: Callable[[float], float], scan: Iterable[float], rounds: int = 2) -> float:
    """The best point of a scan, bettered by parabolas through it and its neighbours."""
    known = {float(x): score(float(x)) for x in scan}
    for _ in range(rounds):
        places = sorted(known)
        middle = int(np.clip(places.index(max(known, key=known.__getitem__)), 1, len(places) - 2))
        three = places[middle - 1 : middle + 2]
        curvature, slope, _ = np.polyfit(three, [known[x] for x in three], 2)
        if curvature >= 0:
            break
        summit = float(np.clip(-slope / (2 * curvature), places[0], places[-1]))
        if min(abs(summit - x) for x in three) < 0.02 * (three[2] - three[0]):
            break
        known[summit] = score(summit)
    return max(known, key=known.__getitem__)


def _step(score: Sharpness, optics: Optics, name: str, step: float) -> tuple[Optics, float]:
    """One aberration moved to the summit of a parabola, at most two steps; and its gain."""
    value = getattr(optics, name) or 0

    def at(steps: float) -> Optics:
        limit = max(_STRONGEST, abs(value))
        moved: Any = round(float(np.clip(value + steps * step, -limit, limit)), 2)
        return replace(optics, **{name: moved})

    before, here, after = score(at(-1)), score(optics), score(at(1))
    slope, curvature = (after - before) / 2, 2 * here - before - after
    steps = float(np.clip(slope / max(curvature, 1e-9), -2, 2))
    return at(steps), slope * steps - max(curvature, 0) * steps**2 / 2


def _pruned(score: Sharpness, given: Optics, best: Optics, terms: list[str]) -> Optics:
    """Without the terms that add too little."""
    needed = max(_WORTH_A_TERM, _TERM_SHARE * (score(best) - score(given)))
    for name in sorted(terms, key=lambda name: abs(getattr(best, name) or 0)):
        nothing: Any = None
        without = replace(best, **{name: nothing})
        weakest = _MIMICKED if name == _SPHERICAL else _WEAKEST
        if abs(getattr(best, name) or 0) < weakest or score(best) - score(without) < needed:
            best = without
    return best


def _agreed(score: Sharpness, given: Optics, best: Optics) -> Optics:
    """Without the coma or astigmatism that only some parts of the specimen show.

    An objective's aberration is the same everywhere. The rim of one cell can mimic it in one place.
    """
    for pair in _PAIRS:
        found = {name: value for name, value in _changes(given, best).items() if name in pair}
        opposite = replace(best, **{name: -value for name, value in found.items()})
        if found and lead(score.ripples(best), score.ripples(opposite)) < _AGREED:
            best = replace(best, **{name: getattr(given, name) for name in found})
    return best


# A quick measure of how well a PSF explains a stack, which needs no restoration.
#
# An aberration mostly shifts the phases of an image's frequencies. Undo a candidate's phases in the
# whitened image, and leave the amplitudes alone: if they were the right ones, light gathers into
# peaks, and if not, dark ripples remain beside them. The measure is the share of the energy that
# lies below zero. Noise adds the same to it for every candidate, and a blurrier PSF gains nothing.

# The PSF's reach in voxels. Further out it is too smooth to matter to the whitened image.
_REACH = (16, 24, 24)
# The voxels over which a box fades in, and the empty planes that keep its two ends apart.
_FADE, _GAP = (4, 8, 8), 14
# A box holds a point's light out to this share of its size. With it, the tuning cases' depths
# come out unbiased.
_SEEN_SHARE = 0.85
# What is broader than this many pixels is haze, perhaps from outside the box.
_HAZE_PIXELS = 6
# The spectrum is averaged in rings, so many to a cycle per pixel.
_RINGS = 48
# A frequency counts as signal by what it has above this multiple of the noise's power.
_NOISE_MARGIN = 1.2
# Noise alone does not lift any ring of the spectrum to this multiple of its power.
_LEAST_SIGNAL = 3
# The noise is read off this share of the frequencies: those that the ideal PSF passes least.
_STOPPED_SHARE = 0.3
# Where the PSF changes with depth, it is taken at these quantiles of the detail along z.
_SLABS = (1 / 6, 1 / 2, 5 / 6)
# The specimen surely reaches from the first of these quantiles to the second.
_ENDS = (0.05, 0.95)
# The side of a part in pixels: wide enough to keep the ripples of its own structures.
_PART = 16


def _energy(image: Array, kept: str) -> np.ndarray:
    """Summed over all axes of "bzyx" but these."""
    return on_host(namespace(image).einsum(f"bzyx,bzyx->{kept}", image, image))


class Sharpness:
    """Scores optics on a specimen. Higher is better, and a difference of 0.01 is a clear one."""

    def __init__(self, specimen: Specimen, ideal: Optics, checkpoint: Checkpoint) -> None:
        self.specimen, self._checkpoint = specimen, checkpoint
        self._scores: dict[tuple[Optics, bool], float] = {}
        photons = specimen.photons
        planes, *sides = photons.shape[1:]
        self._grid = tuple(fft.next_fast_len(n, real=True) for n in (planes + _GAP, *sides))
        extent = np.multiply(_REACH, 2) + 1
        self._taper = taper(extent.tolist(), extent // 4) * _seen(photons.shape[1:])
        detail = photons - ndimage.gaussian_filter(photons, _HAZE_PIXELS, axes=(2, 3))
        spectra = fft.rfftn(detail * taper(photons.shape[1:], _FADE), self._grid)
        passed = np.abs(self._transfer(ideal, specimen.middle))
        power = np.square(np.abs(spectra)).mean(axis=0)
        # The median of an exponential is ln 2 of its mean; that of a mean of several is nearer 1.
        noise = float(np.median(power[passed <= np.quantile(passed, _STOPPED_SHARE)]))
        noise = noise / (1 - (1 - math.log(2)) / len(spectra)) + 1e-30
        self._spectra = spectra * self._whitening(power, noise)
        self._spectrum = Spectrum(power / noise, passed, self._grid, specimen.voxel_um)
        self._likelihoods: dict[Optics, float] = {}
        white = fft.irfftn(self._spectra, self._grid)[:, :planes]
        self._spectra, self.empty = here(self._spectra), not white.any()
        """Whether no frequency stands out from the noise."""
        # Peaks outweigh the noise in the cube.
        along_z = np.cumsum((np.maximum(white, 0) ** 3).sum(axis=(0, 2, 3), dtype=np.float64))
        self.planes = [int(np.searchsorted(along_z, share * along_z[-1])) for share in _SLABS]
        """Three planes that divide the detail evenly."""
        self.ends = [int(np.searchsorted(along_z, share * along_z[-1])) for share in _ENDS]

    def __call__(self, optics: Optics, *, by_depth: bool = False) -> float:
        """With `by_depth`, each third of the detail gets the PSF of its own depth."""
        key = optics, by_depth and optics.mismatched
        if key not in self._scores:
            self._scores[key] = self._score(optics, sorted(set(self.planes)) if key[1] else [])
        return self._scores[key]

    def likelihood(self, optics: Optics) -> float:
        """The logarithm of that of the frequencies' amplitudes, of which sharpness sees nothing."""
        if optics not in self._likelihoods:
            self._checkpoint()
            transfer = self._transfer(optics, self.planes[1])
            self._likelihoods[optics] = self._spectrum.likelihood(transfer)
        return self._likelihoods[optics]

    def _score(self, optics: Optics, planes: list[int]) -> float:
        planes, size = planes or self.planes[1:2], self._grid[0]
        z = (np.arange(size) + _GAP // 2) % size - _GAP // 2
        below = total = 0.0
        for plane, node in zip(planes, np.eye(len(planes)), strict=True):
            image = self._sharpened(optics, plane)
            weights = np.interp(z, planes, node)
            total += weights @ _energy(image, "z")
            image *= -1
            below += weights @ _energy(positive(image), "z")
        return -3 * math.log(below / total)

    def ripples(self, optics: Optics) -> np.ndarray:
        """The energy that lies below zero, in each of the boxes' separate parts."""
        energy = _energy(positive(-self._sharpened(optics, self.planes[1])), "byx").astype(float)
        for axis, side in enumerate(self.specimen.photons.shape[2:], 1):
            count = max(round(side / _PART), 2)
            energy = np.add.reduceat(energy, np.arange(count) * side // count, axis)
        return energy.ravel()

    def _sharpened(self, optics: Optics, plane: int) -> Array:
        self._checkpoint()
        transfer = transfer_function(like(self._psf(optics, plane), self._spectra), self._grid)
        image = self._spectra * (transfer.conj() / (abs(transfer) + 1e-20))
        for axis in (-3, -2):
            image = transform("ifft", image, axis)
        return transform("irfft", image, -1, self._grid[-1])

    def _transfer(self, optics: Optics, plane: float) -> np.ndarray:
        return transfer_function(self._psf(optics, plane), self._grid)

    def _psf(self, optics: Optics, plane: float) -> np.ndarray:
        psf = self.specimen.psf(optics, plane, _REACH) * self._taper
        return (psf / psf.sum()).astype(np.float32, copy=False)

    def _whitening(self, power: np.ndarray, noise: float) -> np.ndarray:
        """Evens out the signal's power and drops the noise. It favours no direction."""
        planes, rows, columns = self._grid
        ring = np.hypot(fft.fftfreq(rows)[:, None], fft.rfftfreq(columns))
        ring = np.unique(np.rint(ring * _RINGS), return_inverse=True)[1].reshape(ring.shape)
        members = np.eye(ring.max() + 1)[ring.ravel()]
        mean = power.reshape(planes, -1) @ members / members.sum(axis=0)
        mean = (mean + np.roll(mean[::-1], 1, axis=0)) / 2
        mean = ndimage.gaussian_filter1d(mean, 1, axis=0, mode="wrap") + 1e-30
        weights = np.sqrt(np.maximum(mean - _NOISE_MARGIN * noise, 0)) / mean
        weights[:, :2] *= (0, 0.5)
        if mean[:, 2:].max() < _LEAST_SIGNAL * noise:
            weights[:] = 0
        return weights[:, ring].astype(np.float32)


def _seen(shape: tuple[int, ...]) -> np.ndarray:
    """How much of each voxel of the PSF a box of this shape holds, for a point anywhere in it.

    Phases that come from further out than the box reaches would bias the fit towards no aberration.
    """
    return window([2 * reach + 1 for reach in _REACH], 0, np.multiply(_SEEN_SHARE, shape))
