"""Built-in sample images: generated scenes, seen by a simulated widefield microscope."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._spec.settings import Camera
from .._spec.values import check_word
from .microscope import Optics

SAMPLES = ("filaments-2d", "filaments-3d", "vesicles-2d", "vesicles-3d")

CAMERA = Camera(gain=2.0, offset=100.0, read_noise=1.5)
_OPTICS = Optics("widefield", numerical_aperture=1.2, emission_nm=520, immersion_index=1.333)
# Shape, voxel size in µm, and photons in the brightest voxel.
_ACQUISITIONS = {
    "2d": ((384, 384), (0.05, 0.05), 400),
    "3d": ((32, 128, 128), (0.2, 0.08, 0.08), 600),
}
# A compact PSF keeps the first run short. This one just holds the haze that its stack needs.
_STACK_REACH = (14, 24, 24)


@dataclass(frozen=True, eq=False)
class Sample:
    """A simulated acquisition. `truth` is in the units of `observed`, the offset included."""

    observed: np.ndarray
    psf: np.ndarray
    truth: np.ndarray
    voxel_size_um: tuple[float, ...]
    optics: Optics


def make_sample(name: str, seed: int = 0) -> Sample:
    """Generate one of `SAMPLES`. The same name and seed give the same image."""
    # The command lists SAMPLES in its help, which should not wait for SciPy.
    from .._solve.psf import cut_to
    from . import scenes
    from .models import psf_from_optics
    from .simulate import blur, simulate

    check_word("sample", name, SAMPLES)
    subject, dimensions = name.split("-")
    shape, voxel_size_um, photons = _ACQUISITIONS[dimensions]
    psf = psf_from_optics(_OPTICS, voxel_size_um, image_shape=shape).data
    if len(shape) == 3:
        psf = cut_to(psf, _STACK_REACH)
        psf /= psf.sum()
    # The scene is larger than the field of view, so that light enters from outside.
    margins = np.array(psf.shape) // 2
    field = tuple(slice(margin, -margin) for margin in margins)
    draw = scenes.filaments if subject == "filaments" else scenes.vesicles
    scene = draw(tuple(shape + 2 * margins), voxel_size_um, np.random.default_rng(seed))
    blurred = blur(scene, psf)[field]
    scale = photons / blurred.max()
    recorded = simulate(scale * blurred, None, camera=CAMERA, seed=seed)
    truth = CAMERA.offset + CAMERA.gain * scale * scene[field]
    observed = np.rint(recorded).astype(np.uint16)
    return Sample(observed, psf, truth.astype(np.float32), voxel_size_um, _OPTICS)
