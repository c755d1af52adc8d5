"""What a depletion beam leaves of a confocal spot: it is divided by ``1 + factor * doughnut``.

Every function takes optics that are complete (see `Optics.completed`).
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from .diffraction import Lens
from .microscope import MOST_SATURATION, Optics
from .response import main_lens, radii_um, response

FINER = 4
"""The depleted peak is tabulated on radii so many times finer than the confocal spot."""
# A width is measured on so many samples, out to one lateral or axial scale of the lens.
_SAMPLES = 400


@lru_cache(maxsize=16)
def _crests(lens: Lens) -> tuple[float, float]:
    """The brightest of the ring in the focal plane, and of the lobes on the axis."""
    steps, focus = np.linspace(0, 1.5, 91), np.array([lens.best_focus_um()])
    ring = lens.doughnut(focus, steps * lens.lateral_scale_um)
    along = focus + np.concatenate([steps, -steps]) * lens.axial_scale_um
    return float(ring.max()), float(lens.doughnut(along, np.zeros(1), axial=True).max())


def doughnuts(optics: Optics, defocus_um: np.ndarray, radius_um: np.ndarray) -> np.ndarray:
    """The xy and the z doughnut, each with a crest of 1, on axes (doughnut, defocus, radius)."""
    lens = Lens.of(optics, optics.depletion_nm)
    focus = main_lens(optics).best_focus_um() + defocus_um
    pair = zip((False, True), _crests(lens), strict=True)
    return np.array([lens.doughnut(focus, radius_um, axial=z) / crest for z, crest in pair])


def left(beams: np.ndarray, factor: float, share: float) -> np.ndarray:
    """The share of the light that these `doughnuts` leave."""
    return 1 / (1 + factor * np.maximum((1 - share) * beams[0] + share * beams[1], 0))


def remaining(optics: Optics, defocus_um: np.ndarray, radius_um: np.ndarray) -> np.ndarray:
    """The share of the light that is not depleted, on axes (defocus, radius)."""
    return left(doughnuts(optics, defocus_um, radius_um), *depletion(optics))


def depleted(
    optics: Optics, spot: np.ndarray, defocus_um: np.ndarray, radius_um: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A confocal's `response` after depletion, and the finer radii that it is then on."""
    spot, beams, finer = on_finer_radii(optics, spot, defocus_um, radius_um)
    return (spot * left(beams, *depletion(optics))).astype(np.float32), finer


def on_finer_radii(
    optics: Optics, spot: np.ndarray, defocus_um: np.ndarray, radius_um: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spot, the `doughnuts`, and those radii. Both are smooth, though their quotient is not."""
    count = len(radius_um)
    finer = np.interp(np.arange(FINER * (count - 1) + 1) / FINER, np.arange(count), radius_um)
    spot, beams = (
        CubicSpline(radius_um**2, values, axis=-1)(finer**2)
        for values in (spot, doughnuts(optics, defocus_um, radius_um))
    )
    return np.maximum(spot, 0), beams, finer


@lru_cache(maxsize=16)
def _profiles(optics: Optics) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...]:
    """Along z and along a radius, through the focus: places, the spot, and both doughnuts."""
    lens, focus = main_lens(optics), np.zeros(1)
    along = np.linspace(-1, 1, 41) * lens.axial_scale_um
    across = radii_um(lens, lens.lateral_scale_um)
    axial = response(optics, along, across[1], polar=False)[0, :, 0]
    lateral = response(optics, focus, lens.lateral_scale_um, polar=False)[0, 0]
    z, r = (np.linspace(-1, 1, 2 * _SAMPLES + 1) * places[-1] for places in (along, across))
    beams = doughnuts(optics, along, focus)[..., 0], doughnuts(optics, focus, across)[:, 0]
    return (
        (z, CubicSpline(along, axial)(z), CubicSpline(along, beams[0], axis=1)(z)),
        (r, CubicSpline(across**2, lateral)(r**2), CubicSpline(across**2, beams[1], axis=1)(r**2)),
    )


def widths_um(optics: Optics, factor: float, share: float) -> tuple[float, float]:
    """The FWHM along z and across, under this depletion."""

    def width(places: np.ndarray, spot: np.ndarray, beams: np.ndarray) -> float:
        line = spot * left(beams, factor, share)
        over = line - line.max() / 2
        low, high = np.minimum(over[:-1], over[1:]), np.maximum(over[:-1], over[1:])
        return float(np.clip(high / (high - low + 1e-30), 0, 1).sum() * (places[1] - places[0]))

    bare = replace(optics, saturation_factor=None, z_doughnut_share=None, fwhm_um=None)
    axial, lateral = (width(*profile) for profile in _profiles(bare))
    return axial, lateral


@lru_cache(maxsize=16)
def depletion(optics: Optics) -> tuple[float, float]:
    """The saturation factor and the z doughnut's share: as given, or those that give the FWHM."""
    if optics.saturation_factor is not None:
        return optics.saturation_factor, optics.z_doughnut_share or 0.0
    assert optics.fwhm_um is not None
    wanted = np.atleast_1d(optics.fwhm_um)
    lateral = float(wanted[-2:].mean())

    def factor_for(share: float) -> float:
        def excess(logarithm: float) -> float:
            return widths_um(optics, math.expm1(logarithm), share)[1] - lateral

        most = math.log1p(MOST_SATURATION)
        return MOST_SATURATION if excess(most) > 0 else math.expm1(brentq(excess, 0, most))

    def too_long(share: float) -> float:
        return widths_um(optics, factor_for(share), share)[0] - wanted[0]

    share = optics.z_doughnut_share or 0.0
    least, most = (widths_um(optics, factor, share)[1] for factor in (MOST_SATURATION, 0))
    if not least <= lateral <= most:
        raise ValueError(
            f"No depletion gives these optics a FWHM of {lateral:g} µm. Give one from {least:.2g} "
            f"to {most:.2g} µm, or leave it out to have it fitted."
        )
    if wanted.size == 3 and optics.z_doughnut_share is None and too_long(0) > 0:
        share = 1.0 if too_long(1) > 0 else brentq(too_long, 0, 1, xtol=1e-3)
    return factor_for(share), share
