"""What a user should be told about doubtful pixels, PSFs and settings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from .._solve.pixels import least_recorded, negative_share, percent, unobserved_notices
from .._spec.methods import chosen_solver
from .._spec.result import Noise, Notice, doubtful
from .._spec.settings import Camera, Settings

SWAPPED = doubtful(
    "swapped", "The image is sharper than its PSF, which blur cannot cause. Are the two swapped?"
)
# The share of the pixels below a stated offset that faults alone would not explain.
_MOST_BELOW_OFFSET = 0.05
# "Most of the image" lies between these quantiles.
_BULK = (0.1, 0.9)
# A measured PSF's noise is partly negative. These shares of its light are more than noise, and
# enough to change what Richardson-Lucy gives. Tuned.
_MOST_NEGATIVE, _MOST_NEGATIVE_FOR_LUCY = 0.25, 0.01
# In a PSF stored with its origin in the corner, every corner outshines the middle by this factor,
# and has this share of the peak.
_CORNER_OVER_MIDDLE, _CORNER_SHARE = 10, 0.01


def _mismatches(values: np.ndarray, settings: Settings) -> Iterator[Notice]:
    """Settings in other units than the image's, which would flatten the result."""
    if isinstance(camera := settings.noise, Camera):
        below = np.mean(values < least_recorded(camera))
        if below > _MOST_BELOW_OFFSET:
            yield doubtful(
                "camera-offset",
                f"{percent(float(below))} of the pixels lie far below the camera's offset "
                f"({camera.offset:g}), and will be raised to it. Check the offset.",
            )
    if isinstance(settings.bounds, tuple):
        lower, upper = settings.bounds
        low, high = np.quantile(values, _BULK)
        if (lower is not None and lower > high + (high - low)) or (
            upper is not None and upper < low
        ):
            yield doubtful(
                "bounds",
                f"Most of the image ({low:g} to {high:g}) lies outside the bounds. "
                "Give the bounds in the image's own units.",
            )


def _psf_doubts(psf: np.ndarray, settings: Settings) -> Iterator[Notice]:
    negative = negative_share(psf)
    if negative > _MOST_NEGATIVE:
        yield doubtful(
            "psf-negative",
            "Much of the PSF is negative, which light cannot be. "
            "Check that it is a PSF, and that not too much background was subtracted from it.",
        )
    elif negative > _MOST_NEGATIVE_FOR_LUCY and chosen_solver(settings) == "richardson-lucy":
        yield doubtful(
            "psf-negative",
            "Richardson-Lucy cannot use the PSF's negative values, and took them for zero.",
        )
    origin = psf[tuple(size // 2 for size in psf.shape)]
    ends = np.ix_(*([0, -1] for _ in psf.shape))
    # A motion kernel may end in a corner too, but not in all of them.
    least = max(_CORNER_OVER_MIDDLE * origin, _CORNER_SHARE * psf.max())
    if psf.flat[0] >= 0.5 * psf.max() and psf[ends].min() > least:
        yield doubtful(
            "psf-corner",
            "The PSF is brightest in its corner, but its origin is taken to be its middle. "
            "Centre it with numpy.fft.fftshift, or with prepare_psf.",
        )


def looks_swapped(image: np.ndarray, psf: np.ndarray) -> bool:
    """Blur only spreads light, so an image has at least as many bright voxels as its PSF."""
    return 0 < 2 * _bright_voxels(image) < _bright_voxels(psf)


def _bright_voxels(image: np.ndarray) -> int:
    """How many lie above half the peak, hot pixels apart."""
    finite = np.nan_to_num(np.asarray(image, float), posinf=0, neginf=0)
    light = ndimage.grey_opening(finite, size=2, axes=(-2, -1))
    light = light - np.median(light)
    return int(np.count_nonzero(light > light.max() / 2))


def find_notices(
    samples: Sequence[np.ndarray],
    values: np.ndarray,
    psf: np.ndarray | None,
    settings: Settings,
    noise: Noise,
) -> tuple[Notice, ...]:
    """`samples` are crops of the image as it is, and `values` some of its observed pixels."""
    notices = [*unobserved_notices(samples, noise.saturation), *_mismatches(values, settings)]
    if psf is not None:
        notices += _psf_doubts(psf, settings)
        # Only an image that was read whole can be smaller than its PSF.
        small = len(samples) == 1 and psf.size >= samples[0].size
        if small and settings.zoom == 1 and looks_swapped(samples[0], psf):
            notices.append(SWAPPED)
    return tuple(notices)


# So few planes may be channels. They are, if neighbours differ in brightness by this factor, or
# correlate less than this once their noise is averaged in blocks of this side.
MOST_CHANNELS = 6
_BRIGHTER, _RELATED, _BLOCK = 2.5, 0.4, 4


def look_like_channels(planes: np.ndarray) -> bool:
    """Whether two neighbouring planes differ more than those of a stack do."""
    rows, columns = (size // _BLOCK for size in planes.shape[1:])
    if min(rows, columns) < _BLOCK:
        return False
    blocks = planes[:, : rows * _BLOCK, : columns * _BLOCK].astype(float)
    blocks = blocks.reshape(len(planes), rows, _BLOCK, columns, _BLOCK)
    if not np.isfinite(blocks).all():
        return False
    means = blocks.mean(axis=(2, 4)).reshape(len(planes), -1)
    noises = np.mean(np.diff(blocks, axis=4) ** 2, axis=(1, 2, 3, 4)) / (2 * _BLOCK**2)
    covariance = np.cov(means)
    signals = covariance.diagonal() - noises
    for z in range(len(planes) - 1):
        weak, strong = sorted(signals[z : z + 2])
        if weak > noises[z : z + 2].min() and (
            strong > _BRIGHTER**2 * weak or covariance[z, z + 1] < _RELATED * np.sqrt(weak * strong)
        ):
            return True
    return False
