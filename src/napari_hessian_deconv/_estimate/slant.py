"""How far a stack's detail moves sideways from one plane to the next.

A PSF is long along the optical axis, so neighbouring planes share their fine detail. They do so in
place in an upright stack, and a few pixels apart in a stage-scanned one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

LEAST_SHAPE = (8, 32, 32)
"""Of a stack whose camera may have a pattern of its own, which takes some planes to tell."""
# The correlation is worked out on a grid so many times finer than the pixels.
_FINER = 4
# A peak must be so many times what the correlation strays elsewhere.
_SIGNIFICANT = 10
# In cycles per pixel. Broader structure shows the specimen's shape, and not the PSF's.
_BROADEST = 0.06
# The planes agree with a shift at which the correlation has this share of its peak.
_AGREES = 0.6
# A peak leans to one side if the opposite shift has less than this share of it.
_ONE_SIDED = 0.3


@dataclass(frozen=True, eq=False)
class Slant:
    correlation: np.ndarray
    """Of neighbouring planes, for each shift on the finer grid. It wraps round."""

    @property
    def shift(self) -> np.ndarray:
        """In pixels for each plane, as (y, x)."""
        shape = np.array(self.correlation.shape)
        peak = np.unravel_index(self.correlation.argmax(), self.correlation.shape)
        return ((peak + shape // 2) % shape - shape // 2) / _FINER

    def agrees_with(self, shift: Sequence[float] | np.ndarray) -> bool:
        return self._share_at(shift) >= _AGREES

    @property
    def is_one_sided(self) -> bool:
        """Spots that swell and shrink through the focus give a ring of peaks, and do not move."""
        return self._share_at(-self.shift) < _ONE_SIDED

    def _share_at(self, shift: Sequence[float] | np.ndarray) -> float:
        at = np.rint(np.multiply(shift, _FINER)).astype(int) % self.correlation.shape
        return float(self.correlation[tuple(at)] / self.correlation.max())


def measure_slant(stack: np.ndarray, *, without_pattern: bool = False) -> Slant | None:
    """None if the planes share too little to tell.

    `without_pattern` leaves out what all planes have in common, since it may be the camera's.
    """
    if stack.ndim != 3 or len(stack) < 3 or not (finite := np.isfinite(stack)).any():
        return None
    level = np.median(stack[finite])
    light = np.where(finite, stack - level, 0)
    light = (light / (np.abs(light).max() or 1)).astype(np.float32)
    if without_pattern:
        light -= light.mean(axis=0)
    plane = stack.shape[1:]
    # The edges stay in place, so they are faded out.
    fades = (np.minimum(2 * np.hanning(size + 2)[1:-1], 1).astype(np.float32) for size in plane)
    sizes = [max(size, LEAST_SHAPE[-1]) for size in plane]
    spectra = fft.rfft2(light * np.outer(*fades), sizes)
    power = (np.abs(spectra) ** 2).sum(axis=0)
    # Each frequency counts by how alike the planes are in it, whatever its brightness.
    alike = (spectra[1:] * spectra[:-1].conj()).sum(axis=0) / (power + 1e-6 * power.max() + 1e-30)
    rows = fft.fftfreq(sizes[0])
    alike *= np.abs(alike) * (np.hypot(rows[:, None], fft.rfftfreq(sizes[1])) > _BROADEST)
    fine = np.zeros((_FINER * sizes[0], alike.shape[1]), np.complex64)
    fine[np.rint(rows * sizes[0]).astype(int)] = alike
    correlation = fft.irfft2(fine, [_FINER * size for size in sizes])
    stray = 1.5 * np.median(np.abs(correlation))
    return Slant(correlation) if correlation.max() > _SIGNIFICANT * stray else None


def describe_slant(shift: Sequence[float] | np.ndarray) -> str:
    """Such as ``2.5 pixels along +x from plane to plane``."""
    largest = np.abs(shift).max()
    parts = [
        f"{abs(along):.2g} pixels along {'+' if along > 0 else '-'}{letter}"
        for letter, along in zip("yx", shift, strict=True)
        if abs(along) > largest / 4
    ]
    return f"{' and '.join(parts) or '0 pixels'} from plane to plane"
