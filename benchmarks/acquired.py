"""Acquired images, judged by a STED or SIM image of the same field.

The pairs are from TA-GAN (Bouchard et al., 2023), DL-SIM (Jin et al., 2020) and BioSR (Qiao et al.,
2021). Their files hold no optics, so those are assumed.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tifffile
from skimage.filters import difference_of_gaussians, gaussian
from skimage.registration import phase_cross_correlation
from skimage.transform import EuclideanTransform, downscale_local_mean, warp

from napari_hessian_deconv import Optics, psf_from_optics, restore

from .planes import lucy_at_many_stops
from .report import Row, data_folder

_FINEST_UM, _HAZE_UM = 0.02, 0.5
"""The band that is compared: finer detail is noise, and STED and SIM remove the haze."""
_INSIDE = np.s_[8:-8, 8:-8]


class Source(NamedTuple):
    recorded: str
    reference: str
    pixel_um: float
    optics: Optics
    reference_sigma_um: float


def _sted(name: str, pixel_um: float, emission: float, laser: float) -> Source:
    optics = Optics("confocal", 1.4, emission, laser, 1.515, pinhole_au=1)
    stem = f"acquired/tagan_{name}"
    return Source(f"{stem}_confocal", f"{stem}_sted", pixel_um, optics, 0.032)


def _sim(recorded: str, reference: str, pixel_um: float, aperture: float) -> Source:
    optics = Optics("widefield", aperture, 520, immersion_index=1.515)
    return Source(recorded, reference, pixel_um, optics, 0.047)


SOURCES = {
    "axon": _sted("axon1", 0.02, 660, 640),
    "dendrite": _sted("dendrite1", 0.02, 660, 640),
    "live neuron": _sted("live1", 0.02, 660, 640),
    "synaptic clusters": _sted("bassoon", 0.06, 615, 561),
    "bright tubules": _sim("acquired/dlsim_mt_frames_high", "acquired/dlsim_mt_sim", 0.06, 1.49),
    "dim tubules": _sim("acquired/dlsim_mt_frames_low", "acquired/dlsim_mt_sim", 0.06, 1.49),
    **{
        f"BioSR {name}": _sim(
            f"real/biosr_{name}_widefield", f"real/biosr_{name}_sim_reference", 0.0626, 1.3
        )
        for name in ("microtubules", "factin")
    },
}


def _read(name: str) -> np.ndarray:
    """Frames are added up, which turns the phases of a SIM pattern into a widefield image."""
    frames = tifffile.imread(data_folder() / f"{name}.tif")
    return frames.sum(axis=0, dtype=np.uint32) if frames.ndim == 3 else frames


class Judge:
    """The reference's detail, binned and moved to lie on the recording."""

    def __init__(self, source: Source, image: np.ndarray) -> None:
        self._pixel_um, self._sigma_um = source.pixel_um, source.reference_sigma_um
        sharp = _read(source.reference)
        sharp = self._band(downscale_local_mean(sharp, len(sharp) // len(image)), _FINEST_UM)
        shift = phase_cross_correlation(
            sharp, self._band(image, _FINEST_UM), upsample_factor=20, normalization=None
        )[0]
        self._wanted = warp(sharp, EuclideanTransform(translation=shift[::-1]), order=3)
        self._before = self._unexplained(image)

    def _band(self, image: np.ndarray, finest_um: float) -> np.ndarray:
        sigmas = finest_um / self._pixel_um, _HAZE_UM / self._pixel_um
        return difference_of_gaussians(image.astype(float), *sigmas)

    def _unexplained(self, image: np.ndarray) -> float:
        """The image is first blurred as the reference is, so that being sharper costs nothing."""
        blurred = gaussian(image.astype(float), self._sigma_um / self._pixel_um)
        pair = [one[_INSIDE].ravel() for one in (self._band(blurred, _FINEST_UM), self._wanted)]
        return 1 - np.corrcoef(pair)[0, 1] ** 2

    def gain_db(self, restored: np.ndarray) -> float:
        return float(10 * np.log10(self._before / self._unexplained(restored)))


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", UserWarning)
    gains, leads = [], []
    for name, source in SOURCES.items():
        image = _read(source.recorded)
        psf, judge = psf_from_optics(source.optics, (source.pixel_um,) * 2), Judge(source, image)
        lucy = {count: judge.gain_db(one) for count, one in lucy_at_many_stops(image, psf)}
        gains.append(judge.gain_db(restore(image, psf).image))
        leads.append(gains[-1] - max(lucy.values()))
        detail = f"Richardson-Lucy {max(lucy.values()):.2f} at its best, {lucy[30]:.2f} after 30"
        yield Row(name, gains[-1], "dB", detail=detail)
    yield Row(f"mean gain on {len(gains)} acquired images", float(np.mean(gains)), "dB")
    yield Row("mean lead on Richardson-Lucy at its best", float(np.mean(leads)), "dB", at_least=0)
    yield Row("least lead", min(leads), "dB", at_least=-0.5)
