"""The functions f of a problem's terms f(Kx). Each has a value and a proximal point.

The plain array code states the mathematics. Where a kernel does the same, NumPy arrays take that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import ClassVar

from .arrays import Array, namespace, on_cpu
from .cpu import pointwise
from .regularizers import GROUPS, SQUARED, Regularizer
from .threads import share_flat

DATA, PRIOR, BOUNDS = "data", "prior", "bounds"
# Below this many photons the Poisson term continues as a parabola, which keeps it finite.
_FLOOR_PHOTONS = 1e-3
# Halvings of an interval that take it below what float32 resolves.
_HALVINGS = 26
# Jacobi's sweeps that do likewise for a matrix of each size.
_SWEEPS = {2: 1, 3: 4}


class Function:
    role: ClassVar[str]
    """DATA, PRIOR or BOUNDS, by which ADMM sets the term's penalty."""

    def value(self, z: Array) -> float:
        raise NotImplementedError

    def prox(self, v: Array, step: float) -> Array:
        """The z that minimises `step f(z) + ||z - v||^2 / 2`, as a new array."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Likelihood(Function):
    """Half the squared error, or the Poisson deviance, summed over the observed voxels."""

    y: Array
    """Zero where nothing is observed."""
    observed: Array
    poisson: bool = False
    shift: float = 0.0
    """`y + shift` is proportional to the photon count plus the read noise's variance."""
    photon: float = 1.0
    """The size of one photon."""
    ceiling: float = math.inf
    """A sample at this level or above was clipped, and says only "at least this much"."""
    dark: float = 0.0
    """The value of no light."""
    noise: float = 0.0
    """The standard deviation, averaged over the image."""
    level: float = 0.0
    """The typical value of the structure."""
    role = DATA

    @property
    def term(self) -> pointwise.Term:
        return self.poisson, self.shift, _FLOOR_PHOTONS * self.photon, self.ceiling

    def pulls(self, z: Array) -> Array:
        """Where a sample objects to this prediction. A clipped one only ever pulls it up."""
        return self.observed & ((self.y < self.ceiling) | (z < self.y))

    def _poisson_parts(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """The count, its mean down to the floor, the rest of the mean, and the bend down there."""
        xp, floor = namespace(z), _FLOOR_PHOTONS * self.photon
        count, mean = xp.clip(self.y + self.shift, min=0.0), z + self.shift
        return (
            count,
            xp.clip(mean, min=floor),
            xp.clip(mean - floor, max=0.0),
            (count + floor) / floor**2,
        )

    def value(self, blurred: Array) -> float:
        if on_cpu(blurred):
            parts = namespace(blurred).ascontiguousarray(blurred), self.y, self.observed
            return sum(share_flat(pointwise.data_value, *parts, self.term))
        xp, each = namespace(blurred), (blurred - self.y) ** 2 / 2
        if self.poisson:
            count, mean, below, bend = self._poisson_parts(blurred)
            each = mean - count + count * xp.log(xp.clip(count / mean, min=1e-30))
            each += below * (1 - count / mean) + bend * below**2 / 2
        return float(xp.sum(xp.where(self.pulls(blurred), each, 0.0)))

    def gradient(self, blurred: Array) -> Array:
        xp = namespace(blurred)
        if on_cpu(blurred):
            parts = xp.ascontiguousarray(blurred), self.y, self.observed
            share_flat(pointwise.data_gradient, *parts, self.term, out := xp.empty_like(self.y))
            return out
        slope = blurred - self.y
        if self.poisson:
            _, mean, below, bend = self._poisson_parts(blurred)
            slope = (slope - below) / mean + bend * below
        return xp.where(self.pulls(blurred), slope, 0.0)

    def prox(self, v: Array, step: float) -> Array:
        xp = namespace(v)
        if self.poisson:
            # The positive root of z - v + step (1 - y / z), in whichever form does not cancel.
            half, product = (
                (v + (self.shift - step)) / 2,
                step * xp.clip(self.y + self.shift, min=0.0),
            )
            far = xp.sqrt(half * half + product) + xp.abs(half)
            z = xp.where(half >= 0, far, product / xp.clip(far, min=1e-30)) - self.shift
        else:
            z = (v + step * self.y) / (1 + step)
        return xp.where(self.pulls(v), z, v)

    def clipped(self) -> Array | None:
        """Where the samples are only lower bounds, if any are."""
        return self.observed & (self.y >= self.ceiling) if self.ceiling < math.inf else None

    def completed(self, blurred: Array) -> Array:
        """The samples, with the prediction wherever they are missing or cannot object to it."""
        return namespace(blurred).where(self.pulls(blurred), self.y, blurred)

    @property
    def curvature(self) -> float:
        """The second derivative at a voxel of average brightness, where y is zero."""
        return 1 / max(self.shift, _FLOOR_PHOTONS * self.photon) if self.poisson else 1.0


@dataclass(frozen=True, eq=False)
class Roughness(Function):
    """`tau` times the weighted sum, over the voxels, of a norm of their differences."""

    regularizer: Regularizer
    tau: float
    weights: Array | float = 1.0
    role = PRIOR

    def _groups(self, z: Array) -> list[tuple[Array, Array]]:
        """Each group of components, and its Euclidean length."""
        xp = namespace(z)
        groups = [z[begin:end, ...] for begin, end in pairwise(self.regularizer.norm[1].tolist())]
        return [(group, xp.sqrt(xp.sum(group * group, axis=0))) for group in groups]

    def value(self, z: Array) -> float:
        xp, kind = namespace(z), self.regularizer.kind
        if kind in (GROUPS, SQUARED):
            norms = sum(length**self.regularizer.degree for _, length in self._groups(z))
        else:
            norms = _length(xp.abs(_eigen(z)[0]), self.regularizer.p)[..., 0]
        return self.tau * float(xp.sum(self.weights * norms))

    def prox(self, v: Array, step: float) -> Array:
        """By Moreau's identity, v less its projection onto the dual norm's ball.

        A matrix is projected through its eigenvalues (Lefkimmiatis, Ward and Unser 2013).
        """
        xp, radius = namespace(v), (step * self.tau) * self.weights
        if self.regularizer.kind == SQUARED:
            return v / (1 + 2 * radius)
        if self.regularizer.kind == GROUPS:
            return xp.concat(
                [
                    group * xp.clip(1 - radius / (length + 1e-30), min=0.0)
                    for group, length in self._groups(v)
                ]
            )
        values, vectors = _eigen(v)
        radius = (radius + xp.full_like(values[..., 0], 1e-20))[..., None]
        inside = radius * _on_ball(xp.abs(values) / radius, self.regularizer.p)
        kept, axes = values - xp.sign(values) * inside, range(len(vectors))
        return xp.stack(
            [
                factor * sum(kept[..., k] * vectors[k][i] * vectors[k][j] for k in axes)
                for i, j, factor in _entries(len(axes))
            ]
        )


def _entries(size: int) -> list[tuple[int, int, float]]:
    """Where each component lies in a symmetric matrix, and how many times that entry it is."""
    mixed = [(i, j, math.sqrt(2)) for i, j in combinations(range(size), 2)]
    return [*((i, i, 1.0) for i in range(size)), *mixed]


def _eigen(z: Array) -> tuple[Array, list[list[Array]]]:
    """Each voxel's eigenvalues, along the last axis, and its eigenvectors, by Jacobi's rotations.

    The libraries' own `eigh` is slow on millions of small matrices, and Apple's GPUs have none.
    """
    xp, size = namespace(z), math.isqrt(2 * z.shape[0])
    vectors: list[list[Array]] = [[float(i == j) for j in range(size)] for i in range(size)]
    a = [list(row) for row in vectors]
    for k, (i, j, factor) in enumerate(_entries(size)):
        a[i][j] = a[j][i] = z[k, ...] / factor
    for i, j in list(combinations(range(size), 2)) * _SWEEPS[size]:
        gap = a[i][i] - a[j][j]
        angle = xp.atan2(xp.where(gap < 0, -2 * a[i][j], 2 * a[i][j]), xp.abs(gap)) / 2
        c, s = xp.cos(angle), xp.sin(angle)
        for rows in (vectors, a):
            pairs = list(zip(rows[i], rows[j], strict=True))
            rows[i], rows[j] = [c * p + s * q for p, q in pairs], [c * q - s * p for p, q in pairs]
        for row in a:
            row[i], row[j] = c * row[i] + s * row[j], c * row[j] - s * row[i]
    return xp.stack([a[i][i] for i in range(size)], axis=-1), vectors


def _length(a: Array, order: float) -> Array:
    """The norm of non-negative numbers along the last axis, safe from overflow."""
    xp = namespace(a)
    top = xp.max(a, axis=-1, keepdims=True) + 1e-30
    return top * xp.sum((a / top) ** order, axis=-1, keepdims=True) ** (1 / order)


def _on_ball(a: Array, p: float) -> Array:
    """Non-negative numbers along the last axis, projected onto the unit ball that is dual to lp.

    The projection u solves `u + (mu u)^(q-1) = a`, for the mu that puts it on the ball's surface.
    """
    xp = namespace(a)
    if p == 1:
        return xp.clip(a, max=1.0)
    q = 1.0 if math.isinf(p) else p / (p - 1)

    def root(too_large: Array, low: Array, high: Array) -> Array:
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            above = too_large(middle)
            low, high = xp.where(above, low, middle), xp.where(above, middle, high)
        return high

    def shrunk(cut: Array) -> Array:
        """`cut` is what a coordinate of 1 would lose."""
        if q == 1:
            return xp.clip(a - cut, min=0.0)
        return root(lambda u: u + cut * u ** (q - 1) > a, 0 * a, xp.clip(a, max=2.0))

    most = _length(a, p)
    cut = root(lambda cut: _length(shrunk(cut), q) < 1, 0 * most, most)
    return xp.where(_length(a, q) <= 1, a, shrunk(cut))


@dataclass(frozen=True)
class Interval(Function):
    """Zero within the bounds. Beyond them it is infinite, so a solver's result is clipped."""

    lower: float = -math.inf
    upper: float = math.inf
    role = BOUNDS

    def value(self, z: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: float) -> Array:
        return namespace(v).clip(v, min=self.lower, max=self.upper)
