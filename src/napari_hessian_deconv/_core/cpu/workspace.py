"""Real FFTs in float32 that write where they are told, and one array for an image and its spectrum.

An FFT that returns a new array needs room for both, and for a large stack the system spends a sixth
of a solve on clearing that fresh memory.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from ..threads import LIGHT, run_spans, share, split, thread_count
from . import fourier
from .lanes import BYTES, COUNT

# Planes are transformed about this many voxels at a time, which stay in the cache between axes.
_SLAB_VOXELS = 400_000


class Workspace:
    """The spectrum lies at the array's start and the image at its end. So going up through the
    planes never overwrites an image that is still needed, nor going down a spectrum.

    `padded` is the size of another layout of the image that `tail` must hold, with the same planes
    in the same order.
    """

    def __init__(self, shape: tuple[int, ...], padded: int = 0) -> None:
        half, voxels = (*shape[:-1], shape[-1] // 2 + 1), math.prod(shape)
        floats = 2 * math.prod(half)
        self._array = np.empty(floats + max(padded - voxels, 0), np.float32)
        self.spectrum = self._array[:floats].view(np.complex64).reshape(half)
        self.image = self.tail(voxels).reshape(shape)

    def tail(self, size: int) -> np.ndarray:
        return self._array[self._array.size - size :]

    def forward(self, image: np.ndarray | None = None) -> np.ndarray:
        """The spectrum of its own image, of one within its `tail`, or of one elsewhere."""
        return forward_into(self.image if image is None else image, self.spectrum)

    def inverse(self) -> np.ndarray:
        return inverse_into(self.spectrum, self.image)


def forward_into(image: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    _by_slab(_plane_spectra, image, spectrum, image.size, 1)
    return along_first_axis(spectrum, inverse=False)


def inverse_into(spectrum: np.ndarray, image: np.ndarray) -> np.ndarray:
    """It overwrites the spectrum."""
    _by_slab(_plane_images, along_first_axis(spectrum, inverse=True), image, image.size, -1)
    return image


def along_first_axis(spectrum: np.ndarray, *, inverse: bool) -> np.ndarray:
    """The complex FFT of a contiguous array, in place."""
    lines, plan = (
        spectrum.reshape(len(spectrum), -1, copy=False),
        fourier.plan_for(len(spectrum), inverse),
    )
    vectors = lines[0].nbytes // BYTES

    def part(begin: int, end: int) -> None:
        some = lines[:, begin * COUNT // 2 : end * COUNT // 2 if end < vectors else None]
        if plan and vectors and some.dtype == np.complex64:
            room = fourier.room_for(len(some))
            fourier.columns(some.ctypes.data, lines.strides[0], some[0].nbytes, plan, room)
            return
        done = (fft.ifft if inverse else fft.fft)(some, axis=0, overwrite_x=True)
        if not np.may_share_memory(done, some):  # SciPy does not promise to overwrite.
            some[...] = done

    share(part, max(vectors, 1), LIGHT * 2 * lines.size)
    return spectrum


def _plane_spectra(images: np.ndarray, spectra: np.ndarray) -> None:
    if not _in_kernels(images, spectra, inverse=False):
        spectra[...] = fft.rfftn(images, axes=range(1, images.ndim))


def _plane_images(spectra: np.ndarray, images: np.ndarray) -> None:
    if not _in_kernels(images, spectra, inverse=True):
        spectra = fft.ifftn(spectra, axes=range(1, images.ndim - 1), overwrite_x=True)
        images[...] = fft.irfft(spectra, images.shape[-1])


def _in_kernels(images: np.ndarray, spectra: np.ndarray, *, inverse: bool) -> bool:
    """Transforms all axes but the first, if the kernels can. They check nothing themselves."""
    *others, width = images.shape
    if spectra.shape != (*others, width // 2 + 1):
        raise ValueError(f"No image of shape {images.shape} has a spectrum of {spectra.shape}.")
    plans = tuple(fourier.plan_for(size, inverse) for size in (1, *images.shape[1:])[-2:])
    layout = images.dtype, images.strides[-1], spectra.dtype, spectra.strides[-1]
    if images.ndim > 3 or width < COUNT or None in plans or layout != ("f4", 4, "c8", 8):
        return False
    sides = [(one.ctypes.data, *(0, *one.strides)[-3:-1]) for one in (images, spectra)]
    kernel = fourier.plane_images if inverse else fourier.plane_spectra
    room = fourier.room_for(max(images.shape[1:]))
    kernel(*sides[:: -1 if inverse else 1], (1, *others)[-2:], plans, room)
    return True


def _by_slab(
    transform: Callable[[np.ndarray, np.ndarray], None],
    source: np.ndarray,
    target: np.ndarray,
    voxels: int,
    direction: int,
) -> None:
    """Going up (1) or down (-1), where a plane may overwrite its own source or earlier ones.

    Each thread takes one long run of slabs. SciPy's own threads would meet after every axis of
    every slab, and wait for each other a third of the time.
    """
    # The kernels pair a plane's rows, and their rounding must not depend on the threads.
    unit = 2 if source.ndim == 2 else 1
    units = math.ceil(len(source) / unit)
    threads = min(thread_count(LIGHT * voxels), units)
    count = min(threads * math.ceil(voxels / _SLAB_VOXELS / threads), units)
    slabs = [slice(unit * first, unit * last) for first, last in split(units, count)][::direction]
    inputs, spans = [source[slab] for slab in slabs], split(count, threads)
    for begin, end in spans[:-1]:
        later = target[slabs[end].start :] if direction > 0 else target[: slabs[end].stop]
        # The next thread may write here before this one has read it.
        inputs[begin:end] = [
            one.copy() if np.may_share_memory(one, later) else one for one in inputs[begin:end]
        ]

    def run(begin: int, end: int) -> None:
        for slab, values in zip(slabs[begin:end], inputs[begin:end], strict=True):
            transform(values, target[slab])

    run_spans(run, spans)
