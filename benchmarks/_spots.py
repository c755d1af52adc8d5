"""Fields of faint spots of a known height, through a microscope that the product is not told."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_hessian_deconv import Optics, psf_from_optics

from .acquisitions import scenes
from .acquisitions.microscope import Microscope

HEIGHT = 5
"""Of a faint spot's peak in the recording, in deviations of the noise under it."""
GAIN, OFFSET, READ_NOISE = 2.0, 100.0, 1.5


@dataclass(frozen=True)
class Field:
    """Its right third holds no spots, but may hold bright filaments."""

    name: str
    background: float
    """In photons."""
    pixel_um: float = 0.065
    planes: int = 1
    side: int = 168
    confocal: bool = False
    filaments: float = 0.0
    """Their peak, in photons."""
    even_noise: bool = False
    smear: float = 0.0
    """The share of each pixel's noise that a scanner carries into the next."""

    @property
    def voxel(self) -> tuple[float, ...]:
        return (0.2, self.pixel_um, self.pixel_um)[self.planes == 1 :]

    def psf(self):
        """The ideal one, where the microscope has a dark rim and some astigmatism."""
        optics = Optics(
            "confocal" if self.confocal else "widefield",
            1.3,
            520,
            488 if self.confocal else None,
            1.515,
            pinhole_au=1.0 if self.confocal else None,
        )
        shape = (self.planes, self.side, self.side)[self.planes == 1 :]
        return psf_from_optics(optics, self.voxel, image_shape=shape)

    def light(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The expected photons, the spots' places, and where the specimen has any structure."""
        rng, shape = np.random.default_rng(seed), (self.planes, self.side, self.side)
        laser = 0.488 if self.confocal else None
        scope = Microscope(1.3, 1.515, (0.2, *self.voxel[-2:]), laser=laser, astigmatism=0.15)
        step, first = round(1.1 / self.pixel_um), 2 * self.side // 3
        grid = np.mgrid[step // 2 : self.side - 4 : step, step // 2 : first - 4 : step]
        places = grid.reshape(2, -1).T + rng.integers(-2, 3, (grid[0].size, 2))
        depths = rng.integers(self.planes // 4, self.planes - self.planes // 4, len(places))
        places = np.column_stack([depths, places])
        spots, single = np.zeros((2, *shape))
        spots[tuple(places.T)] = single[tuple(size // 2 for size in shape)] = 1
        noise = np.sqrt(self.background + READ_NOISE**2)
        light = scope.record(spots, 0) * HEIGHT * noise / scope.record(single, 0).max()
        if self.filaments:
            strands = scenes.tubules(shape, rng) * (np.arange(self.side) > first + 4)
            seen = scope.record(strands, 0)
            light += seen * self.filaments / seen.max()
            spots += strands > 0.05 * strands.max()
        light += self.background
        if self.planes == 1:
            return light[0], places[:, 1:], spots[0] > 0
        return light, places, spots > 0

    def record(self, light: np.ndarray, seed: int) -> np.ndarray:
        rng = np.random.default_rng([seed, 1])
        if self.even_noise:
            noise = rng.normal(0, np.sqrt(self.background + READ_NOISE**2), light.shape)
        else:
            noise = rng.poisson(light) - light + rng.normal(0, READ_NOISE, light.shape)
        if self.smear:
            kernel = np.array([1, self.smear]) / np.hypot(1, self.smear)
            noise = ndimage.convolve1d(noise, kernel, axis=-1)
        return np.rint(OFFSET + GAIN * (light + noise)).astype(np.uint16)


# The constants were chosen on these, with seed 0.
CHOSEN_ON = (
    Field("dark", 2),
    Field("grey", 30, filaments=600),
    Field("coarse pixels", 10, 0.1),
    Field("fine pixels", 5, 0.04, confocal=True),
    Field("even noise", 20, even_noise=True),
    Field("smeared noise", 20, 0.05, confocal=True, smear=0.5),
    Field("widefield stack", 10, 0.08, 16, 84),
)
HELD_OUT = (
    Field("a photon of background", 1, 0.07),
    Field("bright background", 300, 0.06),
    Field("beside filaments", 8, 0.075, filaments=300),
    Field("coarse pixels", 50, 0.11),
    Field("confocal", 4, 0.045, confocal=True, filaments=100),
    Field("even noise", 100, 0.08, even_noise=True),
    Field("smeared noise", 10, 0.055, confocal=True, smear=0.35),
    Field("widefield stack", 40, 0.09, 18, 90, filaments=400),
    Field("confocal stack", 3, 0.07, 16, 90, confocal=True),
)
