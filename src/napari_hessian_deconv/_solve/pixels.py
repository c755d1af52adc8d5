"""Checks of the arrays, and which pixels count as observed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._spec.methods import check_combination, chosen_solver
from .._spec.result import Notice, Tuning, as_notice, doubtful
from .._spec.settings import Camera, Settings
from .psf import AnyPsf, as_split


def _check_real(what: str, dtype: np.dtype) -> None:
    if dtype.kind == "c":
        raise ValueError(f"The {what} is complex. Give its real part or its magnitude.")
    if dtype.kind not in "buif":
        raise ValueError(f"The {what} holds {dtype} values, not numbers. Give a numeric array.")


def check_image(shape: tuple[int, ...], dtype: Any) -> None:
    _check_real("image", np.dtype(dtype))
    if 0 in shape:
        raise ValueError(f"The image is empty: its shape is {shape}. Give one that has pixels.")
    if len(shape) < 2:
        raise ValueError(f"The image is {len(shape)}-D. Give a 2-D image or a 3-D stack.")


def check_psf(psf: Any) -> np.ndarray:
    """The PSF as float64, normalised to sum 1."""
    values = np.asarray(psf)
    _check_real("PSF", values.dtype)
    if values.size == 0:
        raise ValueError("The PSF is empty. Give a PSF that has pixels, or None for no blur.")
    if values.ndim < 2:
        raise ValueError(f"The PSF is {values.ndim}-D. Give a 2-D or 3-D PSF.")
    values = values.astype(np.float64)
    if bad := np.count_nonzero(~np.isfinite(values)):
        count = "all" if bad == values.size else f"{bad} of the"
        raise ValueError(
            f"The PSF is damaged: {count} values are NaN or infinite. Measure or compute it again."
        )
    if not values.any():
        raise ValueError("The PSF is empty: it is zero everywhere. Choose another PSF.")
    values /= np.abs(values).max()
    if values.sum() <= 1e-6 * np.abs(values).sum():
        raise ValueError(
            "The PSF's sum is zero or negative, so it is no blur. "
            "Choose another PSF, or subtract less background from it."
        )
    return values / values.sum()


def negative_share(psf: np.ndarray) -> float:
    """The light in the negative values of a PSF that sums to 1."""
    return float(-psf[psf < 0].sum())


def takes_whole_psf(settings: Settings) -> bool:
    """Annealing and a periodic boundary need a convolution, and get the PSF's near part."""
    return settings.boundary == "free" and chosen_solver(settings) != "annealing"


def check_frame(
    shape: tuple[int, ...], dtype: Any, psf: Any, settings: Settings, mask: Any = None
) -> AnyPsf:
    """The PSF as `check_psf` gives it, or a ValueError if the frame cannot be restored as asked."""
    check_image(shape, dtype)
    ndim = len(shape)
    if ndim > 3:
        raise ValueError(f"The frame has {ndim} axes, but at most 3 can be spatial. Set `axes`.")
    split = as_split(psf)
    if psf is not None and not ((split.cores or split.lean) and takes_whole_psf(settings)):
        psf = check_psf(psf)
    psf_ndim = ndim if psf is None else psf.ndim
    if psf_ndim != ndim:
        remedy = ", or use its focal plane" if psf_ndim == 3 else ""
        raise ValueError(
            f"The PSF has {psf_ndim} axes but the image has {ndim}. Choose a {ndim}-D PSF{remedy}."
        )
    if settings.voxel_size is not None and len(settings.voxel_size) != ndim:
        raise ValueError(
            f"voxel_size has {len(settings.voxel_size)} lengths but the image has {ndim} spatial "
            "axes. Give one length for each."
        )
    if isinstance(settings.tau, tuple):
        raise ValueError(f"tau has {len(settings.tau)} values for one channel. Give one value.")
    if mask is not None:
        check_mask(mask, shape)
    check_combination(settings, ndim)
    return psf


def check_mask(mask: Any, shape: tuple[int, ...]) -> None:
    if tuple(np.shape(mask)) != tuple(shape):
        raise ValueError(
            f"The mask's shape is {np.shape(mask)} but the image's is {shape}. "
            "Give a mask of the image's shape."
        )
    if isinstance(mask, np.ndarray) and not mask.any():
        raise ValueError("The mask hides every pixel. Make it true where the image is observed.")


# Noise takes a pixel no further below the offset than one electron and this many read noises.
_READ_NOISES_BELOW = 4
# Noise strays below an estimated offset too, but does not pile up at one value in so many pixels.
_PILE_PIXELS, _PILE_SHARE = 10, 0.01


def observed_pixels(image: Any, mask: Any, saturation: float | None) -> Any:
    """Where the image is finite, below saturation and not masked. Lazy if the arrays are."""
    observed = np.isfinite(image)
    if saturation is not None:
        observed &= image < saturation
    if mask is not None:
        observed &= mask.astype(bool, copy=False)
    return observed


def clipped_pixels(image: np.ndarray, mask: Any, saturation: float | None) -> np.ndarray | None:
    """Where the image is saturated and not masked, or None if it is nowhere."""
    if saturation is None:
        return None
    clipped = observed_pixels(image, mask, None) & (image >= saturation)
    return clipped if clipped.any() else None


def percent(share: float) -> str:
    return "Under 0.01%" if share < 1e-4 else f"{float(f'{100 * share:.2g}'):g}%"


def least_recorded(camera: Camera) -> float:
    """The lowest value that the camera's noise can plausibly give."""
    return camera.offset - camera.gain * (1 + _READ_NOISES_BELOW * camera.read_noise)


def unobserved_notices(samples: Sequence[np.ndarray], saturation: float | None) -> Iterator[Notice]:
    """One notice for the pixels that are not finite, and one for those that are saturated."""
    total = sum(sample.size for sample in samples)
    filled = "They are treated as unobserved and filled in from their surroundings"
    if count := sum(s.size - np.count_nonzero(np.isfinite(s)) for s in samples):
        yield doubtful(
            "not-finite", f"{percent(count / total)} of the pixels are NaN or infinite. {filled}."
        )
    if saturation is None:
        return
    if count := sum(np.count_nonzero((s >= saturation) & np.isfinite(s)) for s in samples):
        yield doubtful(
            "saturated",
            f"{percent(count / total)} of the pixels are saturated (at {saturation:g}). "
            "They count as at least that bright, so the peaks there are a guess. "
            "Expose for less to measure them.",
        )


def _piled_below_dark(image: np.ndarray, observed: np.ndarray, camera: Camera) -> bool:
    values = image[..., ::2, ::2][observed[..., ::2, ::2]]
    if not values.size or (lowest := values.min()) >= least_recorded(camera):
        return False
    return bool(np.count_nonzero(values == lowest) > _PILE_PIXELS + _PILE_SHARE * values.size)


def frame_notices(
    image: np.ndarray, observed: np.ndarray, tuning: Tuning, mask: np.ndarray | None = None
) -> tuple[Notice, ...]:
    """The troubles of one frame or tile, which need not be among those that were tuned on."""
    notices: list[Notice] = []
    if not observed.all():
        shown = image if mask is None else image[np.asarray(mask, bool)]
        notices += unobserved_notices([shown], tuning.noise.saturation)
    camera = tuning.noise.camera
    # A stated offset that is in the wrong units has had its own notice.
    explained = any(as_notice(one).kind == "camera-offset" for one in tuning.notices)
    if camera is not None and not explained and _piled_below_dark(image, observed, camera):
        notices.append(
            doubtful(
                "below-dark",
                "Some pixels lie far below the dark level, as padding or a dropped frame would, "
                "and were raised to it. Mask them, or set them to NaN.",
            )
        )
    return tuple(notices)


def any_observed(image: Any, mask: Any) -> bool:
    """Whether a pixel says anything, as a saturated one still does. Mostly the first does."""
    first = (slice(0, 1),) * image.ndim
    known = None if mask is None else np.asarray(mask[first])
    if observed_pixels(np.asarray(image[first]), known, None).any():
        return True
    if hasattr(mask, "dask") and isinstance(image, np.ndarray):
        mask = np.asarray(mask)
    return bool(observed_pixels(image, mask, None).any())


AMPLIFIED_NOISE = doubtful(
    "amplified-noise",
    "Most of this result's detail is amplified noise. Smooth more, or leave the strength on auto. "
    "A tau from another image holds only with that image's noise model.",
)
# So many planes of this side are looked at, in so many rings of frequency.
_PLANES, _SIDE, _RINGS = 6, 256, 16


def is_mostly_noise(problem: Any, result: np.ndarray) -> bool:
    """For a `BoxProblem`. At each frequency, noise has the same share in result and data."""
    from scipy import fft

    from .._core.arrays import on_host

    zoom, data, samples = problem.settings.zoom, problem.data, problem.grid.samples
    picked = []
    for array in (
        on_host(data.y[samples]),
        on_host(data.observed[samples]),
        result[(slice(None, None, zoom),) * result.ndim],
    ):
        planes = array.reshape(-1, *array.shape[-2:])
        rows, columns = (
            slice(max(size - _SIDE, 0) // 2, (size + _SIDE) // 2) for size in planes.shape[1:]
        )
        picked.append(planes[:: -(-len(planes) // _PLANES), rows, columns])
    recorded, observed, restored = picked
    if min(recorded.shape[1:]) < _RINGS or observed.mean() < 0.9:
        return False
    recorded, restored = (
        np.mean(fft.dctn(one.astype(float), axes=(1, 2), norm="ortho") ** 2, axis=0).ravel()[1:]
        for one in (recorded, restored / problem.units.scale)
    )
    radius = np.hypot(
        *np.meshgrid(*(np.arange(size) / size for size in observed.shape[1:]), indexing="ij")
    )
    ring = np.minimum(_RINGS * radius, _RINGS).astype(int).ravel()[1:]
    share = np.minimum(data.noise**2 * np.bincount(ring) / (np.bincount(ring, recorded) + 1e-30), 1)
    noise = float(np.mean(share[ring] * restored))
    return noise > max(restored.mean() / 2, 4 * data.noise**2)
