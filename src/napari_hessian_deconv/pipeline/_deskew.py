"""A stage-scanned stack, resampled upright in the frame of the objective or of the coverslip."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..optics._stage import StageScan

# A block of the result holds about so many voxels.
_BLOCK_VOXELS = 2**23
_ROUNDING = 1e-6


def frame_matrix(stage: StageScan, frame: str) -> np.ndarray:
    """From a plane's number and a pixel along the scan, to (z, that axis) in µm.

    The coverslip's frame is the objective's, turned by the sheet's angle and never mirrored.
    """
    pixel = stage.voxel_size_um[stage.axis]
    matrix = np.array([[stage.upright_voxel_um[0], 0], [-stage.shear * pixel, pixel]])
    if frame == "objective":
        return matrix
    turn = stage.sign * math.radians(stage.angle_deg)
    return np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]]) @ matrix


@dataclass(frozen=True)
class UprightGrid:
    """The smallest one that holds a box of a stack. The box's first voxel is at 0 µm."""

    stage: StageScan
    frame: str
    recorded: tuple[int, ...]
    """The box's shape, as (z, y, x)."""

    @property
    def voxel_size_um(self) -> tuple[float, ...]:
        """The objective's frame keeps the planes. The coverslip's cuts across them."""
        stage = self.stage
        if self.frame == "objective":
            return stage.upright_voxel_um
        return stage.voxel_size_um[stage.axis], *stage.voxel_size_um[1:]

    @cached_property
    def _steps(self) -> np.ndarray:
        return np.take(self.voxel_size_um, (0, self.stage.axis))

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last sample along z and along the scan, counted from 0 µm."""
        planes, pixels = self.recorded[0] - 1, self.recorded[self.stage.axis] - 1
        corners = [[0, 0, planes, planes], [0, pixels, 0, pixels]]
        places = frame_matrix(self.stage, self.frame) @ corners / self._steps[:, None]
        first, last = places.min(axis=1) + _ROUNDING, places.max(axis=1) - _ROUNDING
        return np.floor(first).astype(int), np.ceil(last).astype(int)

    @property
    def shape(self) -> tuple[int, ...]:
        shape, (first, last) = np.array(self.recorded), self._ends
        shape[[0, self.stage.axis]] = last - first + 1
        return tuple(shape.tolist())

    def origin_um(self, corner: Sequence[int] = (0, 0, 0)) -> tuple[float, ...]:
        """Of its first voxel, if the box begins at this voxel of the stack."""
        origin, moved = np.multiply(corner, self.stage.voxel_size_um), [0, self.stage.axis]
        within = frame_matrix(self.stage, self.frame) @ np.take(corner, moved)
        origin[moved] = within + self._ends[0] * self._steps
        return tuple(origin.tolist())

    def resample(self, read: Any, box: Sequence[slice], dtype: Any) -> np.ndarray:
        """A box of it. `read` gives the recorded voxels for a slice along each of (z, y, x).

        Neighbouring planes are alike along the optical axis, and not along the stack's. So each is
        first interpolated where that axis meets it, and then they are blended. Both steps are
        cubic, but give nothing darker than the four nearest voxels. Outside the stack it is 0.
        """
        axis, across = self.stage.axis, 3 - self.stage.axis
        result = np.zeros([box[n].stop - box[n].start for n in (0, axis, across)], dtype)
        inside, planes, pixels, weights, nearest = self._taps(box[0], box[axis])
        if inside.size:
            source = list(box)
            source[0], source[axis] = (
                slice(int(one.min()), int(one.max()) + 1) for one in (planes, pixels)
            )
            voxels = np.asarray(read(source), dtype).transpose(0, axis, across)
            columns = (planes - source[0].start) * voxels.shape[1] + pixels - source[axis].start
            columns, voxels = columns.reshape(len(inside), -1), voxels.reshape(-1, result.shape[2])
            starts = np.arange(len(inside) + 1) * columns.shape[1]
            matrix = sparse.csr_array(
                (weights.astype(dtype).ravel(), columns.ravel(), starts), (len(inside), len(voxels))
            )
            darkest = voxels[columns[:, nearest[0]]]
            for tap in nearest[1:]:
                np.minimum(darkest, voxels[columns[:, tap]], out=darkest)
            result.reshape(-1, result.shape[2])[inside] = np.maximum(matrix @ voxels, darkest)
        return result.transpose(0, axis, across)

    def _taps(self, rows: slice, columns: slice) -> tuple[Any, ...]:
        """The samples that lie in the stack, their taps' planes, pixels and weights, and the
        numbers of the nearest taps.
        """
        stage, samples = self.stage, np.mgrid[rows, columns].reshape(2, -1)
        places = (samples + self._ends[0][:, None]) * self._steps[:, None]
        plane, pixel = np.linalg.solve(frame_matrix(stage, self.frame), places)
        depth, width = self.recorded[0], self.recorded[stage.axis]
        inside = np.flatnonzero(
            (np.abs(plane - (depth - 1) / 2) <= depth / 2)
            & (np.abs(pixel - (width - 1) / 2) <= width / 2)
        )
        plane, pixel = plane[inside], pixel[inside]
        if self.frame == "objective":
            planes, shares = np.rint(plane).astype(int)[:, None], np.ones((len(plane), 1))
            nearest = [1, 2]
        else:
            (planes, shares), nearest = _cubic(plane, depth), [5, 6, 9, 10]
        pixels, weights = _cubic(pixel[:, None] + stage.shear * (planes - plane[:, None]), width)
        return inside, planes[..., None], pixels, weights * shares[..., None], nearest


def _cubic(places: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The four samples round each place, and their weights in Catmull and Rom's spline."""
    taps = np.floor(places + _ROUNDING).astype(int)[..., None] + np.arange(-1, 3)
    far = np.abs(taps - places[..., None])
    inner, outer = (1.5 * far - 2.5) * far**2 + 1, ((2.5 - 0.5 * far) * far - 4) * far + 2
    return np.clip(taps, 0, size - 1), np.where(far < 1, inner, outer)


class Deskewed:
    """Every frame of an array on an `UprightGrid`. A slice reads only the voxels that it needs."""

    def __init__(
        self, data: Any, spatial: Sequence[int], grid: UprightGrid, corner: Sequence[int]
    ) -> None:
        """`spatial` are the axes Z, Y and X, along which the grid's box begins at `corner`."""
        self._data, self._spatial, self._grid, self._corner = data, list(spatial), grid, corner
        shape, chunks = np.array(data.shape), np.ones(len(data.shape), int)
        shape[self._spatial] = chunks[self._spatial] = grid.shape
        chunks[spatial[0]] = np.clip(_BLOCK_VOXELS // math.prod(grid.shape[1:]), 1, grid.shape[0])
        self.shape, self.chunks = tuple(shape.tolist()), tuple(chunks.tolist())
        self.ndim, self.dtype = len(self.shape), np.dtype(data.dtype)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        """Takes a slice with no step for each axis."""
        spans = [range(size)[span] for size, span in zip(self.shape, index, strict=True)]
        block = np.zeros([len(span) for span in spans], self.dtype)
        others = [axis for axis in range(self.ndim) if axis not in self._spatial]
        box = [slice(spans[axis].start, spans[axis].stop) for axis in self._spatial]
        frames = block.transpose(*others, *self._spatial)
        for place in np.ndindex(frames.shape[: len(others)]):
            at = {axis: spans[axis][n] for axis, n in zip(others, place, strict=True)}
            frames[place] = self._grid.resample(partial(self._read, at), box, self.dtype)
        return block

    def _read(self, frame: dict[int, int], box: Sequence[slice]) -> np.ndarray:
        index: dict[int, Any] = dict(frame)
        for axis, span, first in zip(self._spatial, box, self._corner, strict=True):
            index[axis] = slice(first + span.start, first + span.stop)
        voxels = np.asarray(self._data[tuple(index[axis] for axis in range(self.ndim))])
        return voxels.transpose(np.argsort(np.argsort(self._spatial)))
