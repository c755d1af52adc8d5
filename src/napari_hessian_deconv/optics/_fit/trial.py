"""The few boxes of a stack that the fit looks at, restored without some of their voxels."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from ..._core.arrays import Array, moved, namespace, on_host
from ..._core.devices import here
from ..._core.functions import Likelihood
from ..._core.operators.algebra import Embed, Grid, Interpolation, Operator, Sample
from ..._core.operators.filters import DepthBlur
from ..._core.solvers.richardson_lucy import RichardsonLucy, momenta
from ..._estimate.crops import Window, read_crop, spread_windows
from ..._estimate.holdout import RUN, deviance, draw_runs
from ..._solve.pixels import observed_pixels
from ..._spec.result import Checkpoint, Tuning
from ..microscope import Optics
from ..point import axial_scale, nyquist_um, point_image

LEAST_SHAPE = (12, 36, 36)
"""In voxels. A smaller stack does not hold the cones of a PSF."""
SHALLOWEST_UM = 0.5
"""Nearer to the coverslip the PSF is unlike that of the next planes, and stands for none."""

# A box has at most so many planes and this side, but takes all of an image that is little wider.
_PLANES, _SIDE, _WHOLE_SIDE = 48, 80, 128
# Boxes are chosen from windows with the first number of voxels in all, until they hold the second.
_SURVEYED, _VOXELS = 7_000_000, 700_000
# A box with less than this share of the best one's detail adds only noise and time.
_LEAST_DETAIL = 0.15
# Voxels are joined while they stay within this multiple of Nyquist's.
_COARSEST = 1.05
# Detail is measured between blocks of this shape, which hold about one PSF.
_BLOCK = (2, 4, 4)
# A difference counts by what its square has over this many variances.
_DETAIL_MARGIN = 4
# A part may overlap earlier ones by this share. With less than the second share of the mean detail
# it is empty.
_MOST_SHARED, _LEAST_NEW = 0.65, 1e-3


@dataclass(frozen=True, eq=False)
class Specimen:
    """Boxes of one shape that span the same planes, the richest first."""

    photons: np.ndarray
    """On axes (box, z, y, x), shifted so that the variance is the mean. Gaps are filled in."""
    observed: np.ndarray
    voxel_um: tuple[float, float, float]
    middle: float
    """The plane of the boxes, perhaps outside them, that is the middle plane of the stack."""

    def richest(self, shape: np.ndarray, count: int) -> list[tuple]:
        """The indices of at most `count` largely separate parts of this shape, richest first."""
        whole, size = np.array(self.photons.shape[1:]), shape // _BLOCK
        detail = np.array(list(map(_detail, self.photons, self.observed)))
        blocks = np.meshgrid(*map(np.arange, detail.shape[1:]), indexing="ij")
        corners = (np.stack(blocks, axis=-1) + 0.5) * _BLOCK - shape / 2
        corners = np.clip(corners, 0, whole - shape).astype(int)
        parts: list[tuple] = []
        shared = np.zeros(detail.shape)
        while len(parts) < count:
            around = detail
            # The narrower mean puts a lone structure in the middle.
            for extent in (size * 2 // 3, size // 3):
                around = ndimage.uniform_filter(around, (1, *(extent | 1)), mode="constant")
            around[shared > _MOST_SHARED] = 0
            if parts and around.max() <= _LEAST_NEW * detail.mean():
                break
            box, *block = np.unravel_index(around.argmax(), detail.shape)
            corner = corners[tuple(block)]
            parts.append((box, *map(slice, corner, corner + shape)))
            shared[box] += np.maximum(1 - abs(corners - corner) / shape, 0).prod(axis=-1)
            detail[box][tuple(map(slice, corner // _BLOCK, (corner + shape) // _BLOCK))] = 0
        return parts

    def depth_offset_um(self, optics: Optics, plane: float) -> float:
        """How much deeper than the stack's middle plane a plane of the boxes is focused."""
        travel = (plane - self.middle) * self.voxel_um[0]
        return axial_scale(optics) * (-travel if optics.direction == "towards" else travel)

    def psf(self, optics: Optics, plane: float, reach: tuple[int, ...]) -> np.ndarray:
        """The image of a point that is in focus in this plane."""
        depth = (optics.depth_um or 0) + self.depth_offset_um(optics, plane)
        return point_image(optics, self.voxel_um, reach, depth_um=max(depth, SHALLOWEST_UM))


def take_specimen(
    image: Any,
    mask: Any,
    tuning: Tuning,
    optics: Optics,
    voxel_um: tuple[float, ...],
    checkpoint: Checkpoint,
) -> Specimen:
    """Read the boxes that hold the most detail. The image must have at least `LEAST_SHAPE`."""
    joined = np.floor(_COARSEST * np.divide(nyquist_um(optics), voxel_um)).astype(int)
    joined = np.clip(joined, 1, np.floor_divide(image.shape, LEAST_SHAPE))
    planes, *sides = map(int, image.shape // joined)
    shape = (min(planes, _PLANES), *(side if side <= _WHOLE_SIDE else _SIDE for side in sides))
    size = tuple(map(int, shape * joined))

    def read(window: Window) -> tuple[np.ndarray, np.ndarray]:
        checkpoint()
        return _photons(*read_crop(image, mask, window), tuning, joined)

    found = []
    # One window takes all planes of a stack where two would mostly overlap.
    depth = planes if planes <= 1.5 * _PLANES else _PLANES
    most = _SURVEYED // (depth * shape[1] * shape[2])
    for window in spread_windows(image.shape, (depth * int(joined[0]), *size[1:]), most):
        detail = _detail(*read(window))
        corner = np.array([span.start for span in window])
        if total := float(detail.sum()):
            centre = corner + (np.array(ndimage.center_of_mass(detail)) + 0.5) * _BLOCK * joined
            corner = np.clip(centre - np.divide(size, 2), 0, np.subtract(image.shape, size))
        found.append((total, corner.astype(int)))
    found.sort(key=lambda pair: -pair[0])
    (richest, first), corners = found[0], [found[0][1]]
    for total, corner in found[1:]:
        if len(corners) >= round(_VOXELS / math.prod(shape)) or total <= _LEAST_DETAIL * richest:
            break
        apart = all((2 * abs(corner - other) > size)[1:].any() for other in corners)
        if apart and 2 * abs(corner[0] - first[0]) <= size[0]:
            corners.append(np.array([first[0], *corner[1:]]))
    boxes = [read(tuple(map(slice, corner, corner + size))) for corner in corners]
    photons, observed = (np.array(arrays) for arrays in zip(*boxes, strict=True))
    middle = (image.shape[0] / 2 - first[0]) / joined[0] - 0.5
    z, y, x = map(float, joined * voxel_um)
    return Specimen(photons, observed, (z, y, x), float(middle))


def _photons(
    pixels: np.ndarray, mask: np.ndarray | None, tuning: Tuning, joined: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Joined voxels in photons, and which of them were observed."""
    noise = tuning.noise
    if noise.camera is not None:
        gain, zero = noise.camera.gain, noise.camera.zero
    else:
        # A camera that has this noise at the brightness of the structure, and a little in the dark.
        level = tuning.background + tuning.brightness + 3 * noise.sigma
        gain = max(noise.sigma, 1e-3 * tuning.brightness) ** 2 / level
        zero = tuning.dark_level - 3 * noise.sigma
    known = observed_pixels(pixels, mask, None)
    photons = np.where(known, (pixels.astype(np.float64) - zero) / gain, 0).astype(np.float32)
    if known.any() and not known.all():
        nearest = ndimage.distance_transform_edt(
            ~known, return_distances=False, return_indices=True
        )
        photons = photons[tuple(nearest)]
    observed = observed_pixels(pixels, mask, noise.saturation)
    total = _blocks(photons, joined).sum(axis=(1, 3, 5))
    return np.maximum(total, 0), np.asarray(_blocks(observed, joined).all(axis=(1, 3, 5)))


def _blocks(values: np.ndarray, block: Any) -> np.ndarray:
    counts = np.floor_divide(values.shape, block)
    whole = values[tuple(map(slice, counts * block))]
    return whole.reshape(np.transpose([counts, block]).ravel())


def _detail(photons: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """For each block, by how much it differs from those beside it, beyond what noise explains."""
    light = _blocks(photons, _BLOCK).sum(axis=(1, 3, 5))
    around = ndimage.uniform_filter(light, (1, 3, 3))
    sound = ndimage.minimum_filter(_blocks(observed, _BLOCK).all(axis=(1, 3, 5)), (1, 3, 3))
    return np.where(sound, np.maximum((light - around) ** 2 / (around + 1) - _DETAIL_MARGIN, 0), 0)


# The box's shape at most, the planes that keep the object's two ends apart, and the unknown pixels
# between the box's sides.
_SHAPE, _GAP, _MARGIN = (32, 48, 48), 8, 16
BEYOND = 4
"""The planes of the object that lie beyond each end of the box."""
# These shares of the voxels serve to choose among PSFs and stops, and for the final test alone.
_FOR_CHOOSING, _FOR_TESTING = 0.09, 0.16
# Fewer runs give no trustworthy standard error. What so many boxes cannot show matters little.
_FEWEST_RUNS, _MOST_TRIALS = 100, 4
# Rounds of filling in held-out voxels, and the multiple of the noise's power that they drop.
_FILLINGS, _NOISE_MARGIN = 12, 1.5
# The iterations after which the prediction is scored. Dim images are best early, bright ones late.
STOPS = (6, 9, 13, 19, 28, 40, 56, 80, 113, 160)
# The background starts at this share of this quantile of the box.
_UNDER_DARKEST, _DARKEST = 0.7, 0.05
_BACKGROUND_NODES = (5, 3, 3)
# Each plane gets its own gain, for flicker and bleaching, once the first iterations are past.
_GAINS_FROM = 8
# A dim image's restoration fits the noise before it shows what its PSF does to broad structures. It
# is then made of Gaussians with this sigma, in Nyquist's voxels, and can run for longer. On dim
# confocal stacks that raised the lead of the true PSF, and took away that of a blurrier one.
_SIEVE = (0.55, 0.85, 0.85)
# Two PSFs, at these shares of the box's planes, are blended where the PSF changes with depth.
_NODES = (0.15, 0.85)


def make_trials(
    specimen: Specimen, seed: int, checkpoint: Checkpoint
) -> tuple[list[Trial], Specimen]:
    """Trials on the richest parts of a specimen, and the specimen for a search to look at.

    In that one, the voxels of the final test are replaced by a guess.
    """
    shape = np.minimum(
        _SHAPE, np.floor_divide(specimen.photons.shape[1:], (1, 1, RUN)) * (1, 1, RUN)
    )
    rng, photons, trials = np.random.default_rng(seed), specimen.photons.copy(), []
    new = np.ones(photons.shape, bool)
    for box in specimen.richest(shape, _MOST_TRIALS):
        trial = Trial(specimen, box, rng, checkpoint, new[box])
        if trial.runs >= _FEWEST_RUNS:
            photons[box], new[box] = _filled(photons[box], trial.tested), False
            trials.append(trial)
    return trials, replace(specimen, photons=photons)


class Trial:
    """A part of a specimen, with the runs of voxels that are held out of it.

    Only `new` voxels are held out, so that trials which overlap give separate evidence.
    """

    def __init__(
        self,
        specimen: Specimen,
        box: tuple,
        rng: np.random.Generator,
        checkpoint: Checkpoint,
        new: np.ndarray | bool = True,
    ) -> None:
        self._specimen, self._checkpoint, self._first_plane = specimen, checkpoint, box[1].start
        self.photons, observed = specimen.photons[box], specimen.observed[box]
        self.tested = draw_runs(observed & new, _FOR_TESTING, rng)
        chosen = draw_runs(observed & new & ~self.tested, _FOR_CHOOSING / (1 - _FOR_TESTING), rng)
        self._held = chosen, self.tested
        self.fitted = (observed & ~chosen & ~self.tested).astype(np.float32)
        sizes = np.add(observed.shape, (2 * BEYOND + _GAP, _MARGIN, _MARGIN))
        self.grid = tuple(fft.next_fast_len(int(size), real=True) for size in sizes)
        self.smooth = False
        """Whether restorations are held smooth, as those of a dim image must be."""

    @property
    def runs(self) -> int:
        """How many runs of voxels there are for each purpose, at least."""
        return min(int(held.sum()) for held in self._held) // RUN

    def restoration(self, optics: Optics, *, mirrored: bool = False) -> Restoration:
        """With `mirrored`, the PSF is turned through its centre: as blurry, with other phases."""
        last = len(self.photons) - 1
        planes = np.multiply(_NODES, last) if optics.mismatched else np.array([last / 2])
        reach = tuple((size - 1) // 2 for size in self.grid)
        psfs = [self._specimen.psf(optics, self._first_plane + plane, reach) for plane in planes]
        if self.smooth:
            sigma = np.multiply(_SIEVE, nyquist_um(optics)) / self._specimen.voxel_um
            psfs = [ndimage.gaussian_filter(psf, sigma) for psf in psfs]
        if mirrored:
            psfs = [psf[::-1, ::-1, ::-1] for psf in psfs]
        return Restoration(self._deviances(box_blur(psfs, planes, self.photons.shape, self.grid)))

    def _deviances(self, blur: Operator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """At each of `STOPS`, the Poisson deviance per voxel of each run that is held out."""
        for iteration, predicted in enumerate(self._predictions(blur)):
            if iteration in STOPS:
                predicted = on_host(predicted)
                choice, test = (
                    deviance(self.photons[held], predicted[held]).reshape(-1, RUN).mean(axis=1)
                    for held in self._held
                )
                yield choice, test

    def _predictions(self, blur: Operator) -> Iterator[Array]:
        """Richardson-Lucy for the object, and for a background of haze from outside."""
        fitted, light = self.fitted, self.fitted * self.photons
        mean = float(light.sum() / fitted.sum())
        floor = max(_UNDER_DARKEST * float(np.quantile(self.photons, _DARKEST)), mean / 100)
        background = Interpolation.between(_BACKGROUND_NODES, self.photons.shape)
        sources = [(blur, max(mean - floor, floor / 100)), (background, floor)]
        fitted, light, xp = here(fitted), here(light), namespace(here(np.zeros(1)))
        estimate = RichardsonLucy(Likelihood(light, fitted > 0), moved(tuple(sources), here))
        for iteration, momentum in zip(range(STOPS[-1] + 1), momenta(), strict=False):
            self._checkpoint()
            predicted = estimate.predicted()
            if iteration >= _GAINS_FROM:
                own, modelled = (
                    xp.sum(one, axis=(1, 2)) + 1 for one in (light, fitted * predicted)
                )
                predicted *= (own / modelled / xp.mean(own / modelled))[:, None, None]
            yield predicted
            estimate.step(momentum, predicted=predicted, geometric=True)


def box_blur(
    psfs: list[np.ndarray], planes: Any, shape: tuple[int, ...], grid: tuple[int, ...]
) -> Operator:
    """From the unknown, which is larger than the box, to the box."""
    box = (slice(BEYOND, BEYOND + shape[0]), *map(slice, (0, 0), shape[1:]))
    support = (slice(0, shape[0] + 2 * BEYOND), *map(slice, (0, 0), grid[1:]))
    scale = np.mean([psf.sum() for psf in psfs])
    wide = Grid(grid, support, support)
    blur = DepthBlur(wide, tuple(psf / scale for psf in psfs), tuple(np.add(planes, BEYOND)))
    return Sample(Grid(grid, box, box)) @ blur @ Embed(wide)


class Restoration:
    """One PSF's run, which remembers its best stop by the voxels that are for choosing."""

    def __init__(self, deviances: Iterator[tuple[np.ndarray, np.ndarray]]) -> None:
        self._deviances, self._stops, self._rises = deviances, 0, 0
        self.choice = self.test = np.full(1, np.inf)
        """The deviance of each run of voxels at the best stop so far."""

    @property
    def finished(self) -> bool:
        """Whether it has begun to fit the noise, or run its course."""
        return self._rises >= 2 or self._stops == len(STOPS)

    @property
    def iterations(self) -> int:
        return STOPS[self._stops - 1]

    def run_to(self, iterations: int) -> Restoration:
        while not self.finished and STOPS[self._stops] <= iterations:
            choice, test = next(self._deviances)
            self._stops += 1
            if choice.mean() < self.choice.mean():
                self.choice, self.test, self._rises = choice, test, 0
            else:
                self._rises += 1
        return self


def _filled(photons: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """With the gaps filled from the frequencies that stand out from the noise, as optics pass few.

    Plain interpolation would leave errors at sharp structures that outweigh the finest detail.
    """
    filled = np.where(gaps, 0, photons)
    guess = ndimage.gaussian_filter(filled, 0.7)
    guess /= ndimage.gaussian_filter((~gaps).astype(np.float32), 0.7)
    for _ in range(_FILLINGS):
        filled[gaps] = guess[gaps]
        spectrum = fft.dctn(filled)
        power = ndimage.uniform_filter(spectrum.astype(np.float64) ** 2, 5)
        noise = _NOISE_MARGIN * np.median(power)
        guess = fft.idctn(spectrum * (1 - noise / np.maximum(power, noise + 1e-30)))
    return np.where(gaps, guess, photons)


# How well a PSF explains which frequencies a stack has lost.
#
# Sharpness reads the phases alone. A deep confocal PSF is long but hardly lopsided, and so is what
# a box holds of a widefield one in a full volume, so their phases say little. Their amplitudes do,
# if the specimen is about as fine along z as across. Many are not, so this only ever proposes.

# In cycles per pixel: lower frequencies are haze. Shells are so many to a cycle.
_LOWEST, _SHELLS = 0.04, 96
# Frequencies of which the ideal PSF passes less hold only noise.
_LEAST_PASSED = 0.01
_ROUNDS = 8


class Spectrum:
    """The power of some boxes, in units of their noise's, on a grid of `shape`."""

    def __init__(
        self,
        power: np.ndarray,
        passed: np.ndarray,
        shape: tuple[int, ...],
        voxel_um: tuple[float, float, float],
    ) -> None:
        z, y = (fft.fftfreq(shape[axis], voxel_um[axis] / voxel_um[2]) for axis in (0, 1))
        across = np.hypot(y[:, None], fft.rfftfreq(shape[2]))
        self._used = (across > _LOWEST) & (passed > _LEAST_PASSED)
        radius = np.hypot(z[:, None, None], across)[self._used]
        self._shell, self._power = np.rint(radius * _SHELLS).astype(int), power[self._used]

    def likelihood(self, transfer: np.ndarray) -> float:
        """Whittle's, as a logarithm, with the specimen's power fitted in each spherical shell."""
        shell, power = self._shell, self._power
        passed = np.square(np.abs(transfer[self._used]), dtype=float)

        def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
            return (np.bincount(shell, above) / (np.bincount(shell, below) + 1e-30))[shell]

        signal = passed * ratio(np.maximum(power - 1, 0.1), passed)
        for _ in range(_ROUNDS):
            share = passed / (1 + signal)
            signal *= ratio(share * power / (1 + signal), share)
        return -float(np.sum(np.log1p(signal) + power / (1 + signal)))
