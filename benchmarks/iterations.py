"""The cost of one ADMM iteration with the default settings: camera noise and free boundaries."""

from __future__ import annotations

import math
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_hessian_deconv import Settings, restore
from napari_hessian_deconv._core.cpu.fourier import Workspace
from napari_hessian_deconv._core.threads import allowed_cores, thread_limit
from napari_hessian_deconv._estimate.channel import measure
from napari_hessian_deconv._solve.objective import solve_shape
from napari_hessian_deconv._solve.run import Run

from .report import Row, best_times

PLANE, STACK = (2048, 2048), (96, 352, 512)
Work = Callable[[], object]


def _scene(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    light = ndimage.uniform_filter(rng.random(shape, np.float32) ** 8, 5)
    profiles = np.ix_(*(np.hanning(size + 2)[1:-1] ** 4 for size in (25, 41, 41)[-len(shape) :]))
    return (100 + 2 * rng.poisson(500 * light)).astype(np.uint16), math.prod(profiles)


def _iteration(shape: tuple[int, ...], **keywords: Any) -> tuple[Work, tuple[int, ...]]:
    """What runs the next iteration, and the solve grid."""
    image, psf = _scene(shape)
    settings = Settings(**{"tau": 0.003, "noise": (2, 100, 0), "tol": 0, **keywords})
    steps = iter(Run(image, psf, settings, measure([(image, None)], psf, settings)))
    return lambda: next(steps), solve_shape(shape, psf.shape, settings)


def _against_ffts(shape: tuple[int, ...], name: str, count: int, **keywords: Any) -> Row:
    (step, grid), workers = _iteration(shape, **keywords), allowed_cores()
    x = np.ones(grid, np.float32)
    ours, pair = best_times(
        step, lambda: fft.irfftn(fft.rfftn(x, workers=workers), grid, workers=workers), repeats=12
    )
    ratio, detail = ours / (pair * count / 2), f"{1e3 * ours:.0f} ms"
    return Row(f"{shape}, {name}", ratio, f"x its {count} FFTs", at_most=2, detail=detail)


def _own_ffts(grid: tuple[int, ...]) -> Row:
    """On one core. Kernels that are no faster than SciPy would not be worth keeping."""
    x, work = np.ones(grid, np.float32), Workspace(grid)
    with thread_limit(1):
        ours, theirs = best_times(
            lambda: (work.forward(x), work.inverse()),
            lambda: fft.irfftn(fft.rfftn(x), grid),
            repeats=12,
        )
    return Row(f"{grid}, the kernels' FFTs", ours / theirs, "x SciPy's", at_most=1)


def _nuclear() -> Row:
    one, two = best_times(_iteration(STACK, p=1)[0], _iteration(STACK)[0], repeats=8)
    return Row("3-D, p = 1", one / two, "x p = 2", at_most=2)


def _growth(large: tuple[int, ...], small: tuple[int, ...]) -> Row:
    steps, grids = zip(_iteration(large), _iteration(small), strict=True)
    slow, quick = best_times(*steps, repeats=12)
    more = math.prod(grids[0]) / math.prod(grids[1])
    work, detail = f"ten times the voxels, {len(large)}-D", f"scaled from {more:.1f} times"
    return Row(work, slow / quick * 10 / more, "x the time", at_most=13, detail=detail)


def _memory() -> Row:
    image, psf = _scene((48, 176, 256))
    tracemalloc.start()
    restore(image, psf, tau=0.003, noise=(2, 100, 0), max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    voxels = math.prod(solve_shape(image.shape, psf.shape, Settings()))
    return Row("peak memory in 3-D", peak / voxels, "bytes per grid voxel", at_most=80)


def _awkward(shape: tuple[int, ...], neighbour: tuple[int, ...]) -> Row:
    calls = (
        partial(restore, *_scene(size), tau=0.003, tol=0, max_iter=15)
        for size in (shape, neighbour)
    )
    own, other = best_times(*calls, repeats=15)
    # Both are solved on one grid, so anything up to timing noise is equality.
    return Row(f"{shape} against {neighbour}", own / other, "x the time", at_most=1.05)


def run() -> Iterator[Row]:
    for shape in (PLANE, STACK):
        yield _against_ffts(shape, "defaults", 4)
        yield _against_ffts(
            shape, "Gaussian, periodic", 2, noise="gaussian", boundary="periodic", tau=1.0
        )
    yield from map(_own_ffts, [(540, 540), (2160, 2160), (120, 384, 540)])
    yield _nuclear()
    yield _memory()
    yield _growth(PLANE, (640, 640))
    yield _growth(STACK, (40, 168, 200))
    yield _awkward((1025, 449), (1040, 460))
    yield _awkward((509, 521), (536, 536))
