"""Simulated movies with their truth. The light comes from a scalar pupil that is made here."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from napari_hessian_deconv import Optics, psf_from_optics
from napari_hessian_deconv.optics.psf import Psf

PIXEL_UM, STEP_UM, APERTURE, EMISSION_UM, INDEX = 0.08, 0.25, 1.27, 0.56, 1.333
_RIM = 10
Rng = np.random.Generator


class Movie(NamedTuple):
    counts: np.ndarray
    truth: np.ndarray
    psf: Psf

    @property
    def axes(self) -> str:
        return "TZYX" if self.counts.ndim == 4 else "TYX"


def _spots(shape: tuple[int, ...], places: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Of about a voxel's radius, at any fraction of one."""
    frame, below = np.zeros(shape), np.floor(places).astype(int)
    for corner in np.ndindex((2,) * len(shape)):
        at = below + corner
        inside = ((at >= 0) & (at < shape)).all(axis=1)
        np.add.at(frame, tuple(at[inside].T), (light * np.prod(1 - abs(places - at), 1))[inside])
    return ndimage.gaussian_filter(frame, (0.5, 0.9, 0.9)[-len(shape) :])


def filaments(
    rng: Rng, shape: tuple[int, ...], speed: float, drift: tuple[float, ...] | float = 0.0
) -> np.ndarray:
    """Along T first. They sway by about `speed` pixels a frame, on a stage that drifts."""
    frames, size = shape[0], np.array(shape[1:])
    flat, along = np.array((0.12, 1, 1)[-len(size) :]), np.arange(-70, 70, 0.3)[:, None]
    count = round(size[-1] * size[-2] / 800)
    draws = [
        (
            size * rng.random(len(size)),
            *(flat * rng.standard_normal((2, len(size)))),
            *rng.random(3),
        )
        for _ in range(count)
    ]
    scene = []
    for t in range(frames):
        places, light = [], []
        for centre, course, sway, phase, length, bright in draws:
            wave = 5 * np.sin(along / (15 + 20 * length) + 6.3 * phase + 0.28 * speed * t)
            course, sway = course / np.linalg.norm(course), sway / np.linalg.norm(sway)
            places.append(
                centre + along * course + wave * sway + np.multiply(drift, t - frames / 2)
            )
            light.append(np.full(len(along), 0.1 + 0.2 * bright))
        scene.append(_spots(shape[1:], np.concatenate(places), np.concatenate(light)))
    return np.array(scene)


def vesicles(rng: Rng, shape: tuple[int, ...], speed: float, count: int = 30) -> np.ndarray:
    size = np.array(shape[1:])
    places, light = size * rng.random((count, len(size))), rng.uniform(1.5, 6, count)
    velocity, scene = rng.standard_normal(places.shape), []
    for _ in range(shape[0]):
        scene.append(_spots(shape[1:], places, light))
        velocity = 0.7 * velocity + 0.7 * rng.standard_normal(places.shape)
        places = (places + 0.75 * speed * velocity * (0.3, 1, 1)[-len(size) :]) % size
    return np.array(scene)


def cells(rng: Rng, shape: tuple[int, ...], speed: float) -> np.ndarray:
    """Bodies with a grain that renews itself slowly."""
    bodies = ndimage.gaussian_filter(rng.standard_normal(shape[1:]), 9, mode="wrap") > 0
    widths = (1.5 / speed, *(1, 1.8, 1.8)[1 - len(shape) :])
    grain = ndimage.gaussian_filter(rng.standard_normal(shape), widths, mode="wrap")
    return ndimage.gaussian_filter(1.0 * bodies, 1) * np.exp(0.5 * grain / grain.std()) * 0.1


def _kernel(planes: int) -> np.ndarray:
    squared = np.add.outer(*[fft.fftfreq(96, PIXEL_UM) ** 2] * 2)
    axial = np.sqrt(np.maximum((INDEX / EMISSION_UM) ** 2 - squared, 0))
    focus = STEP_UM * (np.arange(planes) - planes // 2)[:, None, None]
    pupil = (squared < (APERTURE / EMISSION_UM) ** 2) * np.exp(2j * np.pi * focus * axial)
    kernel = fft.fftshift(abs(fft.ifft2(pupil)) ** 2, (1, 2))[:, 24:73, 24:73]
    return kernel / kernel.sum()


def filmed(rng: Rng, scene: np.ndarray, photons: float) -> Movie:
    """By a camera with a gain of 3, an offset of 200 and 1.2 electrons of read noise."""
    stack = scene.ndim == 4
    kernel = _kernel(2 * scene.shape[1] - 1)[None] if stack else _kernel(1)
    light = signal.fftconvolve(scene, kernel, "same", axes=range(1, scene.ndim)).clip(0)
    scale, view = photons / np.percentile(light, 99.8), np.s_[..., _RIM:-_RIM, _RIM:-_RIM]
    electrons = rng.poisson(scale * light[view] + 0.7) + rng.normal(0, 1.2, light[view].shape)
    optics = Optics("widefield", APERTURE, 1000 * EMISSION_UM, None, INDEX, INDEX)
    voxel = (STEP_UM, PIXEL_UM, PIXEL_UM)[1 - scene.ndim :]
    psf = psf_from_optics(optics, voxel, image_shape=electrons.shape[1:])
    # A stack records only a part of its own light, and a result is in the units of what it records.
    scale *= light.sum() / scene.sum() if stack else 1
    truth = 3 * (scale * scene[view] + 0.7) + 200
    return Movie(np.rint(3 * electrons + 200).astype("u2"), truth, psf)


PLANES, STACKS = (18, 92, 92), (12, 14, 60, 60)
CASES: dict[str, Callable[[Rng], Movie]] = {
    "still filaments": lambda rng: filmed(rng, filaments(rng, PLANES, 0), 6),
    "slow filaments": lambda rng: filmed(rng, filaments(rng, PLANES, 0.25), 10),
    "brisk filaments": lambda rng: filmed(rng, filaments(rng, PLANES, 1.2), 10),
    "bright filaments": lambda rng: filmed(rng, filaments(rng, PLANES, 0.4), 150),
    "drifting filaments": lambda rng: filmed(rng, filaments(rng, PLANES, 0.25, (-1.1, 0.6)), 10),
    "slow vesicles": lambda rng: filmed(rng, vesicles(rng, PLANES, 0.4), 12),
    "fast vesicles": lambda rng: filmed(rng, vesicles(rng, PLANES, 2.5), 20),
    "vesicles on filaments": lambda rng: filmed(
        rng, filaments(rng, PLANES, 0.1) + vesicles(rng, PLANES, 3, 8), 25
    ),
    "cells": lambda rng: filmed(rng, cells(rng, PLANES, 0.3), 15),
    "filaments in a stack": lambda rng: filmed(rng, filaments(rng, STACKS, 0.25), 12),
}
