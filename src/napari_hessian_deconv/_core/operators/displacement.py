"""A blur whose image lies aside: shifted by any fraction of a voxel, magnified and rotated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, forward, frequencies, inverse, like, namespace, on_cpu, squared_size
from ..cpu.resampling import TAPS, resample
from ..threads import share
from .algebra import Filter, Grid, Operator


def _ramps(shape: tuple[int, ...], shift: Sequence[float], x: Array) -> list[Array]:
    """The factors of the spectrum. An alternating pattern has no phase to shift, and fades."""
    ramps = []
    for waves, step in zip(frequencies(shape), shift, strict=True):
        if step:
            ramp = np.exp(-2j * np.pi * waves * step)
            ramps.append(like(np.where(abs(waves) == 0.5, ramp.real, ramp).astype(np.complex64), x))
    return ramps


def shifted_spectrum(spectrum: Array, shape: tuple[int, ...], shift: Any) -> Array:
    """In place."""
    for ramp in _ramps(shape, shift, spectrum):
        spectrum *= ramp
    return spectrum


def shifted(x: Array, shift: Any) -> Array:
    """What was at r is at `r + shift`, round the grid. With no shift it is x itself."""
    if not np.any(shift):
        return x
    return inverse(shifted_spectrum(forward(x), tuple(x.shape), shift), tuple(x.shape))


@dataclass(frozen=True, eq=False)
class Resampling(Operator):
    """Reads each plane at `offsets` from each pixel along one axis, by Lagrange's polynomial."""

    offsets: Array
    axis: int

    @cached_property
    def _weights(self) -> dict[int, Array]:
        """That of the pixel at each whole distance."""
        xp = namespace(self.offsets)
        weights: dict[int, Array] = {}
        below = xp.floor(self.offsets)
        for tap in TAPS:
            weight = math.prod((self.offsets - below - k) / (tap - k) for k in TAPS if k != tap)
            for step in range(int(xp.min(below)), int(xp.max(below)) + 1):
                own = xp.where(below == step, weight, 0.0)
                weights[step + tap] = weights.get(step + tap, 0) + own
        return weights

    def _by_kernel(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        planes = np.ascontiguousarray(x).reshape(-1, self.offsets.size)
        out = np.zeros_like(planes)
        share(resample, len(planes), x.size, planes, self.offsets, self.axis == -1, adjoint, out)
        return out.reshape(x.shape)

    def __call__(self, x: Array) -> Array:
        if on_cpu(x):
            return self._by_kernel(x, False)
        return sum(w * namespace(x).roll(x, -n, axis=self.axis) for n, w in self._weights.items())

    def adjoint(self, y: Array) -> Array:
        if on_cpu(y):
            return self._by_kernel(y, True)
        return sum(namespace(y).roll(w * y, n, axis=self.axis) for n, w in self._weights.items())


@dataclass(frozen=True, eq=False)
class Unblurred(Filter):
    """What `Displaced` takes to move an image, and do no more."""

    transfer: Array
    """A 1, on the image's device."""
    is_circulant = True

    def on_spectrum(self, spectrum: Array, *, adjoint: bool = False) -> Array:
        return spectrum

    def power(self) -> Array:
        return self.transfer


@dataclass(frozen=True, eq=False)
class Displaced(Filter):
    """Its output at r is the blur's at `r - shift + slope (r - middle of the field)`."""

    blur: Any
    shift: tuple[float, ...]
    slope: tuple[tuple[float, ...], ...] | None = None
    """A matrix over y and x."""

    @property
    def is_circulant(self) -> bool:
        return self.slope is None and self.blur.is_circulant

    @cached_property
    def transfer(self) -> Array:
        ramps = _ramps(self.grid.shape, self.shift, self.blur.transfer)
        return math.prod(ramps, start=self.blur.transfer)

    @cached_property
    def _offsets(self) -> list[np.ndarray]:
        """Along y, and then along x. Through the margin they return to the opposite edge's."""
        assert self.slope is not None
        y, x = (
            np.interp(range(size), ends, ends - ends.mean(), period=size)
            for part, size in zip(self.grid.field[-2:], self.grid.shape[-2:], strict=True)
            for ends in [np.array([part.start, part.stop - 1])]
        )
        (yy, yx), (xy, xx) = self.slope
        lean = yx / (1 + xx)
        pairs = (yy - lean * xy, lean), (xy, xx)
        return [np.add.outer(a * y, b * x).astype(np.float32) for a, b in pairs]

    @cached_property
    def _passes(self) -> list[Resampling]:
        power = self.blur.power()
        return [
            Resampling(self.grid, like(offsets, power), axis)
            for axis, offsets in enumerate(self._offsets, -2)
        ]

    @cached_property
    def _stretch(self) -> float:
        """At most so many samples fall into one voxel's area."""
        steps = [np.diff(one, axis=axis).min(initial=0) for axis, one in enumerate(self._offsets)]
        return math.prod(1 / max(1 + float(step), 0.25) for step in steps)

    def _warped(self, spectrum: Array, adjoint: bool) -> None:
        image = inverse(spectrum, self.grid.shape)
        for one in self._passes[:: -1 if adjoint else 1]:
            image = one.adjoint(image) if adjoint else one(image)
        spectrum[...] = forward(image)

    def on_spectrum(self, spectrum: Array, *, adjoint: bool = False) -> Array:
        if not adjoint:
            spectrum = self.blur.on_spectrum(spectrum)
        elif self.slope is not None:
            self._warped(spectrum, True)
        shifted_spectrum(spectrum, self.grid.shape, np.multiply(self.shift, -1 if adjoint else 1))
        if adjoint:
            return self.blur.on_spectrum(spectrum, adjoint=True)
        if self.slope is not None:
            self._warped(spectrum, False)
        return spectrum

    def power(self) -> Array:
        if self.is_circulant:
            return squared_size(self.transfer)
        return self.blur.power() * (1.0 if self.slope is None else self._stretch)

    def within(self, grid: Grid) -> Operator:
        return replace(self, grid=grid, blur=self.blur.within(grid))

    @property
    def linear(self) -> Operator:
        return self if self.blur.linear is self.blur else replace(self, blur=self.blur.linear)

    def on_light(self) -> Operator:
        return replace(self, blur=self.blur.on_light())

    def squared(self) -> Operator:
        return self.blur.squared()
