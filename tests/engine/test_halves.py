"""A large run keeps its largest array in 16 bits, and that does not show in its result."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import ndimage

from napari_hessian_deconv._core.cpu.halves import HALF, loaded, stored
from napari_hessian_deconv._solve import objective
from napari_hessian_deconv._solve.run import Run
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.engine.tuning.channel import tune
from tests.engine.scenes import blobs, gaussian_psf, record


@njit
def there_and_back(value, array):
    array[0] = stored(value, array)
    return loaded(array[0])


@given(st.floats(allow_nan=False, width=32))
def test_a_half_keeps_three_digits_within_its_range_and_a_float32_keeps_all(value):
    expected = np.copysign(np.clip(abs(value), 2.0**-16, 65504), value)
    half = there_and_back(np.float32(value), np.zeros(1, HALF))
    assert half == pytest.approx(expected, rel=2.0**-11)
    assert there_and_back(np.float32(value), np.zeros(1, np.float32)) == value


def finished(image, psf, settings, warm=None):
    run = Run(image, psf, settings, tune(image, psf, settings), warm=warm)
    return run, [run._iterate.memory.states[1].dtype for _ in run][-1]


@pytest.mark.parametrize("keywords", [{"tau": 0.003}, {"tau": 1.0, "noise": "gaussian"}])
def test_halves_change_no_result_and_yield_to_a_given_tolerance(keywords, monkeypatch):
    psf, settings = gaussian_psf(1.2, (5, 5, 5)), Settings(**keywords)
    image = record(ndimage.convolve(1 + 300 * blobs((10, 30, 30), 1, 1), psf), (2, 100, 1.5))
    full, full_type = finished(image, psf, settings)
    monkeypatch.setattr(objective, "_FULL_PRECISION_VOXELS", 1000)
    halved, halved_type = finished(image, psf, settings)
    assert (full_type, halved_type) == (np.float32, HALF)
    assert halved.converged
    assert np.std(halved.image() - full.image()) < 3e-4 * full.image().std()
    assert finished(image, psf, replace(settings, tol=0, max_iter=1), halved)[1] == np.float32


@given(st.integers(900, 1100), st.integers(1, 200))
def test_a_larger_image_never_seems_to_need_less_memory(side, more):
    sizes = [objective.memory_needed((n, 1000), (9, 9), Settings()) for n in (side, side + more)]
    assert sizes[0] <= sizes[1]
