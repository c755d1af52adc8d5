"""The grid that a problem is solved on: the field of view, and a margin that light comes from."""

from __future__ import annotations

import math

from scipy.fft import next_fast_len

from .._core import devices
from .._core.operators.algebra import Grid
from .._core.regularizers import component_count
from .._spec.methods import SOLVERS, chosen_solver
from .._spec.settings import Settings

# Wrapped differences join opposite edges. A margin this wide keeps them from pulling on each other.
_LEAST_MARGIN = 8
# Opposite sides of a plane share one margin of this part of the PSF's extent. No light of the field
# can come round through it, and what lies next to one side is too faint to matter to the other.
# That does not hold along z, where a widefield PSF is as strong at its ends as in its middle.
_LATERAL_SHARE = 0.7
# Nor does it hold for a compact PSF, so a margin of up to this many voxels is never shared. A plane
# can afford more than a stack, which suits kernels of motion and defocus that have no faint rim.
_UNSHARED_MARGIN = {2: 48, 3: 10}
# On a grid of up to this many voxels, memory is not worth any rounding.
_FULL_PRECISION_VOXELS = 1_000_000
# As a solver's `voxel_bytes`, for the plain array code, which holds each step's result in full.
_PLAIN_BYTES = 90, 28


def device_of(settings: Settings) -> str:
    """Where a run with these settings is solved in this process."""
    portable = SOLVERS[chosen_solver(settings)].portable
    return devices.resolved(settings.device) if portable else devices.CPU


def make_grid(
    shape: tuple[int, ...], psf_shape: tuple[int, ...] | None, settings: Settings
) -> Grid:
    sizes, field = [], []
    for axis, (count, extent) in enumerate(zip(shape, psf_shape or (1,) * len(shape), strict=True)):
        inner = size = count * settings.zoom
        before = 0
        if settings.boundary == "free":
            margin = extent - 1
            if axis >= len(shape) - 2:
                margin = max(
                    int(margin * _LATERAL_SHARE), min(margin, _UNSHARED_MARGIN[len(shape)])
                )
            if settings.differences == "wrap" and inner > 1:
                margin = max(margin, _LEAST_MARGIN)
            size = next_fast_len(inner + margin, real=True) if margin else inner
            before = (size - inner) // 2
        sizes.append(size)
        field.append(slice(before, before + inner))
    samples = tuple(slice(part.start, part.stop, settings.zoom) for part in field)
    return Grid(tuple(sizes), tuple(field), samples)


def solve_shape(
    shape: tuple[int, ...], psf_shape: tuple[int, ...] | None, settings: Settings
) -> tuple[int, ...]:
    return make_grid(shape, psf_shape, settings).shape


def memory_needed(
    shape: tuple[int, ...],
    psf_shape: tuple[int, ...] | None,
    settings: Settings,
    blur_bytes: int = 0,
) -> int:
    """An upper estimate of a run's peak memory in bytes, its result included.

    `blur_bytes` is a whole PSF's `voxel_bytes`.
    """
    components = component_count(settings.regularizer, len(shape))
    fixed, each = SOLVERS[chosen_solver(settings)].voxel_bytes
    grid = solve_shape(shape, psf_shape, settings)
    voxels = math.prod(size + 2 for size in grid)
    need = voxels * (fixed + blur_bytes + each * components)
    if device_of(settings) != devices.CPU:
        return voxels * (_PLAIN_BYTES[0] + blur_bytes + _PLAIN_BYTES[1] * components)
    if stores_halves(math.prod(grid), settings):
        # The first voxels count in full, so that a larger image never seems to need less.
        need -= 2 * (components + 2) * (math.prod(grid) - _FULL_PRECISION_VOXELS)
    return need


def stores_halves(voxels: int, settings: Settings) -> bool:
    """Whether ADMM keeps its splits in 16 bits on such a grid.

    That rounding is far below the default tolerance, but not below every one that can be given.
    """
    large = voxels > _FULL_PRECISION_VOXELS
    return large and settings.tol is None and chosen_solver(settings) == "admm"
