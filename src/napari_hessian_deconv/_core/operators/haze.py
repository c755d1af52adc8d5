"""The smooth, far part of a stack's blur, which is worked out on coarse pixels and does not wrap.

It takes the low lateral frequencies of a spectrum of the solve grid, lays that periodic grid out on
a line along each axis, convolves there, and folds the result back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import fft

from ..arrays import Array, along, fade, forward, inverse, like, namespace, transform, zeros
from ..threads import thread_count
from .algebra import Band, Filter, Operator

MIXING = np.array([0.01, 0.04, 0.2, 0.5, 0.2, 0.04, 0.01])
"""How a slow change along an axis spreads one frequency's power over its neighbours."""


def spread(power: Array, axis: int, edges: Any) -> Array:
    """Raised to what `MIXING` brings from the neighbours. `edges` is a mode of `numpy.pad`."""
    xp, size = namespace(power), power.shape[axis]
    wide = xp.take(power, like(np.pad(np.arange(size), len(MIXING) // 2, edges), power), axis=axis)
    shares = enumerate(MIXING.tolist())
    return xp.maximum(power, sum(c * wide[along(axis, slice(k, k + size))] for k, c in shares))


@dataclass(frozen=True, eq=False)
class Unfolding:
    """One axis of the periodic grid on a line, with the margin on both sides of the field.

    A voxel of the margin lies beyond one edge of the field and before the other. It is shared
    between those two places, mostly to the nearer one.
    """

    places: np.ndarray
    """Of the line's samples, in voxels from the first of the field."""
    sources: np.ndarray
    """The sample of the grid that each repeats."""
    shares: Array
    count: int

    @classmethod
    def of(cls, field: slice, size: int, count: int) -> Unfolding:
        """For an axis of `size` voxels that is sampled `count` times."""
        samples = np.arange(-count, 2 * count)
        places = samples * (size / count) - field.start
        last = field.stop - field.start - 1
        beyond = np.maximum(np.maximum(-places, places - last), 0) / (size - last)
        kept = beyond < 1
        shares = fade(beyond[kept], 0, 1).astype(np.float32)
        return cls(places[kept], samples[kept] % count, shares, count)

    def _laps(self, axis: int) -> list[tuple[Any, Any]]:
        """Pairs of indices: an unbroken part of the line, and the part of the grid it repeats."""
        starts = sorted({0, *np.flatnonzero(self.sources == 0).tolist()})
        firsts, ends = self.sources[starts].tolist(), [*starts[1:], len(self.sources)]
        return [
            (along(axis, slice(start, end)), along(axis, slice(first, first + end - start)))
            for start, end, first in zip(starts, ends, firsts, strict=True)
        ]

    def _shares(self, axis: int) -> Array:
        return namespace(self.shares).reshape(self.shares, (-1, *(1,) * (-1 - axis)))

    def unfold(self, values: Array, axis: int) -> Array:
        """`axis` is one of (z, y, x), which are the array's last."""
        parts = [values[source] for _, source in self._laps(axis - 3)]
        line = namespace(values).concat(parts, axis=axis - 3)
        line *= self._shares(axis - 3)
        return line

    def fold(self, line: Array, axis: int) -> Array:
        """The adjoint of `unfold`. The line may run on beyond its samples."""
        shape, axis = list(line.shape), axis - 3
        shape[axis] = self.count
        values, line = zeros(shape, line), line[along(axis, slice(len(self.sources)))]
        line *= self._shares(axis)
        for part, source in self._laps(axis):
            values[source] += line[part]
        return values


def spectrum_at(kernel: Array, frequencies: list[np.ndarray]) -> Array:
    """A centred kernel's spectrum at any frequencies along each axis, in cycles per sample."""
    xp = namespace(kernel)
    spectrum = xp.astype(kernel, xp.complex64)
    for size, wanted in zip(kernel.shape[::-1], frequencies[::-1], strict=True):
        waves = np.exp(-2j * np.pi * np.outer(wanted, np.arange(size) - size // 2))
        waves[np.abs(wanted) > 0.5] = 0
        axes = (1,), (kernel.ndim - 1,)
        spectrum = xp.tensordot(like(waves.astype(np.complex64), kernel), spectrum, axes=axes)
    return spectrum


@dataclass(frozen=True, eq=False)
class Haze(Filter):
    """The `kernel` is along (z, y, x), on pixels `binning` times as wide as the grid's."""

    kernel: Array
    binning: int

    @cached_property
    def band(self) -> Band:
        """All that it reads and writes of a spectrum."""
        # Odd counts have no Nyquist frequency, which would belong to both ends of the band.
        sides = self.grid.shape[-2:]
        return Band(*(min(math.ceil(n / self.binning / 2), (n - 1) // 2) for n in sides))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the coarse grid."""
        halves = self.band.rows, self.band.columns
        return *self.grid.shape[:-2], *(fft.next_fast_len(2 * n + 1, real=True) for n in halves)

    @cached_property
    def lines(self) -> list[Unfolding]:
        each = map(Unfolding.of, self.grid.field[-3:], self.grid.shape[-3:], self.shape[-3:])
        return [replace(line, shares=like(line.shares, self.kernel)) for line in each]

    @cached_property
    def _layout(self) -> tuple[Array, list[int], Array]:
        """The kernel as far as it matters, the lines' padded lengths, and its spectrum there."""
        sizes, counts = np.array(self.grid.shape[-3:]), np.array(self.shape[-3:])
        # How many of the kernel's samples lie between two of the coarse grid's.
        steps = sizes / counts / (1, self.binning, self.binning)
        # Only light that lands in the field, or next to it, has to be right.
        spans = np.array([line.places[-1] + 1 for line in self.lines]) * counts / sizes
        middle = np.array(self.kernel.shape) // 2
        reach = np.minimum(middle, np.ceil(spans * steps).astype(int))
        kernel = self.kernel[
            tuple(map(slice, (middle - reach).tolist(), (middle + reach + 1).tolist()))
        ]
        z, y, x = wide = [
            fft.next_fast_len(max(math.ceil(length), len(line.sources)), real=True)
            for length, line in zip(spans + reach / steps, self.lines, strict=True)
        ]
        wanted = [fft.fftfreq(z), fft.fftfreq(y) / steps[1], fft.rfftfreq(x) / steps[2]]
        return kernel, wide, spectrum_at(kernel, wanted)

    def coarse(self, band: Array) -> Array:
        """The image that has these frequencies alone, as sums over the coarse pixels."""
        spectrum = zeros((*self.shape[:-1], self.shape[-1] // 2 + 1), band)
        return inverse(self.band.add(spectrum, band), self.shape)

    def band_of(self, coarse: Array) -> Array:
        return self.band.of(forward(coarse))

    def on_band(self, band: Array, *, adjoint: bool = False) -> Array:
        light, (_, (z, y, x), transfer) = self.coarse(band), self._layout
        along_z, along_y, along_x = self.lines
        with fft.set_workers(thread_count(math.prod(transfer.shape))):
            # Each axis is padded only when its turn comes.
            light = transform("rfft", along_x.unfold(light, 2), -1, x)
            light = transform("fft", along_y.unfold(light, 1), -2, y)
            light = transform("fft", along_z.unfold(light, 0), -3, z)
            light *= namespace(light).conj(transfer) if adjoint else transfer
            light = along_z.fold(transform("ifft", light, -3), 0)
            light = along_y.fold(transform("ifft", light, -2), 1)
            return self.band_of(along_x.fold(transform("irfft", light, -1, x), 2))

    def later(self, spectrum: Array, *, adjoint: bool) -> Any:
        own = self.on_band(self.band.of(spectrum), adjoint=adjoint)
        return lambda total: self.band.add(total, own)

    def on_spectrum(self, spectrum: Array, *, adjoint: bool = False) -> Array:
        add = self.later(spectrum, adjoint=adjoint)
        spectrum *= 0
        return add(spectrum)

    def power(self) -> Array:
        """About the most that the haze passes of each frequency.

        Not wrapping mixes each frequency with its neighbours, so it takes on some of theirs.
        """
        (depth, rows, columns), band, kernel = self.grid.shape[-3:], self.band, self._layout[0]
        lengths = depth, rows / self.binning, columns / self.binning
        # Light that travels a part of the grid's length leaves it from that part of the voxels.
        stays = [
            np.maximum(1 - np.abs(np.arange(n) - n // 2) / length, 0).astype(np.float32)
            for n, length in zip(kernel.shape, lengths, strict=True)
        ]
        wanted = [
            fft.fftfreq(depth),
            np.arange(-band.rows, band.rows + 1) / lengths[1],
            np.arange(band.columns + 1) / lengths[2],
        ]
        spectrum = spectrum_at(kernel * like(reduce(np.multiply.outer, stays), kernel), wanted)
        power = namespace(spectrum).abs(spectrum) ** 2
        for axis, edges in enumerate(("wrap", "edge", "reflect"), -3):
            power = spread(power, axis, edges)
        return band.add(zeros((depth, rows, columns // 2 + 1), power), power)

    def squared(self) -> Operator:
        return replace(self, kernel=(self.kernel / self.binning) ** 2)
