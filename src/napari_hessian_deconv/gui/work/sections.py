"""The task behind the side views: sections and maximum projections of layers, as they look."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .regions import Box, overlap, volume
from .workers import CancelToken, Messages

PLANES = {"xz": ("Z", "X"), "yz": ("Z", "Y"), "xy": ("Y", "X")}
"""The axes of each view, down and across."""
_VOXELS_AT_ONCE = 2**24
MOST_PROJECTED = 2**29


@dataclass(frozen=True, eq=False)
class Volume:
    """One layer's stack at the time point on show, and how napari colours it."""

    data: Any
    axes: str
    place: Mapping[str, int]
    """Its own index along each axis that is neither space nor colour."""
    box: Box
    """What it covers, in the voxels of the input."""
    zoom: Mapping[str, int]
    limits: tuple[float, float]
    gamma: float
    colours: np.ndarray
    """The RGB of each of 256 levels."""
    shear: Shear | None = None


@dataclass(frozen=True)
class Shear:
    """Of a stage scan. Its views are upright: a place along `axis` is that in the first plane."""

    axis: str
    pixels: float
    """For each plane."""

    def upright(self, box: Box) -> Box:
        """The smallest upright box that holds a recorded one."""
        (start, stop), moved = box[self.axis], self._moved(box)
        return {**box, self.axis: (math.floor(start - max(moved)), math.ceil(stop - min(moved)))}

    def recorded(self, box: Box) -> Box:
        """The other way round."""
        return Shear(self.axis, -self.pixels).upright(box)

    def _moved(self, box: Box) -> list[float]:
        return [self.pixels * plane for plane in (box["Z"][0], box["Z"][1] - 1)]


@dataclass(frozen=True, eq=False)
class Tile:
    """Pixels to add to a view."""

    rgb: np.ndarray
    box: Box


@dataclass(frozen=True, eq=False)
class Sections:
    """For the input and each result, each view's tiles."""

    rows: dict[str, dict[str, list[Tile]]]
    box: Box
    point: Mapping[str, int]
    steps: Mapping[str, float]
    projected: bool
    views: tuple[str, ...] = tuple(PLANES)
    """Those that are shown."""


class Sectioner:
    """Keeps the last projections, so that moving through the stack reads only sections."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Any, dict[str, np.ndarray]]] = {}

    def sections(
        self, rows: Mapping[str, Sequence[Volume]], wanted: Sections, token: CancelToken
    ) -> Messages:
        kept, self._kept = self._kept, {}
        for row, volumes in rows.items():
            views = wanted.rows[row] = {name: [] for name in PLANES}
            for one in volumes:
                box = overlap(one.shear.upright(one.box) if one.shear else one.box, wanted.box)
                if not volume(box):
                    continue
                planes = {}
                if volume(box) <= MOST_PROJECTED:
                    key = id(one.data), repr((one.place, box, one.shear))
                    self._kept[key] = kept.get(key) or (one.data, _projections(one, box, token))
                    planes = dict(self._kept[key][1])
                if not wanted.projected:
                    planes.update(
                        xz=_section(one, box, "Y", wanted), yz=_section(one, box, "X", wanted)
                    )
                for name, plane in planes.items():
                    if plane.size:
                        views[name].append(Tile(_coloured(plane, one), box))
        yield wanted


def _read(one: Volume, box: Box) -> np.ndarray:
    """A box of the views, as (z, y, x) with any colours last. It is NaN where nothing was seen."""
    if one.shear is None:
        return _voxels(one, box)
    axis, zoom, source = one.shear.axis, one.zoom, overlap(one.shear.recorded(box), one.box)
    along, (start, stop) = "ZYX".index(axis), box[axis]
    if not volume(source):
        return np.full([(box[a][1] - box[a][0]) * zoom[a] for a in "ZYX"], np.nan, np.float32)
    planes = np.moveaxis(_voxels(one, source), along, 1)
    upright = np.full((len(planes), (stop - start) * zoom[axis], *planes.shape[2:]), np.nan, "f4")
    for number, plane in enumerate(planes):
        moved = one.shear.pixels * (box["Z"][0] + number / zoom["Z"])
        first, share = divmod((start + moved - source[axis][0]) * zoom[axis], 1)
        pixels = np.arange(upright.shape[1]) + int(first)
        seen = (pixels >= 0) & (pixels < len(plane))
        near, far = (plane.take(pixels[seen] + step, 0, mode="clip") for step in (0, 1))
        upright[number, seen] = (1 - share) * near + share * far
    return np.moveaxis(upright, 1, along)


def _voxels(one: Volume, box: Box) -> np.ndarray:
    """A box of the input's voxels, as (z, y, x) with any colours last."""
    index: dict[str, Any] = dict(one.place)
    for axis, (start, stop) in box.items():
        first, zoom = one.box[axis][0], one.zoom[axis]
        index[axis] = slice((start - first) * zoom, (stop - first) * zoom)
    data = np.asarray(one.data[tuple(index.get(axis, slice(None)) for axis in one.axes)])
    left = [axis for axis in one.axes if axis not in one.place]
    return data.transpose([left.index(axis) for axis in "ZYXS" if axis in left])


def _section(one: Volume, box: Box, across: str, wanted: Sections) -> np.ndarray:
    at, (start, stop) = wanted.point[across], box[across]
    if not start <= at < stop:
        return np.empty(0)
    return _read(one, {**box, across: (at, at + 1)}).take(0, axis="ZYX".index(across))


def _projections(one: Volume, box: Box, token: CancelToken) -> dict[str, np.ndarray]:
    start, stop = box["Z"]
    step = max(_VOXELS_AT_ONCE * (stop - start) // volume(box), 1)
    xz, yz, xy = [], [], None
    for first in range(start, stop, step):
        token.check()
        slab = _read(one, {**box, "Z": (first, min(first + step, stop))})
        xz.append(np.fmax.reduce(slab, axis=1))
        yz.append(np.fmax.reduce(slab, axis=2))
        top = np.fmax.reduce(slab, axis=0)
        xy = top if xy is None else np.fmax(xy, top)
    assert xy is not None
    return {"xz": np.concatenate(xz), "yz": np.concatenate(yz), "xy": xy}


def _coloured(plane: np.ndarray, one: Volume) -> np.ndarray:
    lower, upper = one.limits
    share = np.clip(np.nan_to_num((plane.astype(np.float32) - lower) / (upper - lower)), 0, 1)
    levels = np.rint(255 * share**one.gamma).astype(np.uint8)
    return np.ascontiguousarray(levels[..., :3] if plane.ndim == 3 else one.colours[levels])
