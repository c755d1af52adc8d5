"""The built-in samples that have more than one frame: a dim movie, and two colours."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from . import scenes
from ._sample import CAMERA, Sample
from .microscope import Optics
from .models import psf_from_optics
from .simulate import blur, simulate

_OPTICS = Optics("widefield", numerical_aperture=1.2, emission_nm=520, immersion_index=1.333)
_PIXEL_UM = 0.08, 0.08
# The scene is so many pixels wider than the field of view, on each side.
_MARGIN = 24
_VIEW = np.s_[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
FRAMES, DRIFT = 20, (0.12, -0.2)
SHIFT, MAGNIFICATION, CROSSTALK = (1.4, -2.1), 1.004, ((1.0, 0.03), (0.25, 1.0))
"""Of the second colour, in pixels."""


def _spots(shape: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    """Each is 1 at its peak."""
    rows, columns = (
        np.exp(-0.5 * ((np.arange(size) - at[:, None]) / 1.1) ** 2)
        for size, at in zip(shape, places.T, strict=True)
    )
    return rows.T @ columns


def _blurred(frames: np.ndarray, psf: np.ndarray) -> np.ndarray:
    return np.array([blur(one, psf) for one in frames]).clip(0)[_VIEW]


def _counts(photons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    values = simulate(photons, None, camera=CAMERA, seed=int(rng.integers(2**31)))
    return np.rint(values).astype(np.uint16)


def _grey(photons: np.ndarray) -> np.ndarray:
    return (CAMERA.offset + CAMERA.gain * photons[_VIEW]).astype(np.float32)


def movie(seed: int) -> Sample:
    """Filaments on a drifting stage, with vesicles that run along and spots that flash once."""
    rng, shape = np.random.default_rng(seed), (128 + 2 * _MARGIN,) * 2
    psf = psf_from_optics(_OPTICS, _PIXEL_UM, image_shape=shape).data
    still = scenes.filaments(shape, _PIXEL_UM, rng)
    still /= np.percentile(still, 99.5)
    runners, flashes = rng.uniform(_MARGIN + 10, shape[0] - _MARGIN - 10, (2, 5, 2))
    speeds = rng.normal(0, 1.8, runners.shape)
    frames = []
    for time in range(FRAMES):
        lit = flashes[np.arange(2, FRAMES, 4) == time]
        spots = _spots(shape, np.concatenate([runners + speeds * (time - FRAMES / 2), lit]))
        frames.append(ndimage.shift(still + 4 * spots, np.multiply(DRIFT, time), mode="nearest"))
    scene = 14 * np.clip(frames, 0, None)
    return Sample(_counts(_blurred(scene, psf), rng), psf, _grey(scene), _PIXEL_UM, _OPTICS, "TYX")


def colours(seed: int) -> Sample:
    """Filaments and vesicles, with spots of both dyes, and the beads and controls to go with it."""
    rng, shape = np.random.default_rng(seed), (192 + 2 * _MARGIN,) * 2
    psf = psf_from_optics(_OPTICS, _PIXEL_UM, image_shape=shape).data
    middle = (np.array(shape) - 1) / 2

    def recorded(dyes: np.ndarray) -> np.ndarray:
        first, second = np.tensordot(CROSSTALK, dyes, 1)
        origin = middle - (middle + SHIFT) / MAGNIFICATION
        second = ndimage.affine_transform(second, np.eye(2) / MAGNIFICATION, origin, mode="nearest")
        return _counts(_blurred(np.array([first, second]), psf), rng)

    def stained() -> np.ndarray:
        dyes = np.array([one(shape, _PIXEL_UM, rng) for one in (scenes.filaments, scenes.vesicles)])
        dyes /= np.percentile(dyes, 99.5, axis=(1, 2), keepdims=True)
        return 300 * (dyes + 2 * _spots(shape, rng.uniform(0, shape[0], (40, 2))))

    grid = _MARGIN + 20 + 38 * np.indices((5, 5)).reshape(2, -1).T
    beads = 4000 * _spots(shape, grid + rng.uniform(-5, 5, grid.shape))
    scene = stained()
    companions = {"beads": recorded(np.array([beads, beads]))} | {
        f"control-{dye}": recorded(stained() * np.eye(2)[dye, :, None, None]) for dye in (0, 1)
    }
    return Sample(recorded(scene), psf, _grey(scene), _PIXEL_UM, _OPTICS, "CYX", companions)
