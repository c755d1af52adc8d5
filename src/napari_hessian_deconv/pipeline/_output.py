"""A job whose result is what the user asked for: a region of the frames, or the stack upright."""

from __future__ import annotations

import math
import tempfile
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._spec.result import Notice, Result, done
from ..io.blocks import regions
from ..io.image import Metadata
from ..optics.psf import by_axis
from ._deskew import Deskewed, UprightGrid
from ._job import Job, check_disk
from ._recording import sliceable
from .tiling import margins_around


class OutputJob(Job):
    """It solves the `region` with a margin, and is calibrated on whole frames all the same.

    So a region looks as it does in the result of the whole image. `image` and `result` give what
    was solved, of which `array` and `lazy` make the output.
    """

    @cached_property
    def _box(self) -> tuple[slice, ...]:
        """What is solved of each frame. It goes by the PSF as given, so that no fit changes it."""
        recording = self.recording
        shape, psf = recording.layout.frame_shape, self._largest_psf()
        margins = margins_around(psf, len(shape), recording.settings.zoom)
        return tuple(
            slice(max(span.start - margin, 0), min(span.stop + margin, size))
            for span, margin, size in zip(recording.region, margins, shape, strict=True)
        )

    def _plan_tiles(self) -> None:
        if self.recording.is_whole:
            return super()._plan_tiles()
        shape = np.array(self.layout.shape)
        shape[list(self.layout.spatial)] = [span.stop - span.start for span in self._box]
        self.layout = replace(self.layout, shape=tuple(shape.tolist()))
        self.shape = self.layout.zoomed(self.recording.settings.zoom)
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize
        super()._plan_tiles()
        corner = tuple(span.start for span in self._box)
        self.tiling = self._planned = replace(self.tiling, corner=corner)

    def sketch(self) -> np.ndarray | None:
        return super().sketch() if self.recording.is_whole and self.grid is None else None

    @cached_property
    def _kept(self) -> tuple[slice, ...]:
        """The region within what is solved, on the result's grid."""
        zoom = self.recording.settings.zoom
        return tuple(
            slice((span.start - box.start) * zoom, (span.stop - box.start) * zoom)
            for span, box in zip(self.recording.region, self._box, strict=True)
        )

    @cached_property
    def grid(self) -> UprightGrid | None:
        """That of the output, if it is deskewed."""
        frame, stage = self.recording.settings.deskew, self.recording.stage
        if not frame or stage is None:
            return None
        return UprightGrid(stage, str(frame), tuple(span.stop - span.start for span in self._kept))

    @property
    def output_voxels(self) -> int:
        frame = self.grid.shape if self.grid else [span.stop - span.start for span in self._kept]
        return self.layout.frame_count * math.prod(frame)

    @property
    def notices(self) -> tuple[Notice, ...]:
        recording, said = self.recording, []
        if not recording.is_whole:
            letters = "zyx"[-len(recording.region) :]
            spans = (
                f"{a} {s.start}:{s.stop}" for a, s in zip(letters, recording.region, strict=True)
            )
            text = f"The result is the region {', '.join(spans)}. The light around it was used."
            said.append(done("region", text))
        if self.grid:
            text = (
                f"The result is resampled upright in the {self.grid.frame}'s frame, on voxels of "
                f"{by_axis(self.grid.voxel_size_um, 'µm')}. Where nothing was recorded it is 0."
            )
            said.append(done("deskewed", text))
        return (*super().notices, *said)

    def cropped(self, solved: Any) -> Any:
        """The region of what `image` or `result` gave, on the grid that it was recorded on."""
        if self.recording.is_whole:
            return solved
        spans = dict(zip(self.recording.spatial_axes, self._kept, strict=True))
        return sliceable(solved)[tuple(spans.get(axis, slice(None)) for axis in range(solved.ndim))]

    def lazy(self, solved: Any) -> Any:
        """The output as an array that a writer reads block by block."""
        if self.grid is None:
            return self.cropped(solved)
        corner = [span.start for span in self._kept]
        return Deskewed(solved, self.recording.spatial_axes, self.grid, corner)

    def array(self, solved: Any) -> np.ndarray:
        """The output in memory or, if the budget has no room for it, in a temporary file."""
        lazy = self.lazy(solved)
        if self.grid is None:
            return lazy
        if (nbytes := self.output_voxels * self.dtype.itemsize) + self.nbytes <= self._on_host:
            array = np.empty(lazy.shape, lazy.dtype)
        else:
            check_disk(tempfile.gettempdir(), nbytes)
            with tempfile.TemporaryFile() as file:
                array = np.asarray(np.memmap(file, lazy.dtype, "w+", shape=lazy.shape))
        for block in regions(lazy.shape, lazy.chunks):
            array[block] = lazy[block]
        return array

    def output(self) -> Result:
        """`result`, with the output for its image."""
        result = self.result()
        return replace(
            result,
            image=self.array(result.image),
            voxel_size_um=self.grid.voxel_size_um if self.grid else None,
        )

    def described(self, whole: Metadata) -> Metadata:
        """The output's voxel size and origin, from those of a result of the whole frames."""
        recording, sizes, origin = self.recording, whole.voxel_size_um, whole.origin_um
        corner = [span.start * recording.settings.zoom for span in recording.region]
        if self.grid:
            sizes = dict(zip("ZYX", self.grid.voxel_size_um, strict=True))
            offsets = dict(zip("ZYX", self.grid.origin_um(corner), strict=True))
            whole = replace(whole, voxel_size_um=sizes, sheet_angle_deg=None, scan=None)
        elif recording.is_whole:
            return whole
        else:
            first = dict(zip("ZYX"[-len(corner) :], corner, strict=True))
            offsets = {axis: first.get(axis, 0) * size for axis, size in sizes.items()}
        moved = {axis: origin.get(axis, 0) + offset for axis, offset in offsets.items()}
        return replace(whole, origin_um=origin | moved)
