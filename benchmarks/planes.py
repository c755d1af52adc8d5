"""Planes from the independent microscope, whose PSF the product knows only roughly.

The true aperture, focus and pupil differ a little from what the product is told, as they do in
practice. Constants were chosen on `TUNING`, and `HELD_OUT` is only ever reported.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_hessian_deconv import Optics, Psf, psf_from_optics, restore

from .acquisitions.microscope import PERIOD, Microscope
from .report import Row

_SIDE, _FINER = 128, 2
_TO_THE_END: dict[str, Any] = {"tol": 0, "max_iter": 1500}


def _field(rng: np.random.Generator, width: float) -> np.ndarray:
    values = ndimage.gaussian_filter(
        rng.standard_normal((_FINER * PERIOD,) * 2), width, mode="wrap"
    )
    return values / values.std()


def _points(places: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    edges = [np.arange(_FINER * PERIOD + 1)] * 2
    light = np.histogramdd(places % (_FINER * PERIOD), edges, weights=weights)[0]
    return ndimage.gaussian_filter(light, max(width, 1), mode="wrap")


def _scattered(rng: np.random.Generator, per_um2: float, um: float) -> np.ndarray:
    side = _FINER * PERIOD
    return rng.uniform(0, side, (max(round(per_um2 * (side / um) ** 2), 12), 2))


# Each scene takes a generator, and the number of its pixels in a µm.


def filaments(rng: np.random.Generator, um: float) -> np.ndarray:
    starts = _scattered(rng, rng.uniform(0.1, 0.4), um)
    turns = rng.normal(0, 0.03, (800, len(starts))).cumsum(axis=0) + rng.uniform(0, 7, len(starts))
    paths = starts + np.stack([np.sin(turns), np.cos(turns)], -1).cumsum(axis=0) * 0.01 * um
    weights = np.tile(rng.uniform(0.4, 1, len(starts)), len(paths))
    return _points(paths.reshape(-1, 2), weights, 0.04 * um) * np.exp(0.2 * _field(rng, 0.3 * um))


def vesicles(rng: np.random.Generator, um: float) -> np.ndarray:
    each = [
        _points(places := _scattered(rng, 0.25, um), rng.lognormal(0, 0.6, len(places)), width * um)
        for width in (0.05, 0.08, 0.13)
    ]
    return sum(each) + 0.02 * each[1].max() * np.exp(0.5 * _field(rng, 0.8 * um))


def clusters(rng: np.random.Generator, um: float) -> np.ndarray:
    """Irregular bodies a few PSFs wide, such as synapses."""
    bodies = _points(
        places := _scattered(rng, 0.4, um), rng.lognormal(0, 0.5, len(places)), 0.16 * um
    )
    return np.tanh(3 * bodies / bodies.max()) ** 1.5 * np.exp(0.3 * _field(rng, 0.09 * um))


def cytoplasm(rng: np.random.Generator, um: float) -> np.ndarray:
    inside = ndimage.gaussian_filter(1.0 * (_field(rng, 1.2 * um) > -0.3), 0.07 * um, mode="wrap")
    return inside * np.exp(0.3 * _field(rng, 0.08 * um) + 0.35 * _field(rng, 0.35 * um))


def membranes(rng: np.random.Generator, um: float) -> np.ndarray:
    walls = np.exp(-np.square(_field(rng, 0.6 * um) / 0.13))
    return walls * np.exp(0.4 * _field(rng, 0.25 * um)) + 0.1 * (_field(rng, um) > 0)


def beads(rng: np.random.Generator, um: float) -> np.ndarray:
    return _points(places := _scattered(rng, 0.3, um), rng.uniform(0.5, 1, len(places)), 0.055 * um)


SCENES = filaments, vesicles, clusters, cytoplasm, membranes, beads


@dataclass(frozen=True)
class Plane:
    seed: int

    @property
    def name(self) -> str:
        return f"{SCENES[self.seed % len(SCENES)].__name__}_{self.seed}"

    @cached_property
    def made(self) -> tuple[np.ndarray, np.ndarray, Psf]:
        """The camera's counts, the truth, and the PSF that a user would compute."""
        rng = np.random.default_rng(self.seed)
        pixel, laser = rng.choice([0.03, 0.05, 0.065, 0.09]), 0.488 if rng.random() < 0.4 else None
        scope = Microscope(1.35 * rng.uniform(0.9, 1.07), 1.515, (1, pixel, pixel), 0.53, laser)
        fine = SCENES[self.seed % len(SCENES)](rng, _FINER / pixel)
        truth = fine.reshape(PERIOD, _FINER, PERIOD, _FINER).mean(axis=(1, 3))
        transfer = sum(scope._transfer(1, 1 + focus) for focus in rng.normal(0, 0.12, 4))
        light = fft.irfft2(fft.rfft2(truth) * transfer / transfer[0, 0]).clip(0)[:_SIDE, :_SIDE]
        photons = 10 ** rng.uniform(1.3, 3 if laser else 3.9)
        # Haze and stray light, as a share of the peak.
        ground = 10 ** rng.uniform(-2.5, -1.3 if laser else -0.4)
        haze = (
            ground
            * np.exp(0.25 * _field(rng, 4 * _FINER / pixel / 2))[: 2 * _SIDE : 2, : 2 * _SIDE : 2]
        )
        electrons = rng.poisson(photons * (light / light.max() + haze))
        counts = electrons if laser else 100 + 2.2 * (electrons + rng.normal(0, 1.4, light.shape))
        optics = Optics(
            "confocal" if laser else "widefield", 1.35, 530, 488 if laser else None, 1.515
        )
        truth = truth[:_SIDE, :_SIDE] / light.max() + haze
        return np.rint(counts).astype(np.uint16), truth, psf_from_optics(optics, (pixel, pixel))

    def gain_db(self, restored: np.ndarray) -> float:
        """The gain in SNR, each image with its best scale and offset."""
        image, truth, _ = self.made
        left = [1 - np.corrcoef(one.ravel(), truth.ravel())[0, 1] ** 2 for one in (image, restored)]
        return float(10 * np.log10(left[0] / left[1]))


TUNING, HELD_OUT = ([Plane(seed) for seed in range(first, first + 36)] for first in (0, 600))


def lucy_at_many_stops(image: np.ndarray, psf: Psf) -> Iterator[tuple[int, np.ndarray]]:
    for count in (3, 5, 8, 12, 20, 30, 50, 80, 150, 300):
        yield count, restore(image, psf, solver="richardson-lucy", max_iter=count).image


def run() -> Iterator[Row]:
    gains, leads, distances = [], [], []
    for case in HELD_OUT:
        image, _, psf = case.made
        lucy = (one for _, one in lucy_at_many_stops(image, psf))
        result, minimum = (restore(image, psf, **more).image for more in ({}, _TO_THE_END))
        gains.append(case.gain_db(result))
        distances.append(100 * np.sqrt(np.mean((result - minimum) ** 2)) / minimum.std())
        leads.append(gains[-1] - max(map(case.gain_db, lucy)))
    yield Row(f"mean gain on {len(gains)} planes", float(np.mean(gains)), "dB")
    yield Row("mean lead on Richardson-Lucy at its best", float(np.mean(leads)), "dB", at_least=0)
    yield Row("least lead", min(leads), "dB")
    detail = f"{max(distances):.1f}% at worst"
    yield Row("mean distance from the minimum", np.mean(distances), "% RMS", detail=detail)
