"""Kernels for float32 FFTs whose sizes are products of 2, 3 and 5, as a free boundary's are.

FFTs are most of a run, and SciPy's wheels use only the narrowest vector instructions. These take
eight complex lines or sixteen real ones at once. They work on addresses, so only `workspace.py`
calls them. It gives SciPy all that they cannot take.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from .common import f32, inlined, kernel
from .lanes import BYTES, COUNT, load, pairs, store, swapped, transpose

Plan = tuple[np.ndarray, np.ndarray, np.ndarray, float]
"""A size's radices and roots of unity, where `_transform` leaves each result, and their scale."""
Planes = tuple[int, int, int]
"""An array's address, and the bytes to its next plane and to its next row."""

# Columns are transformed in blocks of about this many bytes, with at least so many vectors a row.
_BLOCK_BYTES, _LEAST_WIDE = 32_768, 2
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


def room_for(longest: int) -> np.ndarray:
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
def columns(address: int, step: int, width: int, plan: Plan, room: np.ndarray) -> None:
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
        begin = end


@kernel
def _exchange(rows: tuple[int, int, int], floats: int, block: int, inward: bool) -> None:
    """Between sixteen rows, and a block that has a vector for each of their columns."""
    for column in range(0, floats, COUNT):
        at = min(column, floats - COUNT)
        outside, inside = (rows[0] + 4 * at, rows[1], rows[2]), (block + at * BYTES, BYTES, COUNT)
        transpose(outside if inward else inside, inside if inward else outside)


@kernel
def plane_spectra(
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
            columns(spectrum, spectra[2], 8 * half, plans[0], room)


@kernel
def plane_images(
    spectra: Planes,
    images: Planes,
    counts: tuple[int, int],
    plans: tuple[Plan, Plan],
    room: np.ndarray,
) -> None:
    """Undoes `plane_spectra`, with inverse plans. It overwrites the spectra.

    Planes and rows are taken from the last, so that the images may lie on the spectra.
    """
    radices, turns, order, scale = plans[1]
    size, half, block = len(order), len(order) // 2 + 1, _aligned(room)
    parts = block + size * BYTES
    for plane in range(counts[0] - 1, -1, -1):
        image, spectrum = images[0] + plane * images[1], spectra[0] + plane * spectra[1]
        if len(plans[0][0]):
            columns(spectrum, spectra[2], 8 * half, plans[0], room)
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
