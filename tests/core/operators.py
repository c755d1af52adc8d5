"""One of each operator, made at random. A new operator needs only a line here."""

import numpy as np

from napari_hessian_deconv import Settings
from napari_hessian_deconv._core.operators.algebra import (
    Embed,
    Grid,
    Identity,
    Interpolation,
    Sample,
)
from napari_hessian_deconv._core.operators.displacement import Displaced
from napari_hessian_deconv._core.operators.filters import Convolution, DepthBlur, Differences, Lit
from napari_hessian_deconv._core.operators.haze import Haze
from napari_hessian_deconv._core.regularizers import make_regularizer
from napari_hessian_deconv._solve.objective import make_grid


def kernel(rng, ndim=3):
    values = rng.random(2 * rng.integers(1, 3, ndim) + 1).astype(np.float32)
    return values / values.sum()


def depth_blur(rng, grid):
    shape = kernel(rng).shape
    cores = tuple(rng.random(shape).astype(np.float32) / np.prod(shape, dtype="f4") for _ in "abc")
    return DepthBlur(grid, cores, (0.0, 2.5, 5.0))


def haze(rng, grid):
    return Haze(grid, kernel(rng), int(rng.choice([1, 3])))


def hessian(grid, edges="wrap", axes=""):
    return Differences(grid, make_regularizer(Settings(), len(axes) or 3).filters, edges, axes)


def displaced(rng, grid, blur, warp=0.0):
    slope = tuple(map(tuple, rng.uniform(-warp, warp, (2, 2)).tolist())) if warp else None
    return Displaced(grid, blur, tuple(rng.uniform(-2, 2, 3).tolist()), slope)


def with_time(grid):
    return Grid((3, *grid.shape), (slice(0, 3), *grid.field), (slice(0, 3), *grid.samples))


OPERATORS = {
    "identity": lambda rng, grid: Identity(grid),
    "sample": lambda rng, grid: Sample(grid),
    "convolution": lambda rng, grid: Convolution(grid, kernel(rng)),
    "convolution of planes": lambda rng, grid: Convolution(grid, kernel(rng, 2)),
    "depth": depth_blur,
    "haze": haze,
    "depth and haze": lambda rng, grid: depth_blur(rng, grid) + haze(rng, grid),
    "lit": lambda rng, grid: Lit(grid, depth_blur(rng, grid), 0.0),
    "sum": lambda rng, grid: Identity(grid) + Convolution(grid, kernel(rng)),
    "sampled blur": lambda rng, grid: Sample(grid) @ depth_blur(rng, grid),
    "blur of a support": lambda rng, grid: Convolution(grid, kernel(rng)) @ Embed(grid),
    "shifted blur": lambda rng, grid: displaced(rng, grid, Convolution(grid, kernel(rng))),
    "warped blur": lambda rng, grid: displaced(rng, grid, depth_blur(rng, grid), 0.05),
    "interpolation": lambda rng, grid: Interpolation.between((2, 3, 1), grid.shape),
    "differences": lambda rng, grid: hessian(grid),
    "mirrored differences": lambda rng, grid: hessian(grid, "neumann"),
    "differences of a movie": lambda rng, grid: hessian(with_time(grid), axes="TX"),
    "blur of a movie": lambda rng, grid: (
        depth_blur(rng, with_time(grid)) + haze(rng, with_time(grid))
    ),
}


def made(name, seed):
    """The operator, and an unknown for it."""
    rng = np.random.default_rng(seed)
    settings = Settings(zoom=int(rng.integers(1, 3)))
    operator = OPERATORS[name](
        rng, make_grid(tuple(rng.integers(2, 8, 3).tolist()), (3, 5, 5), settings)
    )
    x = rng.standard_normal(operator.grid.shape, np.float32) + np.float32(0.3)
    return operator, x[operator.grid.samples] if name == "blur of a support" else x
