"""A stack's PSF with all of its light: a sharp core for each of a few depths, and a smooth haze.

Every plane of a widefield stack lights every other, so the whole PSF is larger than the stack.
But far from the focus it is smooth. That part is kept on coarse pixels, and the solve grid needs a
margin only for the core.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .._core.operators.algebra import Grid, Operator

# The core is the PSF itself out to this share of the margin, and fades into the haze from there.
_CORE_SHARE = 0.45
# The near part sets the solve grid's margin. As a core fades into its haze, this share of its reach
# is enough for that, also for a sample that goes on beyond the stack.
_NEAR_SHARE = 0.72
# The haze holds all frequencies up to this share of its pixels' Nyquist frequency.
_HAZE_BAND = 0.4
# The fine detail of the far light fades out from this share of the distance that was computed.
_DETAIL_SHARE = 0.65
# Bytes per voxel of the haze with ADMM's linearised step, and of each further core's spectrum.
_LINEARISED_BYTES, _CORE_BYTES = 15, 4

# A rim with less than this share of the light changes nothing that float32 holds. Cutting it off is
# worth a slightly different margin if it is this share of an axis.
_NEGLIGIBLE, _WORTH_TRIMMING = 1e-7, 0.25


class Surroundings(NamedTuple):
    """The frame around a box, the box included."""

    pixels: np.ndarray
    """Means over the haze's pixels."""
    offset: tuple[int, ...]
    """Where the box begins in it, in voxels of the result."""


@dataclass(frozen=True, eq=False)
class WholePsf:
    """The PSF of frames of one shape, as `split_psf` or `as_split` makes it.

    As an array it is `near`, which serves wherever only the PSF's size and sharpness matter.
    """

    near: np.ndarray
    """The PSF of the middle plane, cut to what needs a margin and normalised to sum 1."""
    cores: tuple[np.ndarray, ...]
    """There are none if the blur is the convolution with `near`."""
    planes: tuple[float, ...]
    """The plane of the frame at which each core holds. Between them the cores are blended."""
    haze: np.ndarray | None = None
    """The light in pixels `binning` times as wide as the image's; it is the same at all depths."""
    binning: int = 1
    surroundings: Surroundings | None = None
    """Set where this is the PSF of a box, into which the rest of the frame sends haze."""
    corner: tuple[int, ...] = ()
    """Where that box begins in the frame."""
    lean: tuple[int, ...] = ()
    """In a stage scan, the whole pixels (y, x) that the optical axis moves from plane to plane."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.near.shape

    @property
    def ndim(self) -> int:
        return self.near.ndim

    @property
    def size(self) -> int:
        return self.near.size

    @property
    def dtype(self) -> np.dtype:
        return self.near.dtype

    @property
    def voxel_bytes(self) -> int:
        """The memory that a run needs for each voxel of its grid, beyond that for an array."""
        return _LINEARISED_BYTES + _CORE_BYTES * (len(self.cores) - 1) if self.cores else 0

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.near, dtype, copy=copy)

    def from_plane(self, first: int) -> WholePsf:
        """The same PSF for a box that begins at this plane of the frame."""
        return replace(self, planes=tuple(plane - first for plane in self.planes))

    def operator(self, grid: Grid, dark: float = 0.0) -> Operator:
        """The blur of a box on this grid, where `dark` is the value of no light."""
        from .._core.operators.filters import Convolution, DepthBlur, Lit
        from .._core.operators.haze import Haze

        if not self.cores:
            return Convolution(grid, self.near)
        blur: Operator = DepthBlur(grid, self.cores, self.planes)
        if self.haze is not None:
            blur += Haze(grid, self.haze, self.binning)
        return Lit(grid, blur, dark).within(replace(grid, corner=self.corner))


AnyPsf = np.ndarray | WholePsf | None
"""What the engine blurs with. None is no blur."""


def as_split(psf: AnyPsf, ndim: int = 2) -> WholePsf:
    """Any PSF in the one form, so that nobody has to ask which it was."""
    if isinstance(psf, WholePsf):
        return psf
    return WholePsf(np.ones((1,) * ndim) if psf is None else psf, (), ())


def near_part(psf: AnyPsf) -> np.ndarray | None:
    return None if psf is None else as_split(psf).near


def split_psf(
    fine: Sequence[np.ndarray],
    planes: Sequence[float],
    margin: Sequence[int],
    far: np.ndarray | None = None,
    binning: int = 1,
) -> WholePsf:
    """Divide a PSF between cores and haze. All arrays have odd sizes and share one scale.

    `fine` holds the PSF at each of `planes`, as far as its detail matters. `far` is the whole PSF
    of the middle one, summed over squares of `binning` pixels (an odd number). The cores take
    what lies within `margin` voxels, and beyond that the detail that the haze cannot hold.
    """
    middle = fine[len(fine) // 2]
    near = cut_to(middle, margin if far is None else [math.ceil(_NEAR_SHARE * n) for n in margin])
    near = (near / near.sum(dtype=np.float64)).astype(np.float32)
    if far is None:
        return WholePsf(near, tuple(one.astype(np.float32) for one in fine), tuple(planes))
    from .._core.arrays import window

    ends = np.add(margin, 1), np.array(middle.shape) // 2 + 1
    inner = window(middle.shape, _CORE_SHARE * ends[0], ends[0])
    known = window(middle.shape, _DETAIL_SHARE * ends[1], ends[1])
    outer = np.maximum(known - inner, 0)
    smooth = _smoothed(middle * outer, 1, binning)
    cores = tuple((one * (inner + outer) - smooth).astype(np.float32) for one in fine)
    within = binned(middle * inner, binning)
    haze = _smoothed(far - cut_to(within, np.array(far.shape) // 2), binning, binning)
    return WholePsf(near, cores, tuple(planes), haze.astype(np.float32), binning)


def without_padding(psf: np.ndarray) -> np.ndarray:
    """The same blur, without an empty rim that would only widen the solve grid."""
    for axis, size in enumerate(psf.shape):
        light = np.abs(np.moveaxis(psf, axis, 0)).reshape(size, -1).sum(axis=1)
        outside = np.cumsum(light + light[::-1])[: (size - 1) // 2]
        rim = np.count_nonzero(outside < _NEGLIGIBLE)
        if 2 * rim > _WORTH_TRIMMING * size:
            # An axis of length 1 would say that the PSF has one axis less.
            rim = min(rim, (size - 2) // 2)
            psf = psf.take(np.arange(rim, size - rim), axis)
    return psf


def cut_to(psf: np.ndarray, reach: Sequence[int] | np.ndarray) -> np.ndarray:
    """The voxels within `reach` of the origin, with zeros where the PSF has none."""
    origin = np.array(psf.shape) // 2
    before, after = np.subtract(reach, origin), np.add(reach, origin) + 1 - psf.shape
    kept = psf[
        tuple(
            slice(max(-b, 0), n + min(a, 0))
            for b, a, n in zip(before, after, psf.shape, strict=True)
        )
    ]
    return np.pad(kept, np.maximum([before, after], 0).T)


def binned(psf: np.ndarray, binning: int) -> np.ndarray:
    """Sums over squares of an odd number of pixels, one of which is centred on the origin."""
    depth, *sides = (size // 2 for size in psf.shape)
    counts = [(side + binning // 2) // binning for side in sides]
    whole = cut_to(psf, (depth, *(count * binning + binning // 2 for count in counts)))
    return whole.reshape(len(whole), 2 * counts[0] + 1, binning, -1, binning).sum(axis=(2, 4))


def _smoothed(light: np.ndarray, pixel: int, binning: int) -> np.ndarray:
    """The band that the haze holds, of light that is summed over squares of `pixel` pixels."""
    from scipy import fft

    from .._core.arrays import fade

    # Room for the filter's own spread, which must not come round from the other side.
    sizes = [fft.next_fast_len(size + 4 * binning // pixel) for size in light.shape[1:]]
    nyquist = 0.5 / binning
    fy, fx = (
        fade(f, _HAZE_BAND * nyquist, nyquist) * np.sinc(f) / np.sinc(f * pixel)
        for f in (fft.fftfreq(sizes[0], pixel), fft.rfftfreq(sizes[1], pixel))
    )
    spectrum = fft.rfft2(light.astype(np.float32), sizes)
    spectrum *= np.outer(fy, fx).astype(np.float32)
    return fft.irfft2(spectrum, sizes)[:, : light.shape[1], : light.shape[2]]


Part = tuple[np.ndarray, int]
"""An array (z, y, x) that adds to a PSF, and how many of the image's pixels one of its spans."""

# A widefield PSF has still half of its light where its peak has fallen to this share.
_OUT_OF_FOCUS = 0.1


def focal_plane(psf: np.ndarray) -> np.ndarray:
    planes = psf.reshape(-1, *psf.shape[-2:])
    return planes[planes.max(axis=(1, 2)).argmax()]


def lateral_width(psf: np.ndarray) -> float:
    """In pixels: the standard deviation of a Gaussian with the focal plane's peak and power."""
    focal = focal_plane(psf)
    return math.sqrt(np.sum(focal**2) / math.pi) / float(focal.max())


def keeps_its_light(psf: np.ndarray) -> bool:
    """Whether light out of focus is spread, as in a widefield stack, and not rejected."""
    if psf.ndim < 3:
        return False
    peaks, sums = psf.max(axis=(1, 2)), psf.sum(axis=(1, 2))
    blurred = peaks < _OUT_OF_FOCUS * peaks.max()
    return bool(blurred.any() and sums[blurred].max() > sums[peaks.argmax()] / 2)
