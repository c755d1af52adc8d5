"""What restoring does to the things that are measured: sums, peaks, sizes and ratios.

Round spots of known light and size lie on an even background. The microscope has a dark rim and
some astigmatism, which the product is not told. No constant was chosen on these fields.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_hessian_deconv import Optics, calibrate, psf_from_optics, restore
from napari_hessian_deconv.optics._peak import profile_fwhm

from ._spots import GAIN, OFFSET, READ_NOISE
from .acquisitions.microscope import Microscope
from .report import Row

PIXEL, BACKGROUND = 0.065, 10
# Each spot has a square of this side to itself, and there are so many along a side of the field.
_CELL, _CELLS = 32, 6
# A sum is taken over the square of this side round a spot.
_APERTURE = 15


@dataclass(frozen=True)
class Spots:
    fwhm_um: float
    photons: float

    def truth(self) -> np.ndarray:
        points = np.zeros((_CELL * _CELLS,) * 2)
        points[_CELL // 2 :: _CELL, _CELL // 2 :: _CELL] = self.photons
        return ndimage.gaussian_filter(points, self.fwhm_um / 2.355 / PIXEL) + BACKGROUND

    def recorded(self, seed: int) -> np.ndarray:
        scope = Microscope(1.3, 1.515, (0.2, PIXEL, PIXEL), astigmatism=0.15)
        spots, rng = self.truth()[None] - BACKGROUND, np.random.default_rng(seed)
        light = scope.record(spots, 0)[0]
        photons = rng.poisson(light * spots.sum() / light.sum() + BACKGROUND)
        counts = OFFSET + GAIN * (photons + rng.normal(0, READ_NOISE, light.shape))
        return np.rint(counts).astype(np.uint16)


def measured(image: np.ndarray) -> dict[str, np.ndarray]:
    """Of each spot, above the mean of its square's rim, as a user would take them."""
    cells = image.reshape(_CELLS, _CELL, _CELLS, _CELL).swapaxes(1, 2).reshape(-1, _CELL, _CELL)
    far = np.abs(np.arange(_CELL) - _CELL // 2)
    far = np.maximum.outer(far, far)
    cells = cells - cells[:, far > 12].mean(axis=1)[:, None, None]
    widths = [profile_fwhm(PIXEL * np.arange(_CELL), cell[_CELL // 2]) for cell in cells]
    return {
        "sum": cells[:, far <= _APERTURE // 2].sum(axis=1),
        "peak": cells[:, far <= 1].max(axis=1),
        "size": np.array([width for width in widths if width is not None]),
    }


def _psf():
    return psf_from_optics(Optics("widefield", 1.3, 520, immersion_index=1.515), (PIXEL, PIXEL))


def _percent(values: np.ndarray, true: float) -> str:
    return f"{100 * values.mean() / true:.0f} ± {100 * values.std() / true:.0f}"


def single_spots() -> Iterator[Row]:
    for seed, (fwhm_um, photons) in enumerate((f, n) for f in (0.1, 0.25, 0.5) for n in (1e3, 1e4)):
        spots = Spots(fwhm_um, photons)
        image, true = spots.recorded(seed), measured(GAIN * spots.truth())
        before, after = measured(image), measured(restore(image, _psf()).image)
        for name, values in true.items():
            truth = values.mean()
            yield Row(
                f"{fwhm_um} µm, {photons:.0f} photons: {name}",
                100 * after[name].mean() / truth,
                "% of the truth",
                detail=f"{_percent(after[name], truth)}; recorded {_percent(before[name], truth)}",
            )


def ratios() -> Iterator[Row]:
    """A treatment halves the spots' light."""
    for photons in (2e3, 2e4):
        images = [Spots(0.25, photons / less).recorded(10 + less) for less in (1, 2)]
        once = calibrate(images, _psf())
        for how, pair in {
            "recorded": images,
            "calibrated once": [restore(one, _psf(), calibration=once).image for one in images],
            "each by itself": [restore(one, _psf()).image for one in images],
        }.items():
            control, treated = map(measured, pair)
            for name in control:
                ratio = treated[name].mean() / control[name].mean()
                yield Row(f"half of {photons:.0f} photons, {how}: {name}", ratio, "times")


def strengths() -> Iterator[Row]:
    spots = Spots(0.25, 3e3)
    image, true = spots.recorded(20), measured(GAIN * spots.truth())
    once = calibrate(image, _psf())
    for strength in (1 / 4, 1, 4):
        found = measured(restore(image, _psf(), calibration=once, strength=strength).image)
        for name, values in found.items():
            share = 100 * values.mean() / true[name].mean()
            yield Row(f"strength {strength:g}: {name}", share, "% of the truth")


def run() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield from single_spots()
        yield from ratios()
        yield from strengths()
