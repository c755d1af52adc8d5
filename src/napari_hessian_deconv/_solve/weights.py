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

import numpy as np

from .._core.arrays import Array, filtered, frequencies, like, namespace
from .objective import BoxProblem
from .psf import as_split, lateral_width

# In widths of the PSF: g is smoothed over the first, or chance would decide which pixel may be a
# spot. The background is a harmonic mean, which the darkest places rule, over the second.
_SMOOTHING, _SURROUNDINGS = 0.85, 5.0
# In voxels: the least smoothing across a plane, and that along z.
_LEAST_SMOOTHING, _AXIAL_SMOOTHING = 0.6, 0.7
# The rest of the background counts as light, since an even body has structure too.
_BACKGROUND_SHARE = 0.7
# The floor is so many photons in a point, plus so many standard errors of a point's light.
_LEAST_PHOTONS, _ERRORS = 5, 6


def local_weights(problem: BoxProblem, estimate: Array) -> Array:
    xp, data, psf = namespace(estimate), problem.data, as_split(problem.psf).near
    width = max(lateral_width(psf), 1.0)
    area = 4 * math.pi * width**2

    floor: Array = data.noise**2 + 1e-12
    if data.poisson:
        floor = xp.clip(problem.blur(estimate) + data.shift, min=0.0) * data.photon
    floor = floor**0.5 * (_ERRORS / float(np.linalg.norm(psf)) / area)
    floor += _LEAST_PHOTONS * data.photon / area if data.poisson else 0.0

    sides = max(_SMOOTHING * width, _LEAST_SMOOTHING)
    light = _smoothed(problem, estimate - data.dark, Z=_AXIAL_SMOOTHING, Y=sides, X=sides)
    light = xp.clip(light, min=0.0)
    # The FFT's rounding must not take the mean below the least that it can be.
    inverse, wide = 1 / (light + floor), _SURROUNDINGS * width
    inverse = xp.maximum(
        _smoothed(problem, inverse, Y=wide, X=wide), inverse / (2 * math.pi * wide**2)
    )
    light -= _BACKGROUND_SHARE * (1 / inverse - floor)
    return (problem.tuning.brightness / problem.units.scale) / (xp.clip(light, min=0.0) + floor)


def _smoothed(problem: BoxProblem, values: Array, **widths: float) -> Array:
    """With a Gaussian of these widths along the axes that they name."""
    lines = []
    for axis, waves in zip(problem.grid.axes, frequencies(problem.grid.shape), strict=True):
        if width := widths.get(axis):
            steps = np.arange(-math.ceil(4 * width), math.ceil(4 * width) + 1)
            bell = np.exp(-0.5 * (steps / width) ** 2)
            line = np.cos(2 * np.pi * waves[..., None] * steps) @ (bell / bell.sum())
            lines.append(like(line.astype(np.float32), values))
    return filtered(values, reduce(lambda a, b: a * b, lines))
