"""Telling raw SIM from a stack by its stripes, where a file notes nothing that could."""

from __future__ import annotations

import itertools

import numpy as np

from ..source import Pixels

# The part of a plane that is looked at, and the least in which stripes can be told, in pixels.
_SIDE, _LEAST_SIDE = 256, 32
# In cycles per pixel. Stripes are near the limit of resolution; a change of focus is coarser.
_COARSEST = 0.08
# A peak's power over the mean at its frequency. Noise reaches about 12 in this many pixels.
_LEAST_PEAK = 30
# The three angles have one period, and are 60° apart, which fibres in a specimen are not.
_TURN, _ALIKE = 60, 0.15


def has_stripes(planes: Pixels) -> bool:
    """Whether (angle, depth, phase, y, x) has stripes that move with phase and turn with angle."""
    angles, depths, phases, *plane = planes.shape
    if (side := min(_SIDE, *plane)) < _LEAST_SIDE:
        return False
    middle = [slice((length - side) // 2, (length + side) // 2) for length in plane]
    block = planes.read(
        (slice(0, angles), slice(depths // 2, depths // 2 + 1), slice(0, phases), *middle)
    )
    waves = [_wave(one) for one in block[:, 0].astype(float)]
    turns = np.exp(1j * np.radians([_TURN, -_TURN, 2 * _TURN, -2 * _TURN]))
    return all(waves) and all(
        np.abs(one / other - turns).min() < _ALIKE
        for one, other in itertools.combinations(waves, 2)
    )


def _wave(phases: np.ndarray) -> complex:
    """The stripes' frequency as x + iy, or 0.

    What goes once round with the phases, multiplied by their mean, has a peak there.
    """
    side = phases.shape[-1]
    moving = np.fft.fft(phases, axis=0)[1] * (phases.mean(axis=0) - phases.min())
    power = np.abs(np.fft.fft2(moving * np.outer(np.hanning(side), np.hanning(side)))) ** 2
    y, x = np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij")
    rings = np.rint(side * np.hypot(y, x)).astype(int)
    # The median of noise's power is ln 2 of its mean, and the peak itself does not raise it.
    usual = np.array([np.median(power[rings == ring]) for ring in range(rings.max() + 1)])
    searched = (rings > _COARSEST * side) & (rings < side / 2) & (usual[rings] > 0)
    # Stripes travel one way, and so have no peak at the opposite frequency.
    searched &= power > _LEAST_PEAK / 2 * np.roll(power[::-1, ::-1], 1, (0, 1))
    ratio = np.divide(power * np.log(2), usual[rings], np.zeros_like(power), where=searched)
    peak = ratio.argmax()
    return complex(x.flat[peak], y.flat[peak]) if ratio.max() > _LEAST_PEAK else 0
