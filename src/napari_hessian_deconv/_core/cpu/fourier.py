"""Real FFTs in float32 that write where they are told, so that an image and its spectrum can share.

An FFT that returns a new array needs room for both, and for a large stack the system spends a sixth
of a solve on clearing that fresh memory.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from ..threads import LIGHT, run_spans, share, split, thread_count
from .common import f32, inlined, kernel
from .lanes import BYTES, COUNT, load, pairs, prefetch, store, swapped, transpose

# Planes are transformed about this many voxels at a time, which bounds what has to be copied.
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
    _by_slab(_slab_spectra, image, spectrum, image.size, 1)
    return along_first_axis(spectrum, inverse=False)


def inverse_into(spectrum: np.ndarray, image: np.ndarray) -> np.ndarray:
    """It overwrites the spectrum."""
    _by_slab(_slab_images, along_first_axis(spectrum, inverse=True), image, image.size, -1)
    return image


def along_first_axis(spectrum: np.ndarray, *, inverse: bool) -> np.ndarray:
    """The complex FFT of a contiguous array, in place."""
    lines = spectrum.reshape(len(spectrum), -1, copy=False)
    plan, vectors = plan_for(len(lines), inverse), lines[0].nbytes // BYTES

    def part(begin: int, end: int) -> None:
        some = lines[:, begin * COUNT // 2 : end * COUNT // 2 if end < vectors else None]
        if plan and vectors and some.dtype == np.complex64:
            room = _room_for(len(some))
            _columns(some.ctypes.data, lines.strides[0], some[0].nbytes, plan, room)
            return
        done = (fft.ifft if inverse else fft.fft)(some, axis=0, overwrite_x=True)
        if not np.may_share_memory(done, some):  # SciPy does not promise to overwrite.
            some[...] = done

    share(part, max(vectors, 1), LIGHT * 2 * lines.size)
    return spectrum


def _slab_spectra(images: np.ndarray, spectra: np.ndarray) -> None:
    if not _in_kernels(images, spectra, inverse=False):
        spectra[...] = fft.rfftn(images, axes=range(1, images.ndim))


def _slab_images(spectra: np.ndarray, images: np.ndarray) -> None:
    if not _in_kernels(images, spectra, inverse=True):
        spectra = fft.ifftn(spectra, axes=range(1, images.ndim - 1), overwrite_x=True)
        images[...] = fft.irfft(spectra, images.shape[-1])


def _in_kernels(images: np.ndarray, spectra: np.ndarray, *, inverse: bool) -> bool:
    """Transforms all axes but the first, if the kernels can."""
    *others, width = images.shape
    if spectra.shape != (*others, width // 2 + 1):
        raise ValueError(f"No image of shape {images.shape} has a spectrum of {spectra.shape}.")
    plans = tuple(plan_for(size, inverse) for size in (1, *images.shape[1:])[-2:])
    layout = images.dtype, images.strides[-1], spectra.dtype, spectra.strides[-1]
    if images.ndim > 3 or width < COUNT or None in plans or layout != ("f4", 4, "c8", 8):
        return False
    sides = [(one.ctypes.data, *(0, *one.strides)[-3:-1]) for one in (images, spectra)]
    planes = _plane_images if inverse else _plane_spectra
    room = _room_for(max(images.shape[1:]))
    planes(*sides[:: -1 if inverse else 1], (1, *others)[-2:], plans, room)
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


# Kernels for float32 FFTs whose sizes are products of 2, 3 and 5, as a free boundary's are.
#
# FFTs are most of a run, and SciPy's wheels use only the narrowest vector instructions. These take
# eight complex lines or sixteen real ones at once. They work on addresses and check nothing, so
# only the functions above call them. Those give SciPy all that the kernels cannot take.
# Constants are passed as NumPy scalars, since numba compiles a kernel anew for each literal.

Plan = tuple[np.ndarray, np.ndarray, np.ndarray, float]
"""A size's radices and roots of unity, where `_transform` leaves each result, and their scale."""
Planes = tuple[int, int, int]
"""An array's address, and the bytes to its next plane and to its next row."""

# Columns are transformed in blocks of about this many bytes, with at least so many vectors a row.
_BLOCK_BYTES, _LEAST_WIDE = 65_536, 2
_SIN_3 = math.sin(2 * math.pi / 3)
_C1, _C2, _S1, _S2 = (part(0.4 * math.pi * k) for part in (math.cos, math.sin) for k in (1, 2))


@lru_cache(256)
def plan_for(size: int, inverse: bool = False) -> Plan | None:
    """None if the size has a larger prime. The inverse is the same transform, read backwards."""
    radices, rest = [], size
    for radix in (4, 2, 3, 5):
        while rest > 1 and rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest != 1:
        return None
    index = np.arange(size)
    order = index.reshape(radices).T.ravel()
    turns = np.exp(-2j * np.pi * index / size).astype(np.complex64)
    return (
        np.array(radices, np.intp),
        turns,
        order[-index if inverse else index],
        size ** -float(inverse),
    )


def _room_for(longest: int) -> np.ndarray:
    """One thread's scratch memory, for lines of up to this size."""
    return np.empty(_BLOCK_BYTES + (longest + 2) * (_LEAST_WIDE + 1) * BYTES, np.uint8)


@inlined
def _aligned(room: np.ndarray) -> Any:
    return (np.intp(room.ctypes.data) + BYTES - 1) // BYTES * BYTES


@inlined
def _real(factor: float) -> Any:
    return pairs(f32(factor), f32(factor))


@inlined
def _times_minus_i(value: Any, factor: float) -> Any:
    return swapped(value) * pairs(f32(factor), -f32(factor))


@inlined
def _turned(value: Any, turn: complex) -> Any:
    return value * pairs(turn.real, turn.real) + swapped(value) * pairs(-turn.imag, turn.imag)


@kernel
def _transform(block: int, wide: int, radices: np.ndarray, turns: np.ndarray) -> None:
    """Cooley and Tukey's FFT, decimated in frequency, down a block that is `wide` vectors wide."""
    size = len(turns)
    span, row = size, wide * BYTES
    for radix in radices:
        groups, span = size // span, span // radix
        step = span * row
        for k in range(span):
            w1, w2 = turns[k * groups], turns[min(2, radix - 1) * k * groups]
            w3, w4 = turns[min(3, radix - 1) * k * groups], turns[(radix - 1) * k * groups]
            for group in range(groups):
                for lane in range(wide):
                    at = block + k * row + group * radix * step + lane * BYTES
                    a, b = load(at), load(at + step)
                    if radix == 2:
                        store(at, a + b)
                        store(at + step, _turned(a - b, w1))
                    elif radix == 3:
                        c = load(at + 2 * step)
                        even, odd = a - (b + c) * _real(0.5), _times_minus_i(b - c, _SIN_3)
                        store(at, a + (b + c))
                        store(at + step, _turned(even + odd, w1))
                        store(at + 2 * step, _turned(even - odd, w2))
                    elif radix == 4:
                        c, d = load(at + 2 * step), load(at + 3 * step)
                        odd = _times_minus_i(b - d, 1.0)
                        store(at, (a + c) + (b + d))
                        store(at + step, _turned((a - c) + odd, w1))
                        store(at + 2 * step, _turned((a + c) - (b + d), w2))
                        store(at + 3 * step, _turned((a - c) - odd, w3))
                    else:
                        c, d, e = load(at + 2 * step), load(at + 3 * step), load(at + 4 * step)
                        store(at, a + (b + e) + (c + d))
                        even = a + (b + e) * _real(_C1) + (c + d) * _real(_C2)
                        odd = _times_minus_i(b - e, _S1) + _times_minus_i(c - d, _S2)
                        store(at + step, _turned(even + odd, w1))
                        store(at + 4 * step, _turned(even - odd, w4))
                        even = a + (b + e) * _real(_C2) + (c + d) * _real(_C1)
                        odd = _times_minus_i(b - e, _S2) - _times_minus_i(c - d, _S1)
                        store(at + 2 * step, _turned(even + odd, w2))
                        store(at + 3 * step, _turned(even - odd, w3))


@kernel
def _columns(address: int, step: int, width: int, plan: Plan, room: np.ndarray) -> None:
    """Transforms complex columns in place. Their `width` in bytes is a vector or more.

    Where it is no whole number of vectors, the last one overlaps the one before.
    """
    radices, turns, order, scale = plan
    size, block, vectors, begin = len(order), _aligned(room), width // BYTES, 0
    blocks = -(-vectors // max(_BLOCK_BYTES // (size * BYTES), _LEAST_WIDE))
    for number in range(1, blocks + 1):
        end = width if number == blocks else vectors * number // blocks * BYTES
        wide = -((begin - end) // BYTES)
        for k in range(size):
            for lane in range(wide):
                at = address + k * step + min(begin + lane * BYTES, end - BYTES)
                store(block + (k * wide + lane) * BYTES, load(at))
        _transform(block, wide, radices, turns)
        for k in range(size):
            for lane in range(wide):
                at = address + k * step + min(begin + lane * BYTES, end - BYTES)
                store(at, load(block + (order[k] * wide + lane) * BYTES) * _real(scale))
                prefetch(at + wide * BYTES, BYTES)
        begin = end


@kernel
def _exchange(rows: tuple[int, int, int], floats: int, block: int, inward: bool) -> None:
    """Between sixteen rows, and a block that has a vector for each of their columns."""
    for column in range(0, floats, COUNT):
        at = min(column, floats - COUNT)
        outside, inside = (rows[0] + 4 * at, rows[1], rows[2]), (block + at * BYTES, BYTES, COUNT)
        transpose(outside if inward else inside, inside if inward else outside)


@kernel
def _plane_spectra(
    images: Planes,
    spectra: Planes,
    counts: tuple[int, int],
    plans: tuple[Plan, Plan],
    room: np.ndarray,
) -> None:
    """Of so many planes and rows, by the plans along y and x. One of size 1 leaves y alone.

    Two real rows a and b are transformed as z = a + ib. With z' its spectrum read backwards, their
    real parts are the two parts of (z + z') / 2, and their imaginary ones those of (z - z') / 2i.
    """
    radices, turns, order, _ = plans[1]
    size, half, block = len(order), len(order) // 2 + 1, _aligned(room)
    parts = block + size * BYTES
    for plane in range(counts[0]):
        image, spectrum = images[0] + plane * images[1], spectra[0] + plane * spectra[1]
        for row in range(0, counts[1], COUNT):
            last = counts[1] - row - 1
            _exchange((image + row * images[2], images[2], last), size, block, np.bool_(True))
            _transform(block, np.intp(1), radices, turns)
            for k in range(half):
                up, down = load(block + order[k] * BYTES), load(block + order[-k] * BYTES)
                store(parts + 2 * k * BYTES, (up + down) * _real(0.5))
                store(parts + (2 * k + 1) * BYTES, _times_minus_i(up - down, 0.5))
            _exchange(
                (spectrum + row * spectra[2], spectra[2], last), 2 * half, parts, np.bool_(False)
            )
        if len(plans[0][0]):
            _columns(spectrum, spectra[2], 8 * half, plans[0], room)


@kernel
def _plane_images(
    spectra: Planes,
    images: Planes,
    counts: tuple[int, int],
    plans: tuple[Plan, Plan],
    room: np.ndarray,
) -> None:
    """Undoes `_plane_spectra`, with inverse plans. It overwrites the spectra.

    Planes and rows are taken from the last, so that the images may lie on the spectra.
    """
    radices, turns, order, scale = plans[1]
    size, half, block = len(order), len(order) // 2 + 1, _aligned(room)
    parts = block + size * BYTES
    for plane in range(counts[0] - 1, -1, -1):
        image, spectrum = images[0] + plane * images[1], spectra[0] + plane * spectra[1]
        if len(plans[0][0]):
            prefetch(spectrum, counts[1] * spectra[2])
            _columns(spectrum, spectra[2], 8 * half, plans[0], room)
        for row in range((counts[1] - 1) // COUNT * COUNT, -1, -COUNT):
            last = counts[1] - row - 1
            _exchange(
                (spectrum + row * spectra[2], spectra[2], last), 2 * half, parts, np.bool_(True)
            )
            for k in range(half):
                real, imaginary = load(parts + 2 * k * BYTES), load(parts + (2 * k + 1) * BYTES)
                odd = _times_minus_i(imaginary, scale if 0 < 2 * k < size else 0.0)
                store(block + k * BYTES, real * _real(scale) - odd)
                store(block + (size - k if k else 0) * BYTES, real * _real(scale) + odd)
            _transform(block, np.intp(1), radices, turns)
            for k in range(size):
                store(parts + k * BYTES, load(block + order[k] * BYTES))
            _exchange((image + row * images[2], images[2], last), size, parts, np.bool_(False))
