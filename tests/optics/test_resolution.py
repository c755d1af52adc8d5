import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import fft, ndimage

from benchmarks.evidence import plain_frc
from napari_hessian_deconv import resolution
from napari_hessian_deconv.optics._peak import profile_fwhm


def blurred_noise(shape, widths, height, seed=0):
    """Two recordings of a white specimen under a Gaussian blur, whose spectrum is thus known."""
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(height * rng.standard_normal(shape), widths, mode="wrap")
    return light, *(light + rng.standard_normal(shape) for _ in range(2))


def period(width, height):
    """Where the signal's power is a sixth of the noise's, and so a seventh of the sum."""
    return 2 * np.pi * width / np.sqrt(np.log(6 * height**2))


@pytest.mark.parametrize(("width", "height"), [(1.5, 10), (2, 100), (4, 30)])
def test_the_figure_is_the_one_that_theory_gives(width, height):
    _, first, second = blurred_noise((200, 256), width, height)
    for repeat in (None, second):
        found = resolution(first, (0.1, 0.1), repeat=repeat)
        assert found.lateral_um == pytest.approx(0.1 * period(width, height), rel=0.07)
        assert found.axial_um is None and not found.notices
    assert found.lateral_um == pytest.approx(plain_frc(first, second, 0.1), rel=0.07)


def test_a_stack_has_a_figure_along_z_that_jitter_does_not_improve():
    light, first, second = blurred_noise((40, 80, 80), (2.2, 1.6, 1.6), 60)
    steps = np.random.default_rng(1).normal(0, 0.25, (40, 2))
    jittered = (
        first
        - light
        + [ndimage.shift(*pair, mode="grid-wrap") for pair in zip(light, steps, strict=True)]
    )
    for image, repeat in ((first, None), (first, second)):
        found = resolution(image, (0.3, 0.1, 0.1), repeat=repeat)
        assert found.lateral_um == pytest.approx(0.1 * period(1.6, 60), rel=0.1)
        assert found.axial_um == pytest.approx(0.3 * period(2.2, 60), rel=0.15)
    assert 1 < resolution(jittered, (0.3, 0.1, 0.1)).axial_um / found.axial_um < 1.3


def test_drift_a_cameras_pattern_and_a_scanners_smear_change_nothing():
    light, first, second = blurred_noise((192, 192), 2, 30)
    rng, voxel = np.random.default_rng(1), (1, 1)
    drifted = fft.ifft2(ndimage.fourier_shift(fft.fft2(second), (2.6, -3.3))).real
    assert resolution(first, voxel, repeat=3 * drifted + 50).lateral_um == pytest.approx(
        period(2, 30), rel=0.07
    )
    pattern = 0.6 * rng.standard_normal(first.shape) + 0.5 * rng.standard_normal(192)
    smeared = light + ndimage.convolve1d(first - light, [0.8, 0.6])
    for image, repeat in (
        (first + pattern, None),
        (first + pattern, second + pattern),
        (smeared, None),
    ):
        found = resolution(image, voxel, repeat=repeat)
        assert found.lateral_um == pytest.approx(period(2, 30), rel=0.1)


def test_coarse_voxels_and_a_processed_image_are_told():
    _, first, second = blurred_noise((16, 96, 96), 0.6, 100)
    found = resolution(first, (0.5, 0.2, 0.2), repeat=second)
    assert (found.lateral_um, found.axial_um) == pytest.approx((0.4, 1.0))
    assert {one.kind for one in found.notices} == {"resolution-pixels", "resolution-z-step"}
    with pytest.warns(UserWarning, match="not that of a raw image"):
        resolution(ndimage.gaussian_filter(blurred_noise((96, 96), 2, 30)[1], 1), (1, 1))


def test_bad_input_is_refused_with_a_remedy():
    light, image, _ = blurred_noise((64, 64), 2, 30)
    for arguments, repeat, words in (
        ((image - light, (1, 1)), None, "no detail above its noise"),
        ((np.ones((64, 64)), (1, 1)), None, "no detail above its noise"),
        ((image[:10], (1, 1)), None, "too small"),
        ((image[None, None], (1, 1)), None, "one channel and time point"),
        ((image, (1, 1, 1)), None, "one length in µm for each"),
        ((image * np.nan, (1, 1)), None, "NaN"),
        ((image, (1, 1)), image, "the image itself"),
        ((image, (1, 1)), image[:40], "same field"),
    ):
        with pytest.raises(ValueError, match=words):
            resolution(*arguments, repeat=repeat)


def test_one_scan_gives_the_figure_of_two():
    path = Path(os.environ.get("HESSIAN_DECONV_DATA", ""))
    path /= "acquired/miplib_mt_confocal_au12_2repeats.tif"
    if not path.exists():
        pytest.skip("set HESSIAN_DECONV_DATA to the folder of test images")
    scans, voxel = tifffile.imread(path), (0.05179, 0.05179)
    both = resolution(scans[0], voxel, repeat=scans[1]).lateral_um
    assert both > 0.525 / (2 * 1.45)
    for scan in scans:
        assert resolution(scan, voxel).lateral_um == pytest.approx(both, rel=0.15)


def test_a_profiles_width_is_taken_above_a_sloping_background():
    x = np.linspace(0, 3, 61)
    bell = 200 * np.exp(-0.5 * ((x - 1.3) / 0.15) ** 2)
    assert profile_fwhm(x, 500 + 20 * x + bell) == pytest.approx(2.355 * 0.15, rel=0.01)
    assert profile_fwhm(x, np.where(x > 2.6, np.nan, bell)) == pytest.approx(0.353, rel=0.01)
    for no_peak in (0 * x + 7, x, np.tanh(8 * (x - 1.5)), x * np.nan):
        assert profile_fwhm(x, no_peak) is None
    assert profile_fwhm(x[:27], bell[:27]) is None
