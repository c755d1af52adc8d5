"""The prior's weights, which let each place be as rough as its own light allows.

Fluorescence is roughest where it is brightest, so a voxel's weight is

    w = brightness / (g + floor)

where g is the light of a pilot estimate there, over the background around it, and the floor is the
least light that the noise there would let one see. The tuning's brightness only sets the unit of
tau. `benchmarks/planes.py` and `benchmarks/acquisitions` have the cases that the constants were
chosen on.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import numpy as np

from .._core.arrays import Array, filtered, frequencies, like, positive
from .psf import as_split, lateral_width

# In widths of the PSF: g is smoothed, or chance would decide which pixel may be a spot. The first
# width serves light that is well over so many floors, and the second fainter light.
_SMOOTHING, _CLEAR = (0.45, 1.1), 22
# The background is a harmonic mean, which the darkest places rule, over so many widths.
_SURROUNDINGS = 5.0
# In voxels: the least smoothing across a plane, and that along z.
_LEAST_SMOOTHING, _AXIAL_SMOOTHING = 0.6, 0.7
# The rest of the background counts as light, since an even body has structure too.
BACKGROUND_SHARE = 0.7
# The floor is so many photons in a point, plus so many standard errors of a point's light.
_LEAST_PHOTONS, _ERRORS = 5, 6


def point_width(psf: np.ndarray) -> float:
    """In pixels. No point is taken to be narrower than one."""
    return max(lateral_width(psf), 1.0)


def least_seen(variance: Any, photon: float, psf: np.ndarray, unit: float = 1.0) -> Any:
    """The floor: the faintest point that shows, over its area. It overwrites an array.

    The noise has this `variance`, times the `unit`.
    """
    area = 4 * math.pi * point_width(psf) ** 2
    variance **= 0.5
    variance *= math.sqrt(unit) * _ERRORS / float(np.linalg.norm(psf)) / area
    variance += _LEAST_PHOTONS * photon / area
    return variance


def local_weights(problem: Any, estimate: Array) -> Array:
    """For a `BoxProblem`. It works in place, as this is where a run needs the most memory."""
    data, psf = problem.data, as_split(problem.psf).near
    width, floor = point_width(psf), least_seen(data.noise**2 + 1e-12, 0.0, psf)
    if data.poisson:
        floor = problem.blur(estimate)
        floor += data.shift
        floor = least_seen(positive(floor), data.photon, psf, data.photon)

    # g = soft + (sharp - soft) soft / (soft + CLEAR floor)
    fine, coarse = (max(share * width, _LEAST_SMOOTHING) for share in _SMOOTHING)
    light, sharp = (
        _smoothed(problem, estimate, Z=_AXIAL_SMOOTHING, Y=one, X=one) for one in (coarse, fine)
    )
    for one in (light, sharp):
        one -= data.dark
        positive(one)
    sharp -= light
    sharp *= light
    del one
    total = _CLEAR * floor
    total += light
    sharp /= total
    light += sharp
    del sharp, total

    # background = 1 / mean(1 / (g + floor)) - floor
    # The FFT's rounding must not take the mean below the least that it can be.
    inverse, wide = light + floor, _SURROUNDINGS * width
    inverse **= -1
    mean = _smoothed(problem, inverse, Y=wide, X=wide)
    inverse /= 2 * math.pi * wide**2
    mean -= inverse
    positive(mean)
    mean += inverse
    del inverse
    mean **= -1
    mean -= floor
    mean *= BACKGROUND_SHARE
    light -= mean

    positive(light)
    light += floor
    light /= problem.tuning.brightness / problem.units.scale
    light **= -problem.tuning.weighting
    return light


def _smoothed(problem: Any, values: Array, **widths: float) -> Array:
    return filtered(values, bell(problem, values, **widths))


def bell(problem: Any, values: Array, **widths: float) -> Array:
    """The spectrum of a Gaussian of these widths along the axes that they name, for `values`."""
    lines, grid = [], problem.grid
    for axis, size, waves in zip(grid.axes, grid.shape, frequencies(grid.shape), strict=True):
        if width := widths.get(axis):
            steps = np.arange(-math.ceil(4 * width), math.ceil(4 * width) + 1)
            curve = np.bincount(steps % size, np.exp(-0.5 * (steps / width) ** 2), size)
            line = np.fft.fft(curve / curve.sum()).real[: waves.size].reshape(waves.shape)
            lines.append(like(line.astype(np.float32), values))
    return reduce(lambda a, b: a * b, lines)
