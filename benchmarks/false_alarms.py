"""How often each correction is made, or warned of, in a recording that has no fault.

Many of the specimens look like a fault: gratings and lines along the rows, flat layers, and light
that lies near one end of the stack. The constants were chosen on seeds under `FIRST_SEED`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import fft, ndimage

from napari_hessian_deconv import Psf, psf_from_optics
from napari_hessian_deconv._spec.methods import CORRECTIONS

from .acquisitions import cases, scenes
from .acquisitions.microscope import Microscope
from .faults import corrected
from .report import Row

FIRST_SEED, COUNT = 200_000, 500
_RIM, _BEYOND, _DEEPEST, _PERIOD = 12, 2, 32, 128
_SCENES = scenes.tubules, scenes.vesicles, scenes.nuclei, scenes.tissue, scenes.adherent
_SCOPES = (
    *(cases.OIL, cases.FAR_RED, cases.WATER, cases.SILICONE, cases.AIR),
    *(cases.CONFOCAL, cases.WET_CONFOCAL, replace(cases.CONFOCAL, voxel=(0.4, 0.09, 0.09))),
)


def _texture(shape: scenes.Shape, rng: np.random.Generator) -> np.ndarray:
    """Of one plane, from even to patchy."""
    field = ndimage.gaussian_filter(rng.normal(size=shape[1:]), rng.uniform(1, 6))
    return np.exp(rng.choice([0, 0.15, 0.5]) * field / field.std())


def _cells(shape: scenes.Shape, rng: np.random.Generator) -> np.ndarray:
    depth = max(shape[0], 12)
    light = _SCENES[rng.integers(len(_SCENES))]((depth, *shape[1:]), rng)
    light = light[(depth - shape[0]) // 2 :][: shape[0]]
    return light / (light.max() + 1e-9) + 1e-4


def _angle(rng: np.random.Generator) -> float:
    return rng.choice([0, np.pi / 2, rng.normal(0, 0.02), rng.uniform(0, np.pi)])


def _grating(shape: scenes.Shape, rng: np.random.Generator) -> np.ndarray:
    (y, x), angle = np.indices(shape[1:]), _angle(rng)
    phase = (y * np.cos(angle) + x * np.sin(angle)) / 2.2 ** rng.uniform(1, 3.3) + rng.random()
    bars = (1 + np.cos(2 * np.pi * phase)) ** rng.choice([1, 4])
    return _texture(shape, rng) * bars * (np.arange(shape[0]) == shape[0] // 2)[:, None, None]


def _lines(shape: scenes.Shape, rng: np.random.Generator) -> np.ndarray:
    light = rng.choice([0.01, 0.3]) * _cells(shape, rng)
    turned = light if rng.random() < 0.5 else light.swapaxes(1, 2)
    turned[shape[0] // 2, rng.integers(0, turned.shape[1], rng.choice([1, 3, 12]))] += 1
    return light


def _layers(shape: scenes.Shape, rng: np.random.Generator) -> np.ndarray:
    light, texture = rng.choice([0.01, 0.2]) * _cells(shape, rng), _texture(shape, rng)
    for plane in rng.integers(0, shape[0], rng.choice([1, 2, 3, shape[0]])):
        light[plane] += rng.uniform(0.2, 1) * (texture if plane % 3 else _texture(shape, rng))
    return light


def _lopsided(shape: scenes.Shape, rng: np.random.Generator) -> np.ndarray:
    fall = np.geomspace(1, rng.uniform(0.001, 0.2), shape[0])[:: rng.choice([1, -1])]
    return _cells(shape, rng) * fall[:, None, None]


def _beads(shape: scenes.Shape, rng: np.random.Generator) -> np.ndarray:
    """In one plane near an end."""
    light, count, rim = np.zeros(shape), rng.integers(5, 60), rng.choice([0, _RIM + 2, _RIM + 8])
    places = [rng.integers(rim, size - rim, count) for size in shape[1:]]
    light[rng.integers(_BEYOND, _BEYOND + 5)][tuple(places)] = 1
    return light[:: rng.choice([1, -1])]


_IN_PLANES = _cells, _grating, _lines
_IN_STACKS = _cells, _layers, _lopsided, _cells, _layers, _beads, _grating


@cache
def _transfers(scope: Microscope) -> np.ndarray:
    """Along y and x, at each distance from the focus. Nothing is cut off along z."""
    reach = _DEEPEST + _BEYOND
    planes = [scope._transfer(1.0, 1.0 + k * scope.voxel[0]) for k in range(-reach, reach + 1)]
    near = np.r_[: _PERIOD // 2, -_PERIOD // 2 : 0]
    return fft.rfft2(fft.irfft2(np.array(planes))[:, near][:, :, near])


@cache
def _psf(scope: Microscope, ndim: int) -> Psf:
    return psf_from_optics(cases.Case("", _cells, scope, 1).optics, scope.voxel[-ndim:])


def sound_light(seed: int, stack: bool) -> tuple[np.ndarray, Psf | np.ndarray, str]:
    """The photons that a camera expects, the PSF that is given, and the specimen's kind."""
    rng, kinds = np.random.default_rng([seed, stack]), _IN_STACKS if stack else _IN_PLANES
    scope, kind = _SCOPES[rng.integers(len(_SCOPES))], kinds[seed % len(kinds)]
    depth, beyond = (rng.integers(12, _DEEPEST + 1), _BEYOND) if stack else (1, 0)
    side = rng.choice([48, 64] if stack else [64, 80, 104])
    scene = kind((depth + 2 * beyond, side + 2 * _RIM, side + 2 * _RIM), rng)
    spectra, transfers = fft.rfft2(scene.astype(np.float32), (_PERIOD,) * 2), _transfers(scope)
    distances = len(transfers) // 2 + beyond - np.arange(len(scene))
    planes = [(spectra * transfers[distances + z]).sum(axis=0) for z in range(depth)]
    light = fft.irfft2(np.array(planes))[:, _RIM : _RIM + side, _RIM : _RIM + side].clip(0)
    peak = 10 ** rng.uniform(2, 4) / (20 if scope.laser else 1)
    light = peak * (light / light.max() + rng.choice([0.002, 0.05]))
    psf = _psf(scope, 3 if stack else 2)
    return light if stack else light[0], psf.data if rng.random() < 0.3 else psf, kind.__name__[1:]


def counted(photons: np.ndarray, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    electrons = rng.poisson(photons) + rng.normal(0, cases.READ_NOISE, photons.shape)
    return np.rint(cases.OFFSET + cases.GAIN * electrons).astype(np.uint16)


def alarms(seed: int, stack: bool) -> set[str]:
    photons, psf, _ = sound_light(seed, stack)
    return {notice.kind for notice in corrected(counted(photons, seed), psf).notices}


def run() -> Iterator[Row]:
    seeds = range(FIRST_SEED, FIRST_SEED + COUNT)
    for stack, name in ((False, "planes"), (True, "stacks")):
        counts = Counter(kind for seed in seeds for kind in alarms(seed, stack))
        idle = {"dim-frames"} if stack else {"dim-frames", "flicker", "bleaching"}
        for kind in (one for one in CORRECTIONS if one not in idle):
            share, detail = 100 * counts[kind] / COUNT, f"{counts[kind]} of {COUNT}"
            yield Row(f"{kind} in sound {name}", share, "%", at_most=1, detail=detail)
