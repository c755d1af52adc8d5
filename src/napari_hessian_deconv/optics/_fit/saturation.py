"""The saturation factor of a STED image, from how its power falls with frequency.

Held-out voxels cannot tell it, since a PSF that is too narrow predicts them just as well. The
spectrum can. A specimen's power falls about as a power of the frequency, until the size of its
finest parts cuts it off like a Gaussian. A STED PSF's falls exponentially, at a rate that the
factor sets.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, optimize
from scipy.special import j0

from ..._estimate.crops import read_crop, spread_windows
from ..._solve.pixels import observed_pixels
from ..._spec.result import Checkpoint
from .. import _sted
from ..microscope import USUAL_SATURATION, Optics
from ..response import main_lens, radii_um, response

LEAST_SIDE = 48
# The constants were chosen on the tuning cases of benchmarks/instruments.py.
_FACTORS = np.geomspace(1, 161, 16) - 1
# The spectrum is that of up to so many windows of this side and depth, summed along z.
_WINDOWS, _SIDE, _PLANES = 16, 192, 16
# It is averaged in so many rings, from this multiple of NA / wavelength on.
_RINGS, _BROADEST = 28, 0.4
# A ring's power strays from the model by this share, however many frequencies it holds.
_MODEL_ERROR = 0.06
# What is expected, and a standard deviation: of the specimen's power law, of the sigma of its
# finest parts in µm, and of the logarithm of 1 + factor.
_SLOPE, _SIZE_UM, _SPREAD = (1.2, 0.8), (0.012, 0.012), 1.1
# The image tells nothing unless so many rings have twice the power of the noise.
_TELLING_RINGS = 5
# The PSF is tabulated out to this many lateral scales of the lens, on this many planes.
_REACH, _TABLE_PLANES = 3, 41


@dataclass(frozen=True)
class Saturation:
    factor: float
    likely: tuple[float, float]
    """A standard deviation to either side."""


def fit_saturation(
    image: Any,
    mask: Any,
    optics: Optics,
    voxel_um: tuple[float, ...],
    checkpoint: Checkpoint = lambda: None,
) -> Saturation | None:
    """Of a 2-D or 3-D image, of which a few windows are read. None if it shows too little."""
    optics = optics.completed()[0]
    frequency, power, counts = _rings(image, mask, optics, voxel_um, checkpoint)
    floor = power[-3:].mean() if power.size else 0
    if not floor > 0 or np.count_nonzero(power > 2 * floor) < _TELLING_RINGS:
        return None
    seen, error = np.log(power / floor), np.hypot(_MODEL_ERROR, counts**-0.5)
    depth_um = min(image.shape[0], _PLANES) * voxel_um[0] if image.ndim == 3 else 0
    passed = _transfers(optics, frequency, depth_um) * np.sinc(frequency * voxel_um[-1])
    falls = np.column_stack([-np.log(frequency / frequency[0]), -((2 * np.pi * frequency) ** 2)])

    def misfits(values: np.ndarray, blur: np.ndarray) -> np.ndarray:
        level, noise, slope, size = values
        model = np.logaddexp(level + falls @ (slope, size**2) + blur, noise)
        surprises = [(slope - _SLOPE[0]) / _SLOPE[1], (size - _SIZE_UM[0]) / _SIZE_UM[1]]
        return np.append((model - seen) / error, surprises)

    costs, values = [], np.array([seen[0], 0, _SLOPE[0], _SIZE_UM[0]])
    for transfer in passed:
        checkpoint()
        blur = np.log(np.maximum((transfer / transfer[0]) ** 2, 1e-12))
        found = optimize.least_squares(
            misfits, values, args=(blur,), method="lm", x_scale=(1, 1, 1, _SIZE_UM[1])
        )
        costs.append(found.cost)
    # A specimen that the model fits badly is not allowed to tell more for that.
    looseness = max(2 * min(costs) / len(seen), 1)
    places = np.log1p(_FACTORS)
    cost = (
        np.divide(costs, looseness) + ((places - math.log1p(USUAL_SATURATION)) / _SPREAD) ** 2 / 2
    )
    odds = np.exp(cost.min() - cost)
    mean = np.average(places, weights=odds)
    spread = math.sqrt(np.average((places - mean) ** 2, weights=odds) + places[1] ** 2 / 4)
    low, factor, high = (float(f"{max(math.expm1(mean + n * spread), 0):.2g}") for n in (-1, 0, 1))
    return Saturation(factor, (low, high))


def _rings(
    image: Any, mask: Any, optics: Optics, voxel_um: tuple[float, ...], checkpoint: Checkpoint
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each ring's frequency in 1/µm, its power, and how many independent values that averages."""
    size = tuple(map(int, np.minimum(image.shape, (_PLANES, _SIDE, _SIDE)[-image.ndim :])))
    # Only the rim is faded, so that what lies near it still counts.
    fade = np.outer(*(np.minimum(3 * np.hanning(n + 2)[1:-1], 1) for n in size[-2:]))
    powers = []
    for window in spread_windows(image.shape, size, _WINDOWS):
        checkpoint()
        pixels, known = read_crop(image, mask, window)
        if (observed := observed_pixels(pixels, known, None)).any():
            light = np.where(observed, pixels - pixels[observed].mean(dtype=np.float64), 0)
            powers.append(np.abs(fft.rfft2(fade * light.reshape(-1, *size[-2:]).sum(axis=0))) ** 2)
    if not powers:
        return np.empty(0), np.empty(0), np.empty(0)
    rows, columns = fft.fftfreq(size[-2], voxel_um[-2]), fft.rfftfreq(size[-1], voxel_um[-1])
    # A scanner's lines differ from each other, which puts power on the axes.
    radius, power = np.hypot(rows[2:-1, None], columns[2:]), np.sum(powers, axis=0)[2:-1, 2:]
    lowest, highest = _BROADEST / main_lens(optics).lateral_scale_um, 0.5 / max(voxel_um[-2:])
    ring = np.digitize(radius, np.linspace(lowest**0.5, max(highest, lowest) ** 0.5, _RINGS) ** 2)
    counts, radii, sums = (
        np.bincount(ring.ravel(), weights, _RINGS)[1:_RINGS]
        for weights in (None, radius.ravel(), power.ravel())
    )
    totals, held = np.sum(powers, axis=(1, 2)) + 1e-300, counts > 0
    windows = totals.sum() / totals.max()
    return radii[held] / counts[held], sums[held] / counts[held], counts[held] * windows / 2


def _transfers(optics: Optics, frequency: np.ndarray, depth_um: float) -> np.ndarray:
    """For each of `_FACTORS`, the transfer function of the PSF, summed over this depth."""
    lens = main_lens(optics)
    reach_um, half = _REACH * lens.lateral_scale_um, min(depth_um / 2, lens.axial_scale_um)
    defocus = np.linspace(-half, half, _TABLE_PLANES if depth_um else 1)
    spot = response(optics, defocus, reach_um, polar=False)[0]
    spot, beams, radius = _sted.on_finer_radii(optics, spot, defocus, radii_um(lens, reach_um))
    hankel = j0(2 * np.pi * np.outer(radius, frequency)) * (radius * np.gradient(radius))[:, None]
    share = optics.z_doughnut_share or 0
    return np.array([(spot * _sted.left(beams, f, share)).sum(axis=0) for f in _FACTORS]) @ hankel
