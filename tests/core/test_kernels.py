import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_hessian_deconv._core import arrays as fourier
from napari_hessian_deconv._core import threads
from napari_hessian_deconv._core.cpu import sweeps
from napari_hessian_deconv._core.cpu.stencil import Stencil
from napari_hessian_deconv._core.operators.algebra import Grid
from napari_hessian_deconv._core.operators.filters import Convolution
from napari_hessian_deconv._core.regularizers import REGULARIZERS, make_regularizer
from napari_hessian_deconv._solve.objective import make_grid
from napari_hessian_deconv._spec.settings import Settings
from tests.engine.oracle import Operators

CONVEX = [name for name in REGULARIZERS if name != "geman-yang"]
seeds = st.integers(0, 2**31)
edges = st.sampled_from(["wrap", "neumann"])


def shapes(least=1, most=9):
    return st.lists(st.integers(least, most), min_size=2, max_size=3).map(tuple)


def random_case(name, shape, differences, seed, p=2):
    rng = np.random.default_rng(seed)
    voxel_size = tuple(rng.uniform(1, 3, len(shape)))
    regularizer = make_regularizer(Settings(name, p, voxel_size=voxel_size), len(shape))
    stencil = Stencil(regularizer.filters, shape, differences)
    return regularizer, stencil, rng.standard_normal(shape, np.float32), voxel_size


@pytest.mark.parametrize("name", REGULARIZERS)
@given(shapes(), edges, seeds)
def test_the_stencil_and_its_adjoint_agree(name, shape, differences, seed):
    _, stencil, x, _ = random_case(name, shape, differences, seed)
    field = np.random.default_rng(seed).standard_normal(stencil.new_field().shape, np.float32)
    field *= stencil.by_block(stencil.site_weights(1.0))
    left, right = np.sum(stencil.apply(x) * field), np.sum(x * stencil.adjoint(field))
    assert left == pytest.approx(right, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "p"), [(name, 2) for name in CONVEX] + [("hessian", p) for p in (1, 1.5, 7, np.inf)]
)
@given(shapes(3, 5), edges, seeds)
def test_each_regularizer_has_the_value_of_its_definition(name, p, shape, differences, seed):
    regularizer, stencil, x, voxel_size = random_case(name, shape, differences, seed, p)
    parts = (stencil.haloed(x), stencil.taps, regularizer.norm, stencil.site_weights(1.0))
    expected = Operators(shape, voxel_size, differences).value(x, name, p)
    assert sum(stencil.read(sweeps.value, *parts)) == pytest.approx(expected, rel=1e-5)


@given(st.sampled_from(CONVEX), shapes(), seeds)
def test_the_symbol_diagonalises_the_stencil(name, shape, seed):
    _, stencil, x, _ = random_case(name, shape, "wrap", seed)
    direct = stencil.adjoint(stencil.apply(x) * stencil.by_block(stencil.site_weights(1.0)))
    np.testing.assert_allclose(fourier.filtered(x, stencil.symbol()), direct, atol=1e-3)


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("differences", ["wrap", "neumann"])
def test_the_norm_bound_holds(name, differences):
    _, stencil, _, voxel_size = random_case(name, (5, 6, 4), differences, 0)
    groups = Operators((5, 6, 4), voxel_size, differences).groups(name)
    matrix = np.vstack([m for group in groups for m in group])
    assert np.linalg.norm(matrix, 2) ** 2 <= stencil.squared_norm * (1 + 1e-6)


@given(shapes(), seeds)
def test_blur_is_a_convolution_about_the_centre_index_with_the_right_adjoint(shape, seed):
    rng = np.random.default_rng(seed)
    psf = rng.random(rng.integers(2, 12, len(shape)))
    psf /= psf.sum()
    x, y = rng.standard_normal((2, *shape), np.float32)
    expected = sum(
        weight * np.roll(x, np.subtract(index, np.array(psf.shape) // 2), range(x.ndim))
        for index, weight in np.ndenumerate(psf)
    )
    blur = Convolution(Grid.periodic(shape), psf)
    np.testing.assert_allclose(blur(x), expected, atol=1e-5)
    assert np.sum(blur(x) * y) == pytest.approx(np.sum(x * blur.adjoint(y)), abs=1e-3)


@given(shapes(1, 40), st.integers(1, 12), st.integers(1, 3), edges)
def test_no_light_wraps_round_a_free_boundary(shape, extent, zoom, differences):
    settings = Settings(zoom=zoom, differences=differences)
    grid = make_grid(shape, (extent,) * len(shape), settings)
    for size, part, count in zip(grid.shape, grid.field, shape, strict=True):
        assert part.stop - part.start == zoom * count
        ramp = np.arange(float(size))
        wrapped, open_ended = (
            ndimage.convolve1d(ramp, np.ones(extent), mode=mode) for mode in ("wrap", "constant")
        )
        np.testing.assert_array_equal(wrapped[part], open_ended[part])


def test_many_threads_write_the_same_adjoint_as_one(monkeypatch):
    _, stencil, x, _ = random_case("hessian", (40, 90, 101), "wrap", 0)
    field = stencil.apply(x) * stencil.by_block(stencil.site_weights(1.0))
    with threads.thread_limit(1):
        alone = stencil.adjoint(field)
    monkeypatch.setattr(threads, "allowed_cores", lambda: 6)
    assert threads.thread_count(stencil.voxels) == 6
    np.testing.assert_allclose(stencil.adjoint(field), alone, atol=1e-4)
