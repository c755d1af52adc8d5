"""What each fault of a recording costs with the defaults, and what looking for faults costs.

Each figure is against the same recording without the fault. The scenes are generated, so no test
image is needed.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from napari_hessian_deconv import Settings, make_sample, psf_from_optics, restore
from napari_hessian_deconv.pipeline._examine import examine
from napari_hessian_deconv.pipeline._recording import Recording
from napari_hessian_deconv.pipeline._steps import FAULTS, Study, calibrate_channel
from napari_hessian_deconv.pipeline._task import Subvolume

from .acquisitions.cases import HELD_OUT, OFFSET
from .acquisitions.scoring import gain_db
from .papers.experiments import psnr
from .report import Row

Fault = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _hot_pixels(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    y, x = (rng.integers(0, size, 25) for size in image.shape[-2:])
    image[..., y, x] += rng.uniform(0.3, 2, 25) * np.ptp(image)
    return image


def _stripes(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return image + rng.normal(0, 6, (*image.shape[:-1], 1)) + rng.normal(0, 6, image.shape[-1])


def _lamp(flicker: float, fading: float) -> Fault:
    def fault(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        gains = rng.normal(1, flicker, len(image)) * (1 - fading) ** np.linspace(0, 1, len(image))
        return OFFSET + (image - OFFSET) * gains[:, None, None]

    return fault


def _saturation(image: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return np.minimum(image, OFFSET + 0.7 * (image.max() - OFFSET))


_ANYWHERE = {"25 hot pixels": _hot_pixels, "stripes": _stripes, "clipped at 70%": _saturation}
_ALONG_Z = {"3% flicker": _lamp(0.03, 0), "30% bleaching": _lamp(0, 0.3)}


def _losses(
    name: str,
    image: np.ndarray,
    score: Callable[..., float],
    faults: dict[str, Fault],
) -> Iterator[Row]:
    sound = score(image)
    for fault, spoil in faults.items():
        faulty = np.rint(spoil(image.astype(float), np.random.default_rng(0))).astype(np.uint16)
        left = sound - score(faulty, corrections=False, saturation=None)
        most = 1 if spoil is _saturation else 0.5
        loss = sound - score(faulty)
        yield Row(f"{name}, {fault}: loss", loss, "dB", None, most, f"{left:.2f} uncorrected")


def corrected(image: np.ndarray, psf: object, times: int = 1) -> Subvolume:
    """The first frame, after its faults are found once and corrected so many times."""
    recording = Recording(image, psf, Settings())
    known = calibrate_channel(Study([recording], 0), (FAULTS,))
    frame = examine(recording, next(recording.layout.frames()), known)
    return [frame.subvolume().corrected() for _ in range(times)][-1]


def _search_share(name: str, image: np.ndarray, psf: object, **keywords: object) -> Row:
    """Finding the faults, and mending the frame for the tuning and for the run, over the rest."""

    def seconds(work: Callable[[], object]) -> float:
        begin = time.process_time()
        work()
        return time.process_time() - begin

    run = seconds(lambda: restore(image, psf, corrections=False, **keywords))
    share = min(seconds(lambda: corrected(image, psf, 2)) for _ in range(3)) / run
    return Row(f"{name}: looking for faults", 100 * share, "% of a run", at_most=10)


def _spots(seed: int) -> float:
    """The lead on plain Richardson-Lucy at the best of three stops."""
    rng, light = np.random.default_rng(seed), np.zeros((160, 160))
    light[tuple(rng.integers(0, 160, (2, 45)))] = rng.uniform(0.3, 1, 45)
    light, width = ndimage.gaussian_filter(light, rng.uniform(0.7, 1.1)), rng.uniform(1.4, 2.2)
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 9), width)
    truth = 10 + light * rng.uniform(800, 4000) / ndimage.convolve(light, psf).max()
    image = OFFSET + 2 * (
        rng.poisson(ndimage.convolve(truth, psf)) + rng.normal(0, 1.5, truth.shape)
    )
    stops = [{"solver": "richardson-lucy", "max_iter": count} for count in (100, 300, 1000)]
    ours, *lucy = (psnr(restore(image, psf, **k).image, OFFSET + 2 * truth) for k in ({}, *stops))
    return ours - max(lucy)


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", UserWarning)
    plane, case = make_sample("vesicles-2d", seed=5), HELD_OUT[0]
    stack, truth = case.stacks()
    psf = psf_from_optics(case.optics, case.scope.voxel)

    def of_plane(image: np.ndarray, **keywords: object) -> float:
        return psnr(restore(image, plane.psf, **keywords).image, plane.truth)

    def of_stack(image: np.ndarray, **keywords: object) -> float:
        return gain_db(restore(image, psf, refine_psf=False, **keywords).image, stack, truth)

    yield from _losses("plane", plane.observed, of_plane, _ANYWHERE)
    yield from _losses("stack", stack, of_stack, _ANYWHERE | _ALONG_Z)
    leads = [_spots(seed) for seed in range(500, 506)]
    yield Row("bright spots: mean lead on Richardson-Lucy", float(np.mean(leads)), "dB", -0.5)
    yield Row("bright spots: least lead", min(leads), "dB", -0.5)
    large = np.tile(plane.observed, (3, 3))
    yield _search_share("384x384", plane.observed, plane.psf)
    yield _search_share("1152x1152, given tau", large, plane.psf, tau=0.002)
    yield _search_share("32x112x112", stack, psf, refine_psf=False)
    faded = _lamp(0.03, 0.3)(stack.astype(float), np.random.default_rng(0))
    yield _search_share("32x112x112, bleached", faded, psf, refine_psf=False)
