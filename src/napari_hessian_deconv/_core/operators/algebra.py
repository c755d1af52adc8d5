"""What every operator offers, and how operators add and compose."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, forward, inverse, like, namespace, zeros


@dataclass(frozen=True)
class Grid:
    """The periodic array that an unknown lies on: a box of a frame, with a margin round it."""

    shape: tuple[int, ...]
    field: tuple[slice, ...]
    """Where the box lies."""
    samples: tuple[slice, ...]
    """Where the image's samples lie: every `zoom`-th voxel of the field."""
    axes: str = ""
    """A letter for each axis; by default the last of TZYX."""
    corner: tuple[int, ...] = ()
    """Where the field begins in its frame."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", self.axes or "TZYX"[-len(self.shape) :])
        object.__setattr__(self, "corner", self.corner or (0,) * len(self.shape))

    @classmethod
    def periodic(cls, shape: tuple[int, ...], axes: str = "") -> Grid:
        """One with no margin."""
        whole = tuple(slice(0, size) for size in shape)
        return cls(tuple(shape), whole, whole, axes)

    @property
    def is_stack(self) -> bool:
        return "Z" in self.axes


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear map K from an unknown on `grid`, to which known light may be added.

    It takes arrays of the library that its own arrays are in (see `arrays.moved`). Making one is
    free: spectra are computed when they are first needed.
    """

    grid: Grid

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def power(self) -> Array:
        """The spectrum of a convolution that is at least K'K, which ADMM's x-step divides by."""
        raise NotImplementedError

    @property
    def is_circulant(self) -> bool:
        """Whether K'K is that very convolution."""
        return False

    @property
    def is_identity(self) -> bool:
        return False

    @property
    def is_spectral(self) -> bool:
        """Whether it has `on_spectrum`, which lets its caller save transforms."""
        return False

    @cached_property
    def squared_norm(self) -> float:
        power = self.power()
        return float(namespace(power).max(power))

    def within(self, grid: Grid) -> Operator:
        """The same physics for another box of the frame, such as a tile."""
        return replace(self, grid=grid)

    @property
    def linear(self) -> Operator:
        """Without the known light."""
        return self

    def on_light(self) -> Operator:
        """For steps that multiply: it counts light from zero, and predicts none below that."""
        return self

    def squared(self) -> Operator:
        """With about the squares of its entries, whose adjoint gives the diagonal of K'WK."""
        return self

    def __add__(self, other: Operator) -> Operator:
        return Sum(self.grid, self, other)

    def __matmul__(self, inner: Operator) -> Operator:
        return Composition(inner.grid, self, inner)


class Identity(Operator):
    is_circulant = is_identity = True

    def __call__(self, x: Array) -> Array:
        return namespace(x).asarray(x, copy=True)

    def adjoint(self, y: Array) -> Array:
        return self(y)

    def power(self) -> Array:
        return np.ones((), np.float32)


class Sample(Operator):
    """S, which keeps the grid's samples. Its output has the shape of the recorded image."""

    def __call__(self, x: Array) -> Array:
        return x[self.grid.samples]

    def adjoint(self, y: Array) -> Array:
        x = zeros(self.grid.shape, y)
        x[self.grid.samples] = y
        return x

    def power(self) -> Array:
        return np.ones((), np.float32)


class Embed(Sample):
    """S', for an unknown that is zero beyond the grid's samples."""

    def __call__(self, x: Array) -> Array:
        return super().adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return super().__call__(y)


@dataclass(frozen=True)
class Band:
    """The lateral frequencies of a spectrum up to these indices."""

    rows: int
    columns: int

    def _halves(self, spectrum: Array) -> tuple[Any, Any]:
        size, columns = spectrum.shape[-2], slice(self.columns + 1)
        return (..., slice(size - self.rows, size), columns), (..., slice(self.rows + 1), columns)

    def of(self, spectrum: Array) -> Array:
        """A copy, from the lowest frequency of the rows to the highest."""
        parts = [spectrum[half] for half in self._halves(spectrum)]
        return namespace(spectrum).concat(parts, axis=-2)

    def add(self, spectrum: Array, values: Array) -> Array:
        below, above = self._halves(spectrum)
        spectrum[below] += values[..., : self.rows, :]
        spectrum[above] += values[..., self.rows :, :]
        return spectrum


class Filter(Operator):
    """An operator from the grid to itself that works on spectra, so that a sum shares its FFTs."""

    @property
    def is_spectral(self) -> bool:
        return True

    def on_spectrum(self, spectrum: Array, *, adjoint: bool = False) -> Array:
        """Apply K or K' to a spectrum, in place."""
        raise NotImplementedError

    def later(self, spectrum: Array, *, adjoint: bool) -> Any:
        """Leaves the spectrum as it is, and gives a function that adds the result to another."""
        own = self.on_spectrum(namespace(spectrum).asarray(spectrum, copy=True), adjoint=adjoint)
        return lambda total: total.__iadd__(own)

    def __call__(self, x: Array) -> Array:
        return inverse(self.on_spectrum(forward(x)), x.shape)

    def adjoint(self, y: Array) -> Array:
        return inverse(self.on_spectrum(forward(y), adjoint=True), y.shape)

    @cached_property
    def squared_norm(self) -> float:
        """Unless it is a convolution, Schur's bound, which holds because light is not negative."""
        power = self.power()
        if self.is_circulant:
            return float(namespace(power).max(power))
        xp, ones = namespace(power), zeros(self.grid.shape, power) + 1
        return float(xp.max(self.linear(ones)) * xp.max(self.adjoint(ones)))

    def __add__(self, other: Operator) -> Operator:
        return (FilterSum if other.is_spectral else Sum)(self.grid, self, other)


@dataclass(frozen=True, eq=False)
class _Pair(Operator):
    first: Any
    second: Any

    def _each(self, change: Any) -> Operator:
        return replace(self, first=change(self.first), second=change(self.second))

    def within(self, grid: Grid) -> Operator:
        return replace(self._each(lambda part: part.within(grid)), grid=grid)

    @property
    def linear(self) -> Operator:
        return self._each(lambda part: part.linear)

    def on_light(self) -> Operator:
        return self._each(lambda part: part.on_light())

    def squared(self) -> Operator:
        return self._each(lambda part: part.squared())


class Sum(_Pair):
    def __call__(self, x: Array) -> Array:
        return self.first(x) + self.second(x)

    def adjoint(self, y: Array) -> Array:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def power(self) -> Array:
        first = self.first.power()
        return (first**0.5 + like(self.second.power(), first) ** 0.5) ** 2


class FilterSum(Filter, Sum):
    def on_spectrum(self, spectrum: Array, *, adjoint: bool = False) -> Array:
        add_second = self.second.later(spectrum, adjoint=adjoint)
        return add_second(self.first.on_spectrum(spectrum, adjoint=adjoint))


class Composition(_Pair):
    """`first` of `second`."""

    def __call__(self, x: Array) -> Array:
        return self.first(self.second(x))

    def adjoint(self, y: Array) -> Array:
        return self.second.adjoint(self.first.adjoint(y))

    def power(self) -> Array:
        return self.first.squared_norm * self.second.power()

    @cached_property
    def squared_norm(self) -> float:
        return self.first.squared_norm * self.second.squared_norm


@dataclass(frozen=True, eq=False)
class Interpolation(Operator):
    """From values at a few nodes, which make its grid, to a box: a smooth background."""

    shares: tuple[Array, ...]
    """For each axis, the share of each node (columns) in each voxel (rows)."""

    @classmethod
    def between(cls, nodes: tuple[int, ...], shape: tuple[int, ...]) -> Interpolation:
        """Linear, between nodes that are evenly spread from end to end."""
        shares = [
            [np.interp(range(size), np.linspace(0, size - 1, count), one) for one in np.eye(count)]
            for count, size in zip(nodes, shape, strict=True)
        ]
        return cls(Grid.periodic(nodes), tuple(np.array(one, np.float32).T for one in shares))

    def _along_each(self, values: Array, axis: int) -> Array:
        for shares in self.shares:
            values = namespace(values).tensordot(values, shares, axes=((0,), (axis,)))
        return values

    def __call__(self, x: Array) -> Array:
        return self._along_each(x, 1)

    def adjoint(self, y: Array) -> Array:
        return self._along_each(y, 0)

    def power(self) -> Array:
        """Schur's bound: each voxel's shares add up to 1."""
        sums = (float(namespace(one).max(namespace(one).sum(one, axis=0))) for one in self.shares)
        return np.array(math.prod(sums), np.float32)
