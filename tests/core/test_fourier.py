"""The kernels' FFTs, against NumPy's in double precision."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_hessian_deconv._core import arrays, threads
from napari_hessian_deconv._core.cpu import fourier

SMOOTH = [size for size in range(1, 700) if fourier.plan_for(size)]
ANY_SIZE = st.integers(1, 40) | st.sampled_from([size for size in SMOOTH if 15 <= size <= 54])
SHAPES = st.lists(ANY_SIZE, min_size=2, max_size=3).map(tuple)


def noise(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def assert_close(ours, exact):
    assert ours.shape == exact.shape and ours.real.dtype == np.float32
    np.testing.assert_allclose(ours, exact, atol=1e-6 * np.abs(exact).max())


def exact_spectrum(image):
    return np.fft.rfftn(image.astype(float))


def test_the_kernels_take_every_size_of_a_free_boundary(monkeypatch):
    monkeypatch.setattr(fourier, "fft", None)
    for size in SMOOTH:
        for shape in [(size, 18), (size, 2, 16), (3, size, 25)] + [(5, size)] * (size >= 16):
            image = noise(shape)
            spectrum = arrays.forward(image)
            assert_close(spectrum, exact_spectrum(image))
            assert_close(arrays.inverse(spectrum, shape), image)


@given(
    shape=st.lists(ANY_SIZE, min_size=1, max_size=3).map(tuple), step=st.sampled_from([1, -1, 2])
)
def test_any_view_of_any_shape_is_transformed_and_left_alone(shape, step):
    for image in (noise(shape)[::step], noise(shape)[..., ::step], noise(shape).T):
        image.flags.writeable, before = False, image.copy()
        assert_close(arrays.forward(image), exact_spectrum(before))
        assert np.array_equal(image, before)


@given(shape=SHAPES)
def test_the_inverse_ignores_what_no_real_image_has_in_its_spectrum(shape):
    spectrum = noise((*shape[:-1], shape[-1] // 2 * 2 + 2)).view(np.complex64)
    exact = np.fft.irfftn(spectrum.astype(complex), shape, range(len(shape)))
    assert_close(arrays.inverse(spectrum, shape), exact)


@given(shape=SHAPES, kind=st.sampled_from(["fft", "ifft"]))
def test_a_transform_along_the_first_axis_keeps_an_array_that_is_not_spent(shape, kind):
    values = noise((*shape, 2)).view(np.complex64)[..., 0]
    exact = getattr(np.fft, kind)(values.astype(complex), axis=0)
    assert_close(arrays.transform(kind, values, -len(shape), spent=False), exact)
    assert_close(arrays.transform(kind, values, -len(shape)), exact)


@given(
    shape=SHAPES,
    halo=st.tuples(st.integers(0, 1), st.integers(0, 2)),
    slab=st.sampled_from([1, 100, 10**6]),
    count=st.integers(1, 4),
)
def test_a_workspace_transforms_in_place(shape, halo, slab, count):
    def last_thread_first(kernel, spans):
        return [kernel(*span) for span in reversed(spans)]

    image = noise(shape)
    padded = np.pad(image, halo)
    work = fourier.Workspace(shape, padded.size + 5)
    own = work.tail(padded.size + 5)[:-5].reshape(padded.shape)
    own[...] = padded
    inner = own[tuple(slice(halo[0], halo[0] + size) for size in shape)]
    with mock.patch.multiple(
        fourier, _SLAB_VOXELS=slab, thread_count=lambda _: count, run_spans=last_thread_first
    ):
        assert_close(work.forward(inner), exact_spectrum(image))
        assert_close(work.inverse(), image)
        assert_close(work.forward(), exact_spectrum(image))


@pytest.mark.parametrize("shape", [(675, 625), (15, 135, 225)])
def test_the_number_of_threads_changes_no_bit(shape, monkeypatch):
    def both(cores):
        monkeypatch.setattr(threads, "allowed_cores", lambda: cores)
        spectrum = arrays.forward(noise(shape))
        return spectrum.tobytes(), arrays.inverse(spectrum, shape).tobytes()

    assert both(1) == both(2) == both(7)


@given(shape=SHAPES)
def test_the_kernels_write_nowhere_but_in_their_arrays(shape):
    fenced = []

    def within_a_fence(shape, dtype):
        whole = np.full(np.prod(shape) + 256, 7, dtype)
        fenced.append(whole)
        return whole[128:-128].reshape(shape)

    room_for = fourier._room_for
    spectrum = within_a_fence((*shape[:-1], shape[-1] // 2 + 1), np.complex64)
    with mock.patch.object(fourier, "_room_for", lambda n: within_a_fence(room_for(n).shape, "u1")):
        fourier.forward_into(noise(shape), spectrum)
        assert_close(fourier.inverse_into(spectrum, within_a_fence(shape, "f4")), noise(shape))
    assert all((whole[:128] == 7).all() and (whole[-128:] == 7).all() for whole in fenced)


def test_a_spectrum_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="has a spectrum of"):
        arrays.inverse(np.zeros((16, 9), np.complex64), (16, 32))
