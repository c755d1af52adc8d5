"""How well a PSF explains which frequencies a stack has lost.

Sharpness reads the phases alone. A deep confocal PSF is long but hardly lopsided, and so is what a
box holds of a widefield one in a full volume, so their phases say little. Their amplitudes do, if
the specimen is about as fine along z as across. Many are not, so this only ever proposes.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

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
