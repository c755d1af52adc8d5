"""The blurs that are sharp, and the regularizers' differences."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import (
    Array,
    along,
    frequencies,
    like,
    namespace,
    on_cpu,
    squared_size,
    transfer_function,
    transform,
    zeros,
)
from ..cpu import pointwise
from ..cpu.stencil import Stencil
from ..regularizers import Filter as Taps
from ..threads import share, share_flat
from .algebra import Band, Filter, Grid, Operator
from .haze import Unfolding, spread

# On the CPU, depths are blended on this many frequencies at a time, which stay in the cache.
_CHUNK = 40_000


@dataclass(frozen=True, eq=False)
class Convolution(Filter):
    """With a kernel over the grid's last axes, whose origin is at `kernel.shape // 2`."""

    kernel: Array
    is_circulant = True

    @cached_property
    def is_identity(self) -> bool:
        return (
            math.prod(self.kernel.shape) == 1
            and float(namespace(self.kernel).sum(self.kernel)) == 1
        )

    @cached_property
    def transfer(self) -> Array:
        return transfer_function(self.kernel, self.grid.shape)

    def __call__(self, x: Array) -> Array:
        return 1 * x if self.is_identity else super().__call__(x)

    def adjoint(self, y: Array) -> Array:
        return 1 * y if self.is_identity else super().adjoint(y)

    def on_spectrum(self, spectrum: Array, *, adjoint: bool = False) -> Array:
        transfer = self.transfer
        if on_cpu(spectrum) and spectrum.shape == transfer.shape:
            share_flat(
                pointwise.times_conjugate if adjoint else pointwise.multiply, spectrum, transfer
            )
        else:
            spectrum *= namespace(transfer).conj(transfer) if adjoint else transfer
        return spectrum

    def power(self) -> Array:
        return squared_size(self.transfer)

    def on_light(self) -> Operator:
        xp = namespace(self.kernel)
        positive = xp.clip(self.kernel, min=0.0)
        total, more = xp.sum(self.kernel), xp.sum(positive)
        return self if more - total < 1e-6 else Convolution(self.grid, positive * (total / more))

    def squared(self) -> Operator:
        return Convolution(self.grid, self.kernel**2)


def depth_weights(planes: Sequence[float], grid: Grid) -> np.ndarray:
    """Each core's share of each plane of the grid, as an array (core, plane)."""
    line = Unfolding.of(grid.field[-3], grid.shape[-3], grid.shape[-3])
    hats = [np.interp(line.places + grid.corner[-3], planes, one) for one in np.eye(len(planes))]
    return np.array([np.bincount(line.sources, hat * line.shares) for hat in hats], np.float32)


@dataclass(frozen=True, eq=False)
class DepthBlur(Filter):
    """`sum_k core_k * (w_k x)`, with a core for each of some `planes` of the frame.

    The weights w_k are hat functions of depth that add up to 1, so each voxel shines with a blend
    of the two nearest cores.
    """

    cores: tuple[Array, ...]
    planes: tuple[float, ...]

    @cached_property
    def _parts(self) -> tuple[Convolution, list[tuple[Array, Array]]]:
        """The main core, and for each other one its weights and its spectrum's difference."""
        weights, cores = depth_weights(self.planes, self.grid), self.cores
        main, *others = [k for k in np.argsort(-weights.sum(axis=1)) if weights[k].any()]
        return Convolution(self.grid, cores[main]), [
            (
                like(weights[k, :, None, None], cores[k]),
                transfer_function(cores[k] - cores[main], self.grid.shape),
            )
            for k in others
        ]

    def on_spectrum(self, spectrum: Array, *, adjoint: bool = False) -> Array:
        main, others = self._parts
        if not others:
            return main.on_spectrum(spectrum, adjoint=adjoint)
        transfer, step, count = main.transfer, _gather if adjoint else _blend, spectrum.shape[-2]
        at_once = max(_CHUNK * count // spectrum.size, 1) if on_cpu(spectrum) else count

        def some(begin: int, end: int) -> None:
            for at in range(begin, end, at_once):
                rows = along(-2, slice(at, min(at + at_once, end)))
                parts = [(weight, difference[rows]) for weight, difference in others]
                spectrum[rows] = step(spectrum[rows], transfer[rows], parts)

        share(some, count, spectrum.size if on_cpu(spectrum) else 0)
        return spectrum

    def power(self) -> Array:
        """Close to K'K, and in few directions weaker."""
        main, others = self._parts
        power = main.power()
        for _, difference in others:
            power = namespace(power).maximum(power, squared_size(main.transfer + difference))
        return spread(power, -3, "wrap") if others else power

    def squared(self) -> Operator:
        return replace(self, cores=tuple(core**2 for core in self.cores))


def _blend(spectrum: Array, transfer: Array, others: list[tuple[Array, Array]]) -> Array:
    """The weights depend on z alone, so only that axis is transformed again for each core."""
    by_plane = transform("ifft", spectrum, -3, spent=False)
    spectrum *= transfer
    for weight, difference in others:
        its = transform("fft", by_plane * weight, -3)
        its *= difference
        spectrum += its
    return spectrum


def _gather(spectrum: Array, transfer: Array, others: list[tuple[Array, Array]]) -> Array:
    """The adjoint of `_blend`."""
    xp, by_plane = namespace(spectrum), zeros(spectrum.shape, spectrum)
    for weight, difference in others:
        its = transform("ifft", spectrum * xp.conj(difference), -3)
        its *= weight
        by_plane += its
    spectrum *= xp.conj(transfer)
    spectrum += transform("fft", by_plane, -3)
    return spectrum


@dataclass(frozen=True, eq=False)
class Lit(Filter):
    """`blur(x - dark) + dark + outside`, for a blur that lets some light leave the grid."""

    blur: Any
    dark: float
    """The value of no light, which is not blurred."""
    outside: tuple[Band, Array] | None = None
    """The spectrum of the light that reaches the grid from elsewhere in the frame."""

    def on_spectrum(self, spectrum: Array, *, adjoint: bool = False) -> Array:
        if adjoint:
            return self.blur.on_spectrum(spectrum, adjoint=True)
        mean, level = (0,) * spectrum.ndim, self.dark * math.prod(self.grid.shape)
        spectrum[mean] -= level
        spectrum = self.blur.on_spectrum(spectrum)
        spectrum[mean] += level
        return spectrum if self.outside is None else self.outside[0].add(spectrum, self.outside[1])

    def power(self) -> Array:
        return self.blur.power()

    def within(self, grid: Grid) -> Operator:
        """What lies outside another box is not known."""
        return Lit(grid, self.blur.within(grid), self.dark)

    @property
    def linear(self) -> Operator:
        return self.blur

    def on_light(self) -> Operator:
        return replace(self, dark=0.0)

    def squared(self) -> Operator:
        return self.blur.squared()


@dataclass(frozen=True, eq=False)
class Differences(Operator):
    """L, whose output has a first axis with a component for each filter."""

    filters: Sequence[Taps]
    edges: str = "wrap"
    """Or "neumann", for neighbours that are mirrored at the grid's edge (2013, eq. 10)."""
    axes: str = ""
    """Those that the filters' offsets are along; by default all of the grid's."""

    @property
    def is_circulant(self) -> bool:
        return self.edges == "wrap"

    @cached_property
    def _taps(self) -> list[Taps]:
        """The filters, with an offset along each axis of the grid."""
        own = self.axes or self.grid.axes

        def full(offset: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(offset[own.index(a)] if a in own else 0 for a in self.grid.axes)

        return [{full(offset): float(c) for offset, c in taps.items()} for taps in self.filters]

    @cached_property
    def stencil(self) -> Stencil:
        """The same operator for the kernels, which take two or three axes."""
        return Stencil(self._taps, self.grid.shape, self.edges)

    @cached_property
    def _halo(self) -> list[tuple[int, list[int]]]:
        """For each axis: the halo's width before the grid, and the voxel that each place copies."""
        offsets = np.array([offset for taps in self._taps for offset in taps]).T
        mode: Any = "wrap" if self.edges == "wrap" else "symmetric"
        return [
            (-int(steps.min()), np.pad(np.arange(size), (-steps.min(), steps.max()), mode).tolist())
            for steps, size in zip(offsets, self.grid.shape, strict=True)
        ]

    def _shifted(self, offset: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(before + step, before + step + size)
            for (before, _), step, size in zip(self._halo, offset, self.grid.shape, strict=True)
        )

    def __call__(self, x: Array) -> Array:
        xp = namespace(x)
        for axis, (before, sources) in enumerate(self._halo, -x.ndim):
            ghosts = (*sources[:before], *sources[before + x.shape[axis] :])
            planes = [x[along(axis, slice(source, source + 1))] for source in ghosts]
            x = xp.concat([*planes[:before], x, *planes[before:]], axis=axis)
        y = zeros((len(self._taps), *self.grid.shape), x)
        for component, taps in enumerate(self._taps):
            for offset, coefficient in taps.items():
                y[component, ...] += coefficient * x[self._shifted(offset)]
        return y

    def adjoint(self, y: Array) -> Array:
        x = zeros([len(sources) for _, sources in self._halo], y)
        for component, taps in enumerate(self._taps):
            for offset, coefficient in taps.items():
                x[self._shifted(offset)] += coefficient * y[component, ...]
        for axis, (before, sources) in enumerate(self._halo, -x.ndim):
            end = before + self.grid.shape[axis]
            for ghost in (*range(before), *range(end, len(sources))):
                to = before + sources[ghost]
                x[along(axis, slice(to, to + 1))] += x[along(axis, slice(ghost, ghost + 1))]
            x = x[along(axis, slice(before, end))]
        return x

    @cached_property
    def _symbol(self) -> np.ndarray:
        if self.grid.axes == (self.axes or self.grid.axes) and len(self.grid.shape) < 4:
            return self.stencil.symbol()
        waves = [np.exp(2j * np.pi * one) for one in frequencies(self.grid.shape)]
        responses = (
            sum(
                c * math.prod(w**n for w, n in zip(waves, at, strict=True) if n)
                for at, c in t.items()
            )
            for t in self._taps
        )
        return np.asarray(sum(abs(one) ** 2 for one in responses), np.float32)

    def power(self) -> Array:
        return self._symbol if self.is_circulant else np.array(self.squared_norm, np.float32)

    @cached_property
    def squared_norm(self) -> float:
        if len(self.grid.shape) < 4:
            return self.stencil.squared_norm
        # Mirroring counts a voxel at most twice along each axis.
        small = Differences(Grid.periodic((8,) * len(self.grid.shape), self.grid.axes), self._taps)
        return float(small.power().max()) * (1 if self.is_circulant else 2 ** len(self.grid.shape))
