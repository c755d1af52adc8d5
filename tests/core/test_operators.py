"""What must hold for every operator."""

from dataclasses import replace

import array_api_strict as xp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_hessian_deconv._core.arrays import filtered, moved
from napari_hessian_deconv._core.operators.algebra import Grid
from tests.core.operators import OPERATORS, depth_blur, made

every_operator = pytest.mark.parametrize("name", OPERATORS)
seeds = st.integers(0, 2**31)


@every_operator
@settings(max_examples=10)
@given(seeds)
def test_the_adjoint_is_the_adjoint(name, seed):
    operator, x = made(name, seed)
    y = np.random.default_rng(seed).standard_normal(operator(x).shape, np.float32) + 0.3
    left, right = np.sum(operator(x) * y, dtype=float), np.sum(x * operator.adjoint(y), dtype=float)
    assert left == pytest.approx(right, rel=3e-4, abs=1e-2)


@every_operator
@settings(max_examples=5)
@given(seeds)
def test_the_bounds_hold(name, seed):
    """A blur that is no convolution may be a little stronger than its `power`, as ADMM allows."""
    operator, x = made(name, seed)
    strength, power = np.sum(operator(x) ** 2), operator.power()
    assert strength <= 1.001 * operator.squared_norm * np.sum(x**2)
    if x.shape == operator.grid.shape:
        bound = np.sum(x * filtered(x, power))
        assert (
            strength == pytest.approx(bound, rel=1e-3)
            if operator.is_circulant
            else strength < 1.5 * bound
        )


@every_operator
def test_another_array_library_gives_the_same(name):
    operator, x = made(name, 0)
    other, y = moved(operator, xp.asarray), operator(x)
    for got, wanted in (
        (other(xp.asarray(x)), y),
        (other.adjoint(xp.asarray(y)), operator.adjoint(y)),
    ):
        assert got.dtype == xp.float32
        np.testing.assert_allclose(np.from_dlpack(got), wanted, atol=2e-4 * abs(wanted).max())


def test_within_a_box_it_is_the_same_physics():
    rng = np.random.default_rng(0)
    frame = Grid((20, 12, 12), *[(slice(4, 16), slice(0, 12), slice(0, 12))] * 2)
    whole = replace(depth_blur(rng, frame), planes=(0.0, 6.0, 11.0))
    box = Grid((14, 12, 12), *[(slice(4, 10), slice(0, 12), slice(0, 12))] * 2, corner=(5, 0, 0))
    x, part = np.zeros(frame.shape, np.float32), np.zeros(box.shape, np.float32)
    x[9:15] = part[4:10] = rng.random((6, 12, 12))
    np.testing.assert_allclose(whole.within(box)(part)[4:10], whole(x)[9:15], atol=1e-5)
    assert not np.allclose(
        whole.within(replace(box, corner=()))(part)[4:10], whole(x)[9:15], atol=1e-3
    )
