"""Built-in sample images: generated scenes, seen by a simulated microscope."""

from __future__ import annotations

import numpy as np

from .._spec.settings import Camera
from .._spec.values import check_word
from ._sample import CAMERA, Sample
from .microscope import Optics

SAMPLES: tuple[str, ...] = (
    "filaments-2d",
    "filaments-3d",
    "vesicles-2d",
    "vesicles-3d",
    "lattice-3d",
    "sted-2d",
    "movie-2d",
    "colours-2d",
)

_OPTICS = Optics("widefield", numerical_aperture=1.2, emission_nm=520, immersion_index=1.333)
# Shape, voxel size in µm, and photons in the brightest voxel.
_ACQUISITIONS = {
    "2d": ((384, 384), (0.05, 0.05), 400),
    "3d": ((32, 128, 128), (0.2, 0.08, 0.08), 600),
}
# A compact PSF keeps the first run short. This one just holds the haze that its stack needs.
_STACK_REACH = (14, 24, 24)
_LATTICE = Optics(
    "light-sheet", 1.1, 520, immersion_index=1.333, sheet_um=1.0, sheet_angle_deg=31.8, scan="-x"
)
_SCAN = ((48, 96, 112), (0.3, 0.104, 0.104), 300)
_STED = Optics("sted", 1.4, 660, 640, 1.515, pinhole_au=1, depletion_nm=775, saturation_factor=20)
_STED_IMAGE = ((320, 320), (0.02, 0.02), 80)


def make_sample(name: str, seed: int = 0) -> Sample:
    """Generate one of `SAMPLES`. The same name and seed give the same image."""
    # The command lists SAMPLES in its help, which should not wait for SciPy.
    from .._solve.psf import cut_to
    from . import scenes
    from ._series import colours, movie
    from .models import psf_from_optics
    from .simulate import blur

    check_word("sample", name, SAMPLES)
    own = {"lattice-3d": _lattice, "sted-2d": _sted, "movie-2d": movie, "colours-2d": colours}
    if name in own:
        return own[name](seed)
    subject, dimensions = name.split("-")
    shape, voxel_size_um, photons = _ACQUISITIONS[dimensions]
    psf = psf_from_optics(_OPTICS, voxel_size_um, image_shape=shape).data
    if len(shape) == 3:
        psf = cut_to(psf, _STACK_REACH)
        psf /= psf.sum()
    # The scene is larger than the field of view, so that light enters from outside.
    margins = np.array(psf.shape) // 2
    view = tuple(slice(margin, -margin) for margin in margins)
    draw = scenes.filaments if subject == "filaments" else scenes.vesicles
    scene = draw(tuple(shape + 2 * margins), voxel_size_um, np.random.default_rng(seed))
    observed, truth = _recorded(blur(scene, psf)[view], scene[view], photons, CAMERA, seed)
    return Sample(observed, psf, truth, voxel_size_um, _OPTICS)


def _recorded(
    blurred: np.ndarray, scene: np.ndarray, photons: float, camera: Camera, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """What the camera gives, and the scene in the same units."""
    from .simulate import simulate

    scale = photons / blurred.max()
    recorded = simulate(scale * blurred, None, camera=camera, seed=seed)
    truth = camera.offset + camera.gain * scale * scene
    return np.rint(recorded).astype(np.uint16), truth.astype(np.float32)


def _lattice(seed: int) -> Sample:
    """Vesicles in a flat cell, which the stage moves through a tilted sheet."""
    from scipy import ndimage

    from . import scenes
    from .models import psf_from_optics
    from .simulate import blur

    shape, voxel_size_um, photons = _SCAN
    psf = psf_from_optics(_LATTICE, voxel_size_um, image_shape=shape)
    assert psf.stage and _LATTICE.sheet_angle_deg
    margins = np.array(psf.data.shape) // 2
    view = tuple(slice(margin, -margin) for margin in margins)
    # Where each voxel lies in the cell, in pixels: above the coverslip, across it, and along it.
    (step, _, pixel), angle = voxel_size_um, np.radians(_LATTICE.sheet_angle_deg)
    plane, y, x = np.indices(shape + 2 * margins)
    places = [x * np.sin(angle), y, plane * step / pixel - psf.stage.sign * x * np.cos(angle)]
    places = [one - one.min() for one in places]
    size = tuple(int(one.max()) + 2 for one in places)
    cell = scenes.vesicles(size, (pixel,) * 3, np.random.default_rng(seed))
    scene = ndimage.map_coordinates(cell, places, order=2).clip(0)
    observed, truth = _recorded(blur(scene, psf.data)[view], scene[view], photons, CAMERA, seed)
    return Sample(observed, psf.data, truth, voxel_size_um, _LATTICE)


def _sted(seed: int) -> Sample:
    """Thin filaments, recorded by a detector that counts photons."""
    from . import scenes
    from .models import psf_from_optics
    from .simulate import blur

    shape, voxel_size_um, photons = _STED_IMAGE
    psf = psf_from_optics(_STED, voxel_size_um, image_shape=shape).data
    margins = np.array(psf.shape) // 2
    view = tuple(slice(margin, -margin) for margin in margins)
    # They are drawn as for pixels three times as large, and so lie three times as close.
    drawn = tuple(3 * size for size in voxel_size_um)
    scene = scenes.filaments(tuple(shape + 2 * margins), drawn, np.random.default_rng(seed))
    observed, truth = _recorded(blur(scene, psf)[view], scene[view], photons, Camera(), seed)
    return Sample(observed, psf, truth, voxel_size_um, _STED)
