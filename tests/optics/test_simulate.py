import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from scipy import ndimage

from napari_hessian_deconv._spec.settings import Camera
from napari_hessian_deconv.optics.simulate import simulate

RAMP = np.tile(np.linspace(0.1, 1, 300), (300, 1))


@given(
    shape=array_shapes(min_dims=2, max_dims=3, max_side=6),
    boundary=st.sampled_from([("free", "reflect"), ("periodic", "wrap")]),
)
def test_blur_is_a_convolution_of_the_last_axes(shape, boundary):
    rng = np.random.default_rng(0)
    truth, psf = rng.random((7, 8, 9)), rng.random(shape)
    original = truth.copy()
    kernel = (psf / psf.sum()).reshape((1,) * (3 - psf.ndim) + shape)
    expected = ndimage.convolve(truth, kernel, mode=boundary[1])
    np.testing.assert_allclose(simulate(truth, psf, boundary=boundary[0]), expected, atol=1e-12)
    np.testing.assert_array_equal(truth, original)


def test_bsnr():
    noise = simulate(RAMP, None, bsnr_db=20) - RAMP
    assert 10 * np.log10(RAMP.var() / noise.var()) == pytest.approx(20, abs=0.05)


def test_photon_noise_keeps_the_units():
    noisy = simulate(RAMP, None, photons=50)
    np.testing.assert_allclose(50 * noisy, np.rint(50 * noisy), atol=1e-9)
    assert noisy.mean() == pytest.approx(RAMP.mean(), rel=0.005)
    assert np.mean((noisy - RAMP) ** 2 / (RAMP / 50)) == pytest.approx(1, rel=0.02)


def test_camera():
    noisy = simulate(np.ones((300, 300), np.uint8), None, photons=20, camera=Camera(3, 100, 2))
    assert noisy.dtype == np.float32
    assert (noisy.mean(), noisy.var()) == pytest.approx((160, 9 * (20 + 4)), rel=0.02)


def test_the_seed_decides_the_noise():
    first, again, other = (simulate(RAMP, None, photons=9, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("truth", "keywords", "message"),
    [
        (RAMP, {"bsnr_db": 20, "photons": 9}, "either"),
        (RAMP, {"photons": 0}, "positive"),
        (RAMP, {"bsnr_db": np.nan}, "decibels"),
        (RAMP, {"boundary": "zero"}, "boundary"),
        (RAMP - 0.5, {"photons": 9}, "negative"),
        (RAMP * np.nan, {}, "NaN"),
        (RAMP[0], {}, "not an image"),
    ],
)
def test_bad_input(truth, keywords, message):
    with pytest.raises(ValueError, match=message):
        simulate(truth, np.ones((3, 3)), **keywords)
