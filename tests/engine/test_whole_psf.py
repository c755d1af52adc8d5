"""The blur whose haze does not wrap and whose core changes with depth."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage, signal

from napari_hessian_deconv import Settings
from napari_hessian_deconv._solve.objective import make_grid, make_problem
from napari_hessian_deconv._solve.psf import binned, cut_to, split_psf
from napari_hessian_deconv._solve.run import Run, solve
from napari_hessian_deconv._solve.start import psf_for_box, with_outside_light
from napari_hessian_deconv._spec.result import Noise, Tuning
from tests.engine.oracle import Operators


def cone(reach, tilt=0.0):
    """A Gaussian beam, each plane of which holds the same light. `tilt` widens one side."""
    z, y, x = np.ogrid[tuple(slice(-n, n + 1) for n in reach)]
    variance = 1.2 + (z * (1 + tilt * np.sign(z))) ** 2
    return np.exp(-(y**2 + x**2) / (2 * variance)) / (2 * np.pi * variance) / 20


def whole_cone(shape, margin, tilts=(0.0,), binning=3):
    fine = [cone(2 * np.array(margin), tilt) for tilt in tilts]
    far = binned(cone(np.add(shape, margin), tilts[len(tilts) // 2]), binning)
    return split_psf(fine, np.linspace(0, shape[0] - 1, len(tilts)), margin, far, binning)


def blur_for(psf, shape, dark=0.0):
    grid = make_grid(shape, psf.shape, Settings())
    return psf.operator(grid, dark), grid


def test_it_is_the_uncut_convolution_and_nothing_wraps():
    shape = (24, 60, 52)
    scene = np.zeros(shape)
    scene[2, 5, 6] = scene[20, 50, 30] = 300
    scene[8:14, 20:34, 38:50] = 1
    exact = signal.fftconvolve(scene, cone(shape), "same")
    psf = whole_cone(shape, (6, 14, 14))
    blur, grid = blur_for(psf, shape)
    x = np.zeros(grid.shape, np.float32)
    x[grid.field] = scene
    cut = signal.fftconvolve(scene, cut_to(cone(shape), (6, 14, 14)), "same")

    def error(light):
        return np.linalg.norm(light - exact) / np.linalg.norm(exact)

    assert error(blur(x)[grid.field]) < 0.01 < 0.1 < error(cut)


def test_each_depth_shines_with_its_own_psf():
    shape, tilts = (21, 40, 40), (-0.5, 0.0, 0.5)
    blur, grid = blur_for(whole_cone(shape, (8, 14, 14), tilts), shape)
    for plane, shares in ((0, (1, 0, 0)), (15, (0, 0.5, 0.5)), (20, (0, 0, 1))):
        point, x = np.zeros(shape), np.zeros(grid.shape, np.float32)
        point[plane, 20, 20] = 1
        x[grid.field] = point
        own = sum(share * cone(shape, tilt) for share, tilt in zip(shares, tilts, strict=True))
        near = slice(max(plane - 4, 0), plane + 5)
        exact = signal.fftconvolve(point, own, "same")[near]
        assert np.abs(blur(x)[grid.field][near] - exact).max() < 0.005 * exact.max()


def test_no_light_is_recorded_as_the_dark_level():
    blur, grid = blur_for(whole_cone((8, 20, 20), (3, 6, 6), (-0.3, 0, 0.3)), (8, 20, 20), -3)
    assert blur(np.full(grid.shape, -3, np.float32)) == pytest.approx(-3, abs=1e-4)


@pytest.fixture(scope="module")
def small_case():
    """A depth-varying blur as a matrix built from its definition, and the least objective."""
    shape, planes, rng = (4, 3, 3), (0.0, 1.5, 3.0), np.random.default_rng(1)
    cores = [rng.random((3, 3, 3)) + 8 * (np.arange(27) == 13).reshape(3, 3, 3) for _ in planes]
    cores = [core / core.sum() for core in cores]
    settings = Settings(noise="gaussian", regularizer="tv", tau=0.01, differences="neumann")
    grid = make_grid(shape, (3, 3, 3), settings)
    assert grid.shape[0] == 6
    # The two planes of the margin are each nearer to one end, and mostly shine like it.
    depth = [[0.75, 0, 0.25], [1, 0, 0], [1 / 3, 2 / 3, 0], [0, 2 / 3, 1 / 3], [0, 0, 1]]
    depth = np.array([*depth, [0.25, 0, 0.75]]).T[..., None, None]
    columns = [
        sum(ndimage.convolve(w * e, h, mode="wrap") for w, h in zip(depth, cores, strict=True))
        for e in np.eye(np.prod(grid.shape)).reshape(-1, *grid.shape)
    ]
    matrix = np.stack([column[grid.samples].ravel() for column in columns], 1)
    image = (matrix @ rng.random(matrix.shape[1]) ** 3).reshape(shape)
    x = cp.Variable(matrix.shape[1])
    rough = Operators(grid.shape, differences="neumann").expression(x, "tv")
    cost = cp.sum_squares(matrix @ x - image.ravel()) / 2 + 0.01 * rough
    return (
        image,
        split_psf(cores, planes, (1, 1, 1)),
        cp.Problem(cp.Minimize(cost)).solve("CLARABEL"),
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["mfista", "irls"])
def test_the_papers_solvers_reach_the_convex_solvers_minimum(small_case, solver):
    image, psf, least = small_case
    settings = Settings(regularizer="tv", solver=solver, differences="neumann", tol=0, max_iter=200)
    result = solve(image, psf, settings, Tuning(0.01, Noise(0.01)))
    assert result.objective == pytest.approx(least, rel=2e-3)


def test_admm_reaches_the_convex_solvers_minimum_with_haze_depth_and_outside_light():
    """The matrix is the blur's own, which the tests above hold to a plain convolution."""
    shape, settings = (2, 2, 2), Settings(regularizer="tv", tol=0, max_iter=1500)
    psf, image = (
        whole_cone(shape, (1, 1, 1), (-0.5, 0, 0.5)),
        np.random.default_rng(2).random(shape) ** 3,
    )
    run = Run(image, psf, settings, Tuning(2e-5, Noise(0.01), (0.0, None)))
    blur, grid, units = run._problem.blur, run._problem.grid, run._problem.units
    columns = np.eye(np.prod(grid.shape), dtype=np.float32).reshape(-1, *grid.shape)
    matrix = np.array([blur.linear(one)[grid.samples].ravel() for one in columns], float).T
    outside = (
        blur(np.full(grid.shape, units.inward(0), np.float32))[grid.samples] * units.scale
        + units.origin
    )
    x = cp.Variable(matrix.shape[1], nonneg=True)
    rough = Operators(grid.shape).expression(x, "tv")
    cost = cp.sum_squares(matrix @ x + (outside - image).ravel()) / 2 + 2e-5 * rough
    for _ in run:
        pass
    assert run.result().objective == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve("CLARABEL"), rel=5e-3
    )


def test_the_light_from_outside_a_box_is_that_of_the_uncut_convolution():
    shape, box = (12, 40, 100), np.s_[0:12, 0:40, 0:24]
    scene = np.zeros(shape)
    scene[:3, 10:30, 50:64] = 1000
    psf, far = whole_cone(shape, (3, 5, 5)), cone(np.add(shape, 5))
    image = signal.fftconvolve(scene, far, "same")
    part = psf_for_box(psf, (0, 0, 0), around=((0, 0, 0), image, None))
    problem = make_problem(image[box], part, Settings(), Tuning(0.0, Noise(0.01)))
    lit, _ = with_outside_light(problem, lambda: None)
    dark = np.full(problem.grid.shape, problem.data.dark, np.float32)
    outside = (lit.predicted(dark) - problem.predicted(dark)) * problem.units.scale
    assert outside.sum() == pytest.approx(image[box].sum(), rel=0.4)
