"""A regularizer's linear operator L, laid out on a grid for the kernels.

The kernels read a flat copy of the image that has a halo: wrapped neighbours, or mirrored ones for
Neumann differences (2013, eq. 10). They add L' into an array of the same layout, whose halo is
then folded back. So no kernel knows about edges, or about the number of axes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import frequencies
from ..regularizers import Filter
from ..threads import LIGHT, run_spans, share, split, thread_count
from . import pointwise, sweeps
from .common import BLOCK, MOST_COMPONENTS, Kernel


class Stencil:
    def __init__(self, filters: Sequence[Filter], shape: tuple[int, ...], differences: str) -> None:
        self.filters, self.shape, self.voxels = filters, shape, math.prod(shape)
        if len(filters) > MOST_COMPONENTS:
            raise ValueError(
                f"The regularizer has {len(filters)} components, but the kernels have room for "
                f"{MOST_COMPONENTS}. Raise MOST_COMPONENTS in cpu/common.py."
            )
        self._differences = differences
        offsets = np.array([offset for taps in filters for offset in taps])
        self._before, self._after = -offsets.min(axis=0), offsets.max(axis=0)
        self._wide = tuple(int(n) for n in shape + self._before + self._after)
        self._inner = tuple(slice(b, b + n) for b, n in zip(self._before, shape, strict=True))
        self.taps = self._fours()
        sites = int(np.ravel_multi_index([n - 1 for n in shape], self._wide)) + 1
        self._blocks = -(-sites // BLOCK)
        self._reach = -(-int(self.taps[1].max()) // BLOCK)
        lead = 3 - len(shape)
        corner = (0,) * lead + tuple(map(int, self._before))
        self.layout = ((1,) * lead + shape, (1,) * lead + self._wide, corner)
        self._ghosts = list(self._find_ghosts())
        self.row_sites = math.prod(self._wide[1:])
        """The sites of a field that lie in one step along the first axis."""
        self.row_reach = int(self._before[0] + self._after[0])
        """How far L'L reaches along that axis."""

    def _fours(self) -> sweeps.Taps:
        """The filters' taps as flat offsets, made up to multiples of four with zeros."""
        components, offsets, coefficients = [], [], []
        for component, taps in enumerate(self.filters):
            spare = [0] * (-len(taps) % 4)
            flat = np.ravel_multi_index(tuple((list(taps) + self._before).T), self._wide)
            offsets += [*flat, *spare]
            coefficients += [*taps.values(), *spare]
            components += [component] * -(-len(taps) // 4)
        return (
            np.array(components, np.int64),
            np.array(offsets, np.int64).reshape(-1, 4),
            np.array(coefficients, np.float32).reshape(-1, 4),
        )

    def _find_ghosts(self) -> Iterator[tuple[tuple[Any, ...], tuple[Any, ...]]]:
        """Pairs of index tuples: a plane of the halo, and the plane of the grid that it copies."""
        mode: Any = "wrap" if self._differences == "wrap" else "symmetric"
        for axis, size in enumerate(self.shape):
            before = self._before[axis]
            sources = np.pad(np.arange(size), (before, self._after[axis]), mode) + before
            for ghost in np.flatnonzero(sources != np.arange(len(sources))):
                yield (*[slice(None)] * axis, ghost), (*[slice(None)] * axis, sources[ghost])

    def new_haloed(self) -> np.ndarray:
        # The last block may reach past the last voxel.
        return np.zeros(math.prod(self._wide) + BLOCK, np.float32)

    def new_field(self, dtype: type = np.float32) -> np.ndarray:
        """Zeros for each component at each site, starting on a cache line."""
        size = self._blocks * len(self.filters) * BLOCK
        spare: np.ndarray = np.zeros(size + 32, dtype)
        aligned = spare[-spare.ctypes.data % 64 // spare.itemsize :]
        return aligned[:size].reshape(self._blocks, -1, BLOCK)

    def _shaped(self, haloed: np.ndarray) -> np.ndarray:
        return haloed[:-BLOCK].reshape(self._wide)

    def inner(self, haloed: np.ndarray) -> np.ndarray:
        """The grid inside the halo, as a view."""
        return self._shaped(haloed)[self._inner]

    def fill_halo(self, haloed: np.ndarray) -> np.ndarray:
        shaped = self._shaped(haloed)
        for ghost, source in self._ghosts:
            shaped[ghost] = shaped[source]
        return haloed

    def fold_halo(self, haloed: np.ndarray) -> np.ndarray:
        """The adjoint of `fill_halo`. Returns the grid, as a view."""
        shaped = self._shaped(haloed)
        for ghost, source in reversed(self._ghosts):
            shaped[source] += shaped[ghost]
            shaped[ghost] = 0
        return shaped[self._inner]

    def haloed(self, x: np.ndarray) -> np.ndarray:
        haloed = self.new_haloed()
        self.inner(haloed)[...] = x
        return self.fill_halo(haloed)

    def site_weights(self, weight: np.ndarray | float) -> np.ndarray:
        """A weight per voxel, in the layout of the fields. It is zero on the halo."""
        sites = self.new_haloed()
        self.voxel_weights(sites)[...] = weight
        return sites

    def sites_of(self, weights: np.ndarray | float) -> np.ndarray:
        """`site_weights`, without a copy if the weights are the `voxel_weights` of some."""
        sites = getattr(weights, "base", None)
        if isinstance(sites, np.ndarray) and sites.shape == (math.prod(self._wide) + BLOCK,):
            view = self.voxel_weights(sites)
            if view.__array_interface__ == np.asarray(weights).__array_interface__:
                return sites
        return self.site_weights(weights)

    def voxel_weights(self, sites: np.ndarray) -> np.ndarray:
        """The grid inside `site_weights`, as a view."""
        return self._shaped(sites)[tuple(slice(n) for n in self.shape)]

    def by_block(self, sites: np.ndarray) -> np.ndarray:
        """A view of `site_weights` that broadcasts against a field."""
        return sites[: self._blocks * BLOCK].reshape(self._blocks, 1, BLOCK)

    def read(self, kernel: Kernel, *args: Any) -> list[Any]:
        """Run a sweep whose blocks are independent."""
        return share(kernel, self._blocks, self.voxels, *args)

    def write(self, kernel: Kernel, *args: Any) -> list[Any]:
        """Run a sweep that adds L' to an array.

        A block writes up to `_reach` blocks ahead, so the seams between threads wait their turn.
        """
        parts = max(1, min(thread_count(self.voxels), self._blocks // (2 * self._reach + 1)))
        *spans, last = split(self._blocks, parts)
        bodies = [(begin, end - self._reach) for begin, end in spans]
        seams = [(end - self._reach, end) for _, end in spans]
        return run_spans(kernel, [*bodies, last], *args) + run_spans(kernel, seams, *args)

    def by_row(self, kernel: Kernel, x: np.ndarray, haloed: np.ndarray, *args: Any) -> list[Any]:
        """Run a step that goes row by row."""
        flat, lines = x.reshape(-1, copy=False), self.voxels // self.shape[-1]
        return share(kernel, lines, LIGHT * self.voxels, flat, haloed, self.layout, *args)

    def apply(self, x: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Lx, as a field. Its entries on the halo mean nothing."""
        field = self.new_field(dtype)
        self.read(sweeps.apply, self.haloed(x), self.taps, field)
        return field

    def adjoint(self, field: np.ndarray, power: int = 1) -> np.ndarray:
        """L' of a field that is zero on the halo; with power 2, the diagonal of L' field L."""
        summed = self.new_haloed()
        self.write(sweeps.adjoint, field, (*self.taps[:2], self.taps[2] ** power), summed)
        return self.fold_halo(summed).copy()

    def symbol(self, weights: Sequence[float] | None = None) -> np.ndarray:
        """The spectrum of L'L with wrapped differences, its components weighted if asked."""
        extent = self._before + self._after + 1
        kernel = np.zeros(2 * extent - 1)
        for weight, taps in zip(weights or [1.0] * len(self.filters), self.filters, strict=True):
            for u, a in taps.items():
                for v, b in taps.items():
                    kernel[tuple(extent - 1 + u - v)] += weight * a * b
        return _even_spectrum(kernel, self.shape)

    @cached_property
    def squared_norm(self) -> float:
        """An upper bound on ||L||^2, for wrapped and for Neumann differences."""
        small = Stencil(self.filters, (8,) * len(self.shape), self._differences)
        bound = float(small.symbol().max())
        if self._differences == "wrap":
            return bound
        # Mirroring counts edge voxels twice, which can raise the norm: find it by power iteration.
        x = np.random.default_rng(0).standard_normal(small.shape, np.float32)
        for _ in range(25):
            x /= np.linalg.norm(x) + 1e-30
            x = small.adjoint(small.apply(x) * small.by_block(small.site_weights(1.0)))
        return max(bound, 1.05 * float(np.linalg.norm(x)))


def _even_spectrum(kernel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The real spectrum of a small point-symmetric kernel.

    It is summed in float64: a float32 FFT would drown the fourth-order zero at the origin.
    """
    waves = [
        np.exp(-2j * np.pi * np.outer(frequency, np.arange(extent) - extent // 2))
        for frequency, extent in zip(frequencies(shape), kernel.shape, strict=True)
    ]
    partial = np.einsum("...k,xk->...x", kernel, waves[-1])
    if len(shape) == 3:
        partial = np.einsum("yj,ijx->iyx", waves[1], partial)
    spectrum = np.zeros((shape[0], *partial.shape[1:]), np.float32)
    rest = partial.reshape(len(partial), -1)
    parts = (waves[0], rest.real.copy(), rest.imag.copy(), spectrum.reshape(shape[0], -1))
    share(pointwise.real_product, shape[0], LIGHT * spectrum.size, *parts)
    return spectrum
