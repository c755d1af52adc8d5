"""Stored calibrations and settings keep their meaning. Never remake these files.

`calibration_format_1/` holds a calibration of a generated stack, that stack, and what three
iterations made of it when the file was written. `second_release/` holds a settings file with a tau
that the second release wrote, and in `smoothing.npz` a crop of a built-in sample with that
release's results at a half, once and twice that tau.
"""

from pathlib import Path

import numpy as np
import pytest

from napari_hessian_deconv import Calibration, Optics, load_recipe, psf_from_optics, restore

FORMAT_1 = Path(__file__).parent / "calibration_format_1"
SECOND_RELEASE = Path(__file__).parent / "second_release"


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def test_a_calibration_of_format_1_opens_whole():
    calibration = Calibration.load(FORMAT_1 / "calibration.json")
    (noise,), (optics,) = calibration.noise, calibration.optics
    assert calibration.frame_shape == (20, 48, 48)
    assert calibration.tau == pytest.approx((2.382e-4,), rel=1e-3)
    assert noise.camera.gain == pytest.approx(2.447, rel=1e-3)
    assert (optics.numerical_aperture, optics.sample_index) == (1.42, 1.335)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_calibration_of_format_1_still_restores_as_it_did():
    with np.load(FORMAT_1 / "stack.npz") as arrays:
        image, expected = arrays["image"], arrays["restored"]
    psf = psf_from_optics(Optics("widefield", 1.42, 530), (0.22, 0.085, 0.085))
    result = restore(image, psf, calibration=FORMAT_1 / "calibration.json", max_iter=3)
    assert {"hot-pixels", "dark", "flat", "psf-refined"} <= {one.kind for one in result.notices}
    assert rms(result.image - expected) < 0.05 * expected.std()


@pytest.mark.slow
@pytest.mark.parametrize("photons", ["dim", "bright"])
def test_a_tau_in_a_settings_file_of_the_second_release_gives_about_what_it_did(photons):
    with np.load(SECOND_RELEASE / "smoothing.npz") as arrays:
        image, psf, then = arrays[photons], arrays["psf"], arrays[f"{photons}_restored"]
    settings = load_recipe(SECOND_RELEASE / "settings.toml").settings
    now = restore(image, psf, settings=settings).image
    assert rms(now - then[1]) < 0.2 * then[1].std()
    assert rms(now - then[1]) < rms(now - then[2])
