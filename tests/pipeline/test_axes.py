"""Time, channels and positions, against frames that are restored one by one."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from napari_hessian_deconv import Settings, restore
from napari_hessian_deconv._solve.run import solve
from napari_hessian_deconv._spec.result import Cancelled
from napari_hessian_deconv.pipeline.job import Job
from tests.pipeline.scenes import QUICK, acquire, gaussian

PSF = gaussian(1.3, 1.3)
PSFS = [gaussian(1, 1, 1, radius=1), gaussian(2, 1.5, 0.7, radius=2)]


def finished(job):
    for _ in job.run():
        pass
    return job


@pytest.mark.slow
@given(st.permutations("TPCZYX"))
def test_axes_in_any_order_with_a_psf_and_tau_for_each_channel(order):
    axes, image = "".join(order), acquire((2, 1, 2, 4, 10, 12), PSFS[0])
    turn = ["TPCZYX".index(letter) for letter in axes]
    spatial = ["ZYX".index(letter) for letter in axes if letter in "ZYX"]
    settings = Settings(
        **{**QUICK, "tau": (0.5, 3)}, axes=axes, voxel_size=np.take((3, 1, 1), spatial)
    )
    job = finished(Job(image.transpose(turn), [p.transpose(spatial) for p in PSFS], settings))
    result = job.result()
    assert result.tau == (0.5, 3)
    for t, c in np.ndindex(2, 2):
        frame = image[t, 0, c].transpose(spatial)
        one = Settings(**QUICK, voxel_size=settings.voxel_size)
        alone = solve(frame, PSFS[c].transpose(spatial), one, job.tunings[c]).image
        found = result.image.transpose(np.argsort(turn))[t, 0, c].transpose(spatial)
        assert_allclose(found, alone, atol=0.05)


def test_a_time_series_has_one_tau_per_channel_and_keeps_its_brightness():
    light = acquire((3, 2, 40, 40)) - 100.0
    image = 100 + light * np.array([[1, 0.1], [0.7, 0.1], [0.5, 0.1]])[:, :, None, None]
    result = restore(image, PSF, axes="TCYX")
    assert len(result.tau) == len(result.noise) == 2 and result.tau[0] != result.tau[1]
    assert_allclose(result.image.mean(axis=(2, 3)), image.mean(axis=(2, 3)), rtol=0.02)


def test_the_objective_is_the_sum_over_the_frames():
    image = acquire((2, 20, 20))
    parts = [restore(frame, PSF, **QUICK).objective for frame in image]
    assert restore(image, PSF, axes="CYX", **QUICK).objective == pytest.approx(sum(parts), rel=1e-4)


def test_a_list_of_psfs_finds_the_channel_axis():
    image, psfs = acquire((3, 2, 16, 16)), [PSF, None]
    named = restore(image, psfs, axes="TCYX", **QUICK)
    assert_array_equal(restore(image, psfs, **QUICK).image, named.image)
    with pytest.raises(ValueError, match="Name the axes"):
        restore(image[:2], psfs)


def test_a_2d_psf_restores_a_stack_plane_by_plane():
    image = acquire((3, 16, 16))
    planes = restore(image, PSF, axes="TYX", **QUICK).image
    for keywords in ({}, {"axes": "ZYX"}, {"voxel_size": (5, 1, 1)}):
        assert_array_equal(restore(image, PSF, **keywords, **QUICK).image, planes)
    assert_array_equal(restore(image, PSF[None], axes="ZYX", **QUICK).image, planes)


def test_colours_are_channels_and_unnamed_ones_are_doubted():
    image = acquire((3, 20, 20))
    colours = restore(np.moveaxis(image, 0, -1), PSF, axes="YXS", **QUICK).image
    assert_allclose(np.moveaxis(colours, -1, 0), restore(image, PSF, axes="CYX", **QUICK).image)
    with pytest.warns(UserWarning, match='axes="YXS"'):
        restore(np.moveaxis(image, 0, -1), PSF, **QUICK)


def test_unnamed_frames_of_very_different_contrast_are_doubted():
    image = acquire((2, 24, 24)) * np.array([1.0, 100])[:, None, None]
    with pytest.warns(UserWarning, match='axes="CYX"'):
        restore(image, PSF, tau=0.1, max_iter=1)


@pytest.mark.parametrize(
    ("axes", "psf"), [("TCZYX", PSF), ("TCZYX", None), (None, None), (None, PSF)]
)
def test_axes_of_length_one_change_nothing(axes, psf):
    image = acquire((16, 18))
    result = restore(image[None, None, None], psf, axes=axes, **QUICK)
    assert result.image.shape == (1, 1, 1, 16, 18) and result.tau == 0.5
    assert_allclose(result.image[0, 0, 0], restore(image, psf, **QUICK).image, atol=0.05)


@pytest.mark.filterwarnings("ignore:Some pixels lie far below")
def test_blank_frames_stay_blank_and_do_not_decide_the_tuning():
    image = np.full((14, 32, 32), 100, np.uint16)
    image[4] = acquire((32, 32))
    with pytest.warns(UserWarning, match="Frames 0 to 3 and 5 to 13 .* below the dark level"):
        result, alone = restore(image, PSF, axes="TYX"), restore(image[4], PSF)
    assert result.tau == alone.tau
    assert_array_equal(result.image[4], alone.image)
    assert np.ptp(result.image[0]) < 1


def test_a_blank_channel_beside_a_good_one():
    image = np.stack([acquire((24, 24)), np.zeros((24, 24))])
    assert_allclose(restore(image, PSF, axes="CYX").image[1], 0, atol=1e-6)


@pytest.mark.parametrize("axes", ["TYX", "CYX"])
def test_a_frame_that_is_all_nan_is_filled_with_a_warning(axes):
    image = acquire((2, 16, 16)).astype(np.float32)
    image[0] = np.nan
    with pytest.warns(UserWarning, match="no observed pixel"):
        result = restore(image, PSF, axes=axes, **QUICK).image
    assert np.isfinite(result).all() and np.ptp(result[0]) == 0
    assert_allclose(result[1], restore(image[1], PSF, **QUICK).image, atol=0.05)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, lambda mask: mask.astype(np.uint8)])
def test_the_mask_of_one_frame_serves_them_all(wrap):
    image = np.moveaxis(acquire((2, 16, 18)), 0, 1)
    mask = np.ones((16, 18), bool)
    mask[4:7, 5:9] = False
    spoilt = np.where(mask[:, None], image, 60000)
    result = restore(spoilt, PSF, mask=wrap(mask), axes="YTX", **QUICK).image
    full = np.repeat(mask[:, None], 2, axis=1)
    assert_allclose(result, restore(image, PSF, mask=full, axes="YTX", **QUICK).image, atol=0.05)


def test_zoom_enlarges_only_the_spatial_axes():
    image = acquire((2, 12, 14))
    result = restore(image, PSF, zoom=2, axes="CYX", **QUICK).image
    assert result.shape == (2, 24, 28)
    assert_allclose(result[1], restore(image[1], PSF, zoom=2, **QUICK).image, atol=0.05)


def test_a_job_shows_its_frames_as_they_come():
    job = Job(acquire((3, 16, 16)), PSF, Settings(**QUICK))
    steps = [
        (step.fraction, int(job.image().any(axis=(1, 2)).sum()))
        for step in job.run()
        if step.stage == "solving"
    ]
    assert steps == sorted(steps) and steps[0][1] == 1 and steps[-1] == (1, 3)


def test_a_job_can_be_cancelled():
    seen = []
    with pytest.raises(Cancelled):
        seen.extend(Job(acquire((3, 16, 16)), PSF, Settings(**QUICK)).run(lambda: len(seen) > 2))
    assert len(seen) == 3


def test_a_dropped_frame_gets_a_warning():
    light = 300 * np.outer(np.hanning(64), np.hanning(64))
    movie = 100 + 2 * np.random.default_rng(0).poisson(light, (12, 64, 64))
    movie[5] = 0
    with pytest.warns(UserWarning, match="dropped frame"):
        restore(movie, PSF, tau=0.01, max_iter=2)


def test_a_last_axis_of_one_channel_gets_a_warning():
    with pytest.warns(UserWarning, match="taken for X"):
        restore(np.ones((12, 12, 1)), PSF, **QUICK)
