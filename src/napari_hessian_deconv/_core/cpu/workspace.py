"""One array that holds an image and its spectrum in turn.

An FFT that returns a new array needs room for both, and for a large stack the system spends a sixth
of a solve on clearing that fresh memory.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from ..threads import run_spans, share, split, thread_count

# Planes are transformed about this many voxels at a time, which stay in the cache between axes.
_SLAB_VOXELS = 250_000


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
        image = self.image if image is None else image
        _by_slab(_plane_spectra, image, self.spectrum, image.size)
        self._along_first_axis(fft.fft)
        return self.spectrum

    def inverse(self) -> np.ndarray:
        self._along_first_axis(fft.ifft)
        planes = partial(_plane_images, width=self.image.shape[-1])
        _by_slab(planes, self.spectrum[::-1], self.image[::-1], self.image.size)
        return self.image

    def _along_first_axis(self, transform: Callable[..., Any]) -> None:
        lines = self.spectrum.reshape(len(self.spectrum), -1)

        def part(begin: int, end: int) -> None:
            done = transform(lines[:, begin:end], axis=0, overwrite_x=True)
            if not np.may_share_memory(done, lines):  # SciPy does not promise to overwrite.
                lines[:, begin:end] = done

        share(part, lines.shape[1], self.image.size)


def _plane_spectra(images: np.ndarray) -> np.ndarray:
    return fft.rfft2(images) if images.ndim == 3 else fft.rfft(images)


def _plane_images(spectra: np.ndarray, width: int) -> np.ndarray:
    if spectra.ndim == 3:
        spectra = fft.ifft(spectra, axis=1, overwrite_x=True)
    return fft.irfft(spectra, width)


def _by_slab(
    transform: Callable[[np.ndarray], np.ndarray],
    source: np.ndarray,
    target: np.ndarray,
    voxels: int,
) -> None:
    """target <- transform(source), where a plane may overwrite its own source or earlier ones.

    Each thread takes one long run of slabs. SciPy's own threads would meet after every axis of
    every slab, and wait for each other a third of the time.
    """
    threads = min(thread_count(voxels), len(source))
    count = min(threads * math.ceil(voxels / _SLAB_VOXELS / threads), len(source))
    slabs, spans = split(len(source), count), split(count, threads)
    inputs = [source[first:last] for first, last in slabs]
    for begin, end in spans[:-1]:
        later = target[slabs[end][0] :]
        # The next thread may write here before this one has read it.
        inputs[begin:end] = [
            one.copy() if np.may_share_memory(one, later) else one for one in inputs[begin:end]
        ]

    def run(begin: int, end: int) -> None:
        for (first, last), values in zip(slabs[begin:end], inputs[begin:end], strict=True):
            target[first:last] = transform(values)

    run_spans(run, spans)
