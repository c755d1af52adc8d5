"""How values were stored: where they clip, and whether they wrapped round in an unsigned type."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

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
