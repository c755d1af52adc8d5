"""Representative parts of an image that may be too large to read or to solve many times."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from .._solve.objective import memory_needed, solve_shape
from .._solve.pixels import observed_pixels
from .._solve.psf import AnyPsf, as_split
from .._spec.result import result_dtype
from .._spec.settings import Settings

Window = tuple[slice, ...]
Crop = tuple[np.ndarray, np.ndarray | None]
"""Pixels, and their mask if there is one."""

# The shape of a crop for choosing tau, and the voxels that all crops and their margins may hold.
_PLANE = (176, 176), 180_000
_STACK = (32, 64, 64), 800_000
# A stack's crops hold about this share of it at most, or the search would outlast the solve.
_STACK_SHARE = 0.3
# They are chosen among this many windows. More crops than this would hardly steady the estimate.
_CANDIDATES, _MOST_CROPS = 48, 4
# Where memory is short, a crop's longest sides shrink in these steps. Below this it shows little.
_SHRINKING, _SHORTEST_SIDE = 0.9, 24
# A survey reads at most about this many voxels, in windows of these shapes by number of axes.
SURVEY_VOXELS = 1 << 22
_SURVEY_WINDOW, _SURVEY_WINDOWS = {2: (256, 256), 3: (16, 64, 64)}, 64
# A crop's detail is measured up to this quantile of its values.
_BRIGHTEST = 0.9995


def read_crop(image: Any, mask: Any, window: Window) -> Crop:
    pixels = np.asarray(image[window])
    if pixels.dtype.kind == "f":  # SciPy's filters take neither half nor extended precision.
        pixels = pixels.astype(result_dtype(pixels.dtype), copy=False)
    return pixels, None if mask is None else np.asarray(mask[window], bool)


def fitted_shape(shape: tuple[int, ...], wanted: tuple[int, ...]) -> tuple[int, ...]:
    """`wanted`, cut to the image, and lengthened along the other axes to keep its volume."""
    sizes = list(map(min, shape, wanted))
    for _ in shape:
        free = [axis for axis, size in enumerate(sizes) if size < shape[axis]]
        for_each = (math.prod(wanted) / math.prod(sizes)) ** (1 / max(len(free), 1))
        for axis in free:
            sizes[axis] = min(shape[axis], max(sizes[axis], int(sizes[axis] * for_each)))
    return tuple(sizes)


def spread_windows(shape: tuple[int, ...], size: tuple[int, ...], most: int) -> list[Window]:
    """At most `most` windows on a regular lattice. They cover the image if that many can."""
    counts = [-(-whole // part) for whole, part in zip(shape, size, strict=True)]
    while math.prod(counts) > most:
        counts[counts.index(max(counts))] -= 1
    starts = [
        np.clip((np.arange(count) + 0.5) * whole / count - part / 2, 0, whole - part).astype(int)
        for whole, part, count in zip(shape, size, counts, strict=True)
    ]
    return [
        tuple(
            slice(int(first), int(first) + part) for first, part in zip(corner, size, strict=True)
        )
        for corner in product(*starts)
    ]


def survey(image: Any, mask: Any, voxels: float = SURVEY_VOXELS) -> list[Crop]:
    """The whole of a small image, or a few million voxels from all over a large one."""
    if math.prod(image.shape) <= min(voxels, SURVEY_VOXELS):
        return [read_crop(image, mask, (slice(None),) * image.ndim)]
    size = fitted_shape(image.shape, _SURVEY_WINDOW[image.ndim])
    count = max(int(min(voxels / math.prod(size), _SURVEY_WINDOWS)), 1)
    windows = spread_windows(image.shape, size, count)
    return [read_crop(image, mask, window) for window in windows]


def _detail(crop: Crop, saturation: float | None) -> float:
    """How much of the image's variation a crop holds."""
    values = crop[0][observed_pixels(*crop, saturation)].astype(np.float64)
    if values.size < 4:
        return 0.0
    # A few hot pixels must not make an empty crop look rich.
    return float(np.minimum(values, np.quantile(values, _BRIGHTEST)).var()) * values.size


def richest_window(image: Any, mask: Any, size: tuple[int, ...]) -> Window:
    """The one of this size that holds the most structure."""
    windows = spread_windows(image.shape, size, _CANDIDATES)
    if len(windows) == 1:
        return windows[0]
    return max(windows, key=lambda window: _detail(read_crop(image, mask, window), None))


def representative(
    image: Any,
    mask: Any,
    saturation: float | None,
    psf_shape: tuple[int, ...],
    room: Callable[[tuple[int, ...]], float] = lambda _: math.inf,
) -> list[Window]:
    """A few windows that are cheap to restore, drawn in proportion to the structure they hold.

    `room` says how many windows of a shape the memory holds.
    """
    wanted, budget = _PLANE if image.ndim == 2 else _STACK

    def cost(shape: tuple[int, ...]) -> int:
        return math.prod(solve_shape(shape, psf_shape, Settings()))

    if image.ndim == 3:
        budget = min(budget, max(int(_STACK_SHARE * cost(image.shape)), budget // 2))
    if cost(image.shape) <= budget and room(image.shape) >= 1:
        return [tuple(slice(0, size) for size in image.shape)]
    size = fitted_shape(image.shape, wanted)
    while room(size) < 1 and max(size) > _SHORTEST_SIDE:
        size = tuple(min(side, max(int(_SHRINKING * max(size)), _SHORTEST_SIDE)) for side in size)
    count = max(int(min(round(budget / cost(size)), _MOST_CROPS, room(size))), 1)
    windows = spread_windows(image.shape, size, _CANDIDATES)
    detail = np.array([_detail(read_crop(image, mask, w), saturation) for w in windows])
    order = np.argsort(detail, kind="stable")
    shares = np.cumsum(detail[order])
    ranks = np.searchsorted(shares, shares[-1] * (np.arange(count) + 0.5) / count)
    return [windows[order[rank]] for rank in sorted(set(ranks))]


# Less is not worth saving beside the libraries' own 300 MB, and a plane's search fits into it.
_LEAST_BYTES = 50e6
# The share of the budget for the crops. The rest holds the PSF's haze and the light from around.
_FILL = 0.8
# For each voxel: of a survey, with its masks and sorted copies; of a crop, for its masks.
_SURVEY_BYTES, _TRIAL_BYTES = 24, 16


def survey_voxels(memory: float, frames: int) -> float:
    """How many voxels of each frame the noise may be measured in."""
    return max(memory, _LEAST_BYTES) / _SURVEY_BYTES / frames


def crops_that_fit(shape: tuple[int, ...], psf: AnyPsf, settings: Settings, memory: float) -> float:
    """How many crops of a shape the search can hold. It keeps each one's start beside its run."""
    if settings.solver != "richardson-lucy":
        settings = replace(settings, solver="admm", differences="wrap")
    run = memory_needed(
        shape, None if psf is None else psf.shape, settings, as_split(psf).voxel_bytes
    )
    return _FILL * max(memory, _LEAST_BYTES) / (2 * run + _TRIAL_BYTES * math.prod(shape))
