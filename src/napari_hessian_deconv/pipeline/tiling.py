"""Cutting a frame into overlapping tiles that fit the memory, and fading them into one another."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._solve.objective import memory_needed, solve_shape
from .._solve.psf import AnyPsf, as_split
from .._spec.settings import Settings
from ..optics.psf import reach_holding
from .layout import Frame
from .memory import TooLarge, format_bytes

# A tile's edge disturbs the result over this many voxels even with no blur.
_LEAST_OVERLAP = 8
# Where a haze leaves the image in doubt along z, the smoothing settles it over whole bodies. A cut
# across z is then felt over this many lengths of the PSF's near part.
_HAZY_DEPTH = 1.8
# Bytes per voxel of a tile that lie outside the engine: its pixels, its mask and the weighted copy.
_HANDLING_BYTES = 18
# The allocator leaves gaps between arrays, so tiles fill only this much of the budget if they can.
_FILL = 0.94
_WIDENINGS = (1.5, 1.25, 1)
# How many times the voxels of the undivided frame the tiles may hold for the sake of wide overlaps.
_MOST_WORK = 2.2


@dataclass(frozen=True)
class Tile:
    """A part of a frame. `region` is on the image's grid, the other two on the result's."""

    number: int
    region: tuple[slice, ...]
    """What is solved."""
    kept: tuple[slice, ...]
    """What it adds to, counted from the corner of all that is tiled."""
    trim: tuple[slice, ...]
    """The same, counted from the tile's corner."""


@dataclass(frozen=True)
class Piece:
    """Names a job's unit of work: one tile of one frame."""

    frame: Frame
    tile: Tile


@dataclass(frozen=True)
class Tiling:
    """A regular grid of tiles. The inner half of each overlap is faded, the outer half dropped."""

    shape: tuple[int, ...]
    counts: tuple[int, ...]
    overlaps: tuple[int, ...]
    """How far a tile reaches into its neighbour."""
    zoom: int = 1
    blur_bytes: int = 0
    """What a whole PSF adds to the memory of each voxel."""
    corner: tuple[int, ...] = ()
    """Where the tiled box begins in the frame, if it is not all of that."""

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def tile_shape(self) -> tuple[int, ...]:
        """The shape of the largest tile; the others are at most one voxel smaller."""
        return tuple(
            math.ceil((size + 2 * (count - 1) * overlap) / count)
            for size, count, overlap in zip(self.shape, self.counts, self.overlaps, strict=True)
        )

    def memory(self, psf_shape: tuple[int, ...] | None, settings: Settings) -> int:
        """The bytes that solving one tile takes."""
        shape = self.tile_shape
        solving = memory_needed(shape, psf_shape, settings, self.blur_bytes)
        return solving + _HANDLING_BYTES * math.prod(shape)

    def work(self, psf_shape: tuple[int, ...] | None, settings: Settings) -> float:
        """The voxels that the tiles solve, as a multiple of those of the undivided frame."""
        tile, whole = (
            solve_shape(one, psf_shape, settings) for one in (self.tile_shape, self.shape)
        )
        return self.count * math.prod(tile) / math.prod(whole)

    def tiles(self) -> Iterator[Tile]:
        spans = [self._spans(axis) for axis in range(len(self.shape))]
        for number, parts in enumerate(itertools.product(*spans)):
            yield Tile(number, *zip(*parts, strict=True))

    def weighted(self, tile: Tile, solved: np.ndarray) -> np.ndarray:
        """The share of a solved tile in the result: the shares of all tiles add up to it."""
        if self.count == 1:
            return solved
        share = solved[tile.trim].copy()
        for axis, kept in enumerate(tile.kept):
            width = 2 * (self.overlaps[axis] // 2) * self.zoom
            ramp = ((np.arange(width) + 0.5) / width).astype(share.dtype)
            along = np.moveaxis(share, axis, -1)
            if kept.start > 0:
                along[..., :width] *= ramp
            if kept.stop < self.shape[axis] * self.zoom:
                along[..., along.shape[-1] - width :] *= ramp[::-1]
        return share

    def _spans(self, axis: int) -> list[tuple[slice, slice, slice]]:
        size, count, overlap = self.shape[axis], self.counts[axis], self.overlaps[axis]
        # The outer tiles have one neighbour only, so they keep more of what they solve.
        inner = [overlap + (size - 2 * overlap) * step // count for step in range(1, count)]
        edges = [0, *inner, size]
        offset, spans = self.corner[axis] if self.corner else 0, []
        for begin, end in itertools.pairwise(edges):
            region = slice(max(begin - overlap, 0), min(end + overlap, size))
            first = max(begin - overlap // 2, 0) * self.zoom
            last = min(end + overlap // 2, size) * self.zoom
            corner = region.start * self.zoom
            region = slice(offset + region.start, offset + region.stop)
            spans.append((region, slice(first, last), slice(first - corner, last - corner)))
        return spans


def plan_tiles(shape: tuple[int, ...], psf: AnyPsf, settings: Settings, budget: float) -> Tiling:
    """Tiles that fit `budget` bytes, or `TooLarge` with the memory that is needed."""
    ndim = len(shape)
    psf_shape = None if psf is None else psf.shape
    whole = Tiling(shape, (1,) * ndim, (0,) * ndim, settings.zoom, as_split(psf).voxel_bytes)
    if whole.memory(psf_shape, settings) <= budget:
        return whole
    if settings.boundary == "periodic":
        raise TooLarge(
            f"This job needs {format_bytes(whole.memory(psf_shape, settings))} of memory but may "
            f"use {format_bytes(budget)}, and a periodic boundary cannot be tiled. "
            'Allow more memory, or use boundary="free".'
        )
    least, roomy = overlaps(psf, ndim, settings.zoom), int(_FILL * budget)
    # Out-of-focus light carries a tile's edge far inwards, so overlaps are as wide as time allows.
    for widening in _WIDENINGS:
        wide = replace(whole, overlaps=tuple(round(widening * n) for n in least))
        tiling = _divided(wide, psf_shape, settings, roomy)
        need = tiling.memory(psf_shape, settings)
        if need <= budget and (widening == 1 or tiling.work(psf_shape, settings) <= _MOST_WORK):
            widest = [round(_WIDENINGS[0] * overlap) for overlap in least]
            return _filled(tiling, widest, psf_shape, settings, budget)
    raise TooLarge(
        f"This job needs {format_bytes(need * 1.01)} of memory even in the smallest tiles, "
        f"but may use {format_bytes(budget)}. Allow more memory, or use a smaller PSF."
    )


def _divided(
    tiling: Tiling, psf_shape: tuple[int, ...] | None, settings: Settings, budget: int
) -> Tiling:
    """Cut where that wastes the least, until the tiles fit or can be no smaller."""
    shape, axes = tiling.shape, range(len(tiling.shape))
    # With a core narrower than its two overlaps, a tile would do little but repeat others.
    most = [
        max(size // (2 * overlap) - 1, 2) if size >= 4 * overlap else 1
        for size, overlap in zip(shape, tiling.overlaps, strict=True)
    ]
    finest = replace(tiling, counts=tuple(most))
    if finest.memory(psf_shape, settings) > budget:
        return finest
    # What each cut adds to the solve grid: two overlaps and the margin that light comes from.
    waste = [
        2 * tiling.overlaps[axis] + (psf_shape[axis] if psf_shape else 1) / settings.zoom
        for axis in axes
    ]
    counts = list(tiling.counts)
    while tiling.memory(psf_shape, settings) > budget:
        cuttable = [axis for axis in axes if counts[axis] < most[axis]]
        axis = max(cuttable, key=lambda axis: shape[axis] / counts[axis] / waste[axis])
        counts[axis] = min(most[axis], counts[axis] + 1 + counts[axis] // 50)
        tiling = replace(tiling, counts=tuple(counts))
    return tiling


def _filled(
    tiling: Tiling,
    widest: Sequence[int],
    psf_shape: tuple[int, ...] | None,
    settings: Settings,
    budget: float,
) -> Tiling:
    """Give the overlaps the room that rounding up to a fast FFT size leaves anyway."""
    grid = solve_shape(tiling.tile_shape, psf_shape, settings)
    for axis, (size, count) in enumerate(zip(tiling.shape, tiling.counts, strict=True)):
        # The two fades of a tile must not meet.
        for width in range(tiling.overlaps[axis] + 1, min(widest[axis], size // (count + 2)) + 1):
            wider = replace(
                tiling, overlaps=(*tiling.overlaps[:axis], width, *tiling.overlaps[axis + 1 :])
            )
            same_grid = solve_shape(wider.tile_shape, psf_shape, settings) == grid
            if same_grid and wider.memory(psf_shape, settings) <= budget:
                tiling = wider
    return tiling


def margins_around(psf: AnyPsf, ndim: int, zoom: int) -> tuple[int, ...]:
    """What is solved around a region and then dropped: as much as the widest overlap."""
    return tuple(round(_WIDENINGS[0] * overlap) for overlap in overlaps(psf, ndim, zoom))


def overlaps(psf: AnyPsf, ndim: int, zoom: int) -> tuple[int, ...]:
    """Along each axis, how far an edge is felt: twice the distance that holds most of the light."""
    if psf is None:
        return (_LEAST_OVERLAP,) * ndim
    reaches = [
        math.ceil(reach_holding(np.asarray(psf), axis, 0.9) / zoom) for axis in range(psf.ndim)
    ]
    widths = [reach + max(reach, _LEAST_OVERLAP) for reach in reaches]
    if as_split(psf).haze is not None:
        widths[0] = math.ceil(_HAZY_DEPTH * psf.shape[0] / zoom)
    return tuple(widths)
