"""The three detectors of a plane's gain, which are now one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._estimate.faults import gains
from .._estimate.faults.gains import Light
from .._estimate.faults.limits import proved
from .._solve.psf import Part


def flicker_gains(light: Light, parts: Sequence[Part], side: int, hazy: bool) -> np.ndarray | None:
    """NaN for a plane that got no light. None if the specimen explains the planes as well."""
    found = gains.lamp_gains(light, gains.axial_profile(parts, side), hazy)
    return None if (found == 1).all() else gains.without_dark(found)


def jump_gains(light: Light, hazy: bool, cut: bool) -> np.ndarray:
    """Each plane's. No PSF is given, so a usual one stands in."""
    profile = np.exp(-0.5 * (np.arange(-20, 21) / (5 if hazy else 1.5)) ** 2)
    return gains.lamp_gains(light, profile, hazy)


def scales_contrast(light: Light, logs: np.ndarray, known: np.ndarray) -> bool:
    """Whether gains with these logarithms are there, besides those that are `known`."""
    blocks = gains.whole_blocks([one.means for one in light.coarse]) / known[:, None]
    return bool(proved(gains.lead_of(np.exp(logs), blocks - blocks.mean(axis=1, keepdims=True))))
