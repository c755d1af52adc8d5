"""The weights, the pedestal and the blend with Richardson-Lucy that release 0.2.0 used."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import ndimage

from .._core.solvers.richardson_lucy import LightEstimate
from .._estimate.faults.movie import Exposure
from .._estimate.noise import LEAST_BRIGHTNESS
from .._solve.objective import BoxProblem
from .._spec.result import Checkpoint, Tuning, done
from .._spec.settings import Camera

# The adaptive weights, which smooth dim regions more than bright ones.
#
# Fluorescence is roughest where it is brightest, so one tau cannot suit both a bright filament and
# the dark beside it. The weight is `(g / brightness + floor) ** -exponent`, where g is a first
# estimate's light above the background, smoothed over about a pixel, or more in a noisy image.

# Tuned. An exponent of 1 suits sparse filaments and 0.5 dim, filled scenes. The floor keeps the
# darkest voxel's weight within 7.5 times that of the structure.
EXPONENT = 0.8
_FLOOR = 0.08
# The smoothing widens until typical structure in g stands this far above its noise. Otherwise a
# pixel that chance made bright would be smoothed less, and stay as a spot.
_SIGNAL_TO_NOISE = 8
_WIDTHS_PIXELS = np.linspace(1, 3, 21)
# A first difference is centred half a voxel ahead of its own, and a second difference a whole one.
# The value between them is tuned.
_CENTRE = 0.65
# In voxels: the least width along a coarse axis, and a variance that keeps so narrow a kernel
# spread over both voxels next to its centre.
_LEAST_WIDTH, _ADDED_VARIANCE = 0.5, 0.2


def _kernels(problem: BoxProblem) -> list[np.ndarray]:
    """The smoothing along each axis."""
    tuning, camera = problem.tuning, problem.tuning.noise.camera
    level = tuning.dark_level + tuning.background + tuning.brightness
    noise = math.sqrt(camera.gain * max(level - camera.zero, 0)) if camera else tuning.noise.sigma
    lengths = problem.settings.voxel_size or (1.0,) * len(problem.grid.shape)
    for pixels in _WIDTHS_PIXELS:
        kernels = [
            _gaussian(max(pixels * min(lengths) / length, _LEAST_WIDTH)) for length in lengths
        ]
        if _SIGNAL_TO_NOISE * noise * math.prod(map(np.linalg.norm, kernels)) <= tuning.brightness:
            break
    return kernels


def _gaussian(width: float) -> np.ndarray:
    """Forward differences are centred ahead of their voxel, and their weight must be too."""
    reach = max(round(3 * width), 3)
    distances = np.arange(-reach, reach + 1) - _CENTRE
    kernel = np.exp(-0.5 * distances**2 / (width**2 + _ADDED_VARIANCE))
    return kernel / kernel.sum()


def brightness_weights(problem: BoxProblem, estimate: np.ndarray) -> np.ndarray:
    tuning, units = problem.tuning, problem.units
    light = estimate - np.float32(units.inward(tuning.dark_level + tuning.background))
    for axis, kernel in enumerate(_kernels(problem)):
        ndimage.correlate1d(light, kernel, axis, output=light, mode="wrap")
    np.maximum(light, 0, out=light)
    light *= units.scale / tuning.brightness
    light += _FLOOR
    if not tuning.pedestal:
        return np.power(light, np.float32(-EXPONENT), out=light)
    relief = _pedestal_relief(light, tuning)
    relief /= _pedestal_relief(np.array([1 + _FLOOR]), tuning)
    return np.multiply(np.power(light, np.float32(-EXPONENT), out=light), relief, out=light)


def _pedestal_relief(light: np.ndarray, tuning: Tuning) -> np.ndarray:
    """The noise variance at this brightness, over the variance that the pedestal pretends.

    The pedestal makes the data count for less where they are dim. Unless the smoothing does too,
    the bright parts are smoothed too little in comparison, and keep their noise.
    """
    camera = tuning.noise.camera
    assert camera is not None
    darkest = max(tuning.dark_level + tuning.background - camera.zero, 0)
    photons = light * (tuning.brightness / camera.gain) + darkest / camera.gain
    photons /= photons + tuning.pedestal
    return photons


# The photons that the darkest region is raised to: a base, and more for a sharp PSF. Tuned so that
# images of a photon a pixel keep their mean to 2%.
_LEAST_PHOTONS, _PHOTONS_PER_SHARPNESS = 2, 12


def pedestal_for(tuning: Tuning, camera: Camera, psf: np.ndarray | None) -> float:
    """What raises the darkest region to a few photons, read noise included.

    Where next to none are expected, the Poisson term hardly resists being pushed down, and the
    smoothing takes up to half of the light away. A sharp PSF leaves it the most to take.
    """
    sharpness = 1.0 if psf is None else float(np.linalg.norm(psf))
    least = _LEAST_PHOTONS + _PHOTONS_PER_SHARPNESS * sharpness
    return max(least - (tuning.dark_level + tuning.background - camera.zero) / camera.gain, 0.0)


# Down to this share of the tuning's brightness, a frame loses under 0.2 dB by keeping it.
_DIM = 0.6
DIM_FRAME = done(
    "dim-frames", "The light is dimmer than where tau was chosen, so it was smoothed more to suit."
)


def for_dim_frame(tuning: Tuning, exposure: Exposure, psf: np.ndarray | None) -> Tuning:
    """About what the frame would get alone. A Gaussian term's tau hardly depends on the light."""
    camera = tuning.noise.camera
    if camera is None or not tuning.adaptive:
        return tuning
    sigma = math.sqrt(camera.gain * max(exposure.mean - camera.zero, 0))
    brightness = max(exposure.brightness, LEAST_BRIGHTNESS * sigma)
    share = brightness / tuning.brightness
    flooded = exposure.darkest > tuning.dark_level + tuning.background + tuning.brightness
    if flooded or not 0 < share < _DIM:
        return tuning
    # This keeps the smoothing of equal light equal, as the search does too.
    factor = share**-EXPONENT
    dim = replace(
        tuning,
        tau=tuning.tau * factor,
        spot_tau=tuning.spot_tau * factor,
        noise=replace(tuning.noise, sigma=sigma),
        background=max(exposure.darkest - tuning.dark_level, 0.0),
        brightness=brightness,
        peak=tuning.peak * share,
        notices=(*tuning.notices, DIM_FRAME),
    )
    return replace(dim, pedestal=pedestal_for(dim, camera, psf))


# Isolated spots take most of their shape from Richardson-Lucy.
#
# Noise hardly limits a bright spot, but the Hessian's norm still turns it into a cone with a ring
# round it. Richardson-Lucy's steps multiply, and so keep it a bell. They also amplify the noise of
# the background, so their result is blended in at the spots alone.

# All are tuned on simulated spots. The two results err in different ways, so a mix beats either.
_MOST_SHARE = 0.85
# Momentum in the first steps digs moats round the spots, which later steps do not fill.
_PLAIN_STEPS = 20
# The spots are outlined after so many steps, against the darkest level in a square of this side.
_OUTLINE_STEPS, _SURROUNDINGS = 14, 13
# Half of the share is reached at this many noises, plus this part of the surroundings' light.
_HALF_NOISES, _HALF_CONTRAST = 2, 0.5


@dataclass(frozen=True, eq=False)
class SpotShapes:
    """Both arrays cover the field of view. They depend on neither tau nor the solver."""

    estimate: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, problem: BoxProblem, checkpoint: Checkpoint) -> SpotShapes | None:
        """None unless the tuning found spots."""
        steps, field = problem.tuning.spot_steps, problem.grid.field
        if not steps:
            return None
        estimate = LightEstimate(problem)
        for taken, momentum in enumerate(_momenta(steps), 1):
            checkpoint()
            estimate.step(momentum)
            if taken == min(_OUTLINE_STEPS, steps):
                shares = _outline(problem, estimate.light[field])
        return cls(estimate.light[field] + np.float32(problem.data.dark), shares)

    def blended(self, x: np.ndarray, problem: BoxProblem) -> np.ndarray:
        """The share falls as tau rises far beyond the usual, so that tau still smooths."""
        share = _MOST_SHARE / (1 + (problem.tuning.tau / problem.tuning.spot_tau) ** 2)
        return x + np.float32(share) * self.shares * (self.estimate - x)


def _momenta(steps: int) -> Iterator[float]:
    """Those of as few steps as go as far as so many plain ones."""
    gone, speed = 0.0, 0.0
    for taken in count(-_PLAIN_STEPS):
        if gone >= steps:
            return
        momentum = max(taken - 1, 0) / (max(taken, 0) + 2)
        yield momentum
        gone, speed = gone + 1 + speed, momentum * (1 + speed)


def _outline(problem: BoxProblem, light: np.ndarray) -> np.ndarray:
    """Near 1 where the light stands clear of its surroundings, and near 0 elsewhere."""
    camera = problem.tuning.noise.camera
    assert camera is not None
    photons = ndimage.gaussian_filter(light, 1) / np.float32(problem.data.photon)
    floor = ndimage.uniform_filter(ndimage.minimum_filter(photons, _SURROUNDINGS), _SURROUNDINGS)
    variance = np.maximum(floor, 0) + np.float32(camera.read_noise**2)
    clear = (
        (photons - floor) / (_HALF_NOISES * np.sqrt(variance + 1) + _HALF_CONTRAST * variance)
    ) ** 2
    return clear / (1 + clear)
