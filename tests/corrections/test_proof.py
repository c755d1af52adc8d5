"""A correction needs proof, grows with it, and is not made if it is implausible."""

import numpy as np
import pytest
from scipy import ndimage, signal

from napari_hessian_deconv import Optics, calibrate, psf_from_optics, restore
from tests.corrections.recordings import (
    CAMERA,
    PLANE,
    corrected,
    exposed,
    gaussian,
    specimen,
    widefield,
)
from tests.engine.scenes import record


def said(holder):
    return [(notice.kind, notice.level) for notice in holder.notices]


@pytest.mark.parametrize("period", [3.1, 3.7])
@pytest.mark.parametrize("upright", [False, True])
def test_a_fine_grating_is_not_stripes(period, upright):
    psf = widefield()[10]
    bars = 1 + np.cos(2 * np.pi * np.arange(112) / period)[:, None]
    light = (1 + 0.3 * specimen("cells", PLANE)) * (bars.T if upright else bars)
    assert said(corrected(record(exposed(light, psf, 800)[1], CAMERA), psf)) == []


def test_stripes_on_a_grating_go_and_the_grating_stays():
    psf, wave = gaussian(1.1, 1.1), np.cos(2 * np.pi * np.arange(112) / 4.3)[:, None]
    sound = record(exposed((1 + wave) * np.ones(PLANE), psf, 300)[1], CAMERA)
    cut = corrected(sound + np.random.default_rng(1).normal(0, 15, (112, 1)), psf)
    assert said(cut) == [("stripes", "done")]
    assert np.mean(cut.pixels * wave) == pytest.approx(np.mean(sound * wave), rel=0.05)


@pytest.mark.parametrize("plane", [2, 17])
def test_beads_near_one_end_are_not_bleaching(plane):
    """They have less haze than the PSF that is given, so their planes fade more than it says."""
    light = np.zeros((20, 56, 56))
    light[plane][tuple(np.random.default_rng(3).integers(10, 46, (2, 25)))] = 1
    psf = psf_from_optics(Optics("widefield", 1.3, 520), (0.3, 0.1, 0.1), image_shape=light.shape)
    photons = signal.fftconvolve(light, psf.data, "same")
    image = record(5 + 2000 * photons / photons.max(), CAMERA)
    assert said(corrected(image, psf, refine_psf=False)) == []


def test_the_foot_of_a_spot_beyond_the_edge_is_no_hot_pixel():
    light, psf = np.full((66, 66), 1e-4), gaussian(1.15, 1.15)
    light[0, 20] = light[40, -1] = 1
    image = record(exposed(light, psf, 4000)[1], CAMERA)[1:-1, 1:-1]
    assert said(corrected(image, psf)) == []
    image[0, 50] += 400
    assert np.argwhere(~corrected(image, psf).mask).tolist() == [[0, 50]]


def test_confocal_layers_that_are_taken_for_widefield_get_a_warning_and_no_correction():
    layers = 0.1 + np.isin(np.arange(18), (3, 8, 13))[:, None, None]
    light = layers * (0.3 + specimen("cells", (18, 48, 48)))
    image = record(exposed(light, gaussian(0.6, 1.2, 1.2), 400)[1], CAMERA)
    cut = corrected(image, widefield())
    assert said(cut) == [("flicker", "doubtful")]
    np.testing.assert_array_equal(cut.pixels, image)


def test_a_fading_that_is_too_strong_gets_a_warning_and_no_correction():
    photons = exposed(specimen("cells", (20, 48, 48)), widefield(), 3000)[1]
    image = record(photons * np.geomspace(1, 0.03, 20)[:, None, None], CAMERA)
    cut = corrected(image, widefield())
    assert said(cut) == [("bleaching", "doubtful")]
    np.testing.assert_array_equal(cut.pixels, image)


def combed(photons, shift):
    moved = photons.copy()
    for first, step in ((0, -shift / 2), (1, shift / 2)):
        steps = (0,) * (photons.ndim - 1) + (step,)
        moved[..., first::2, :] = ndimage.shift(photons[..., first::2, :], steps, mode="nearest")
    return moved.clip(0)


def scene(shape=PLANE, psf=None):
    psf = gaussian(*(1.6, 1.4, 1.4)[-len(shape) :]) if psf is None else psf
    return exposed(0.05 + specimen("fibres", shape), psf, 1000)[1], psf


def flickering(size):
    photons, psf = scene((20, 48, 48), widefield())
    lamp = 1 + size * np.random.default_rng(1).normal(size=(20, 1, 1))
    return photons, photons * lamp, psf


def fading(size):
    photons, psf = exposed(specimen("cells", (20, 48, 48)), widefield(), 1000)[1], widefield()
    return photons, photons * np.exp(-size * np.linspace(-0.5, 0.5, 20))[:, None, None], psf


def striped(size):
    photons, psf = scene()
    return photons, photons + size * np.random.default_rng(1).normal(size=(112, 1)), psf


def scanned(size):
    photons, psf = scene()
    return photons, combed(photons, size), psf


@pytest.mark.parametrize(
    ("fault", "sizes"),
    [(flickering, (0.001, 0.02)), (fading, (0.05, 0.7)), (striped, (0.5, 8)), (scanned, (0.05, 1))],
    ids=["flicker", "bleaching", "stripes", "scan-offset"],
)
def test_a_correction_fades_in(fault, sizes):
    def made(size):
        sound, photons, psf = fault(size)
        noise = np.sqrt(abs(photons) + 2) * np.random.default_rng(0).normal(size=photons.shape)
        image = 100 + 2 * (photons + noise)
        return np.std(corrected(image, psf).pixels - image) / np.std(2 * (photons - sound))

    none, some = sizes
    full = made(some)
    assert made(none) == 0
    assert full > 0.4
    # Close in on the least fault that is corrected at all.
    for _ in range(8):
        middle = np.sqrt(none * some)
        none, some = (none, middle) if made(middle) else (middle, some)
    assert made(some) < 0.3 * full


@pytest.mark.parametrize("shift", [0.5, -1, 2, 4.6])
@pytest.mark.parametrize("shape", [PLANE, (8, 64, 64)], ids=["plane", "stack"])
def test_the_rows_of_a_two_way_scan_are_made_to_meet(shape, shift):
    photons, psf = scene(shape)
    cut = corrected(record(combed(photons, shift), CAMERA), psf)
    assert said(cut) == [("scan-offset", "done")]
    noise = ((cut.pixels - 100) / 2 - photons) / np.sqrt(photons + 1.5**2)
    assert noise[..., 4:-4].std() == pytest.approx(1, abs=0.05)


def test_rows_that_are_implausibly_far_apart_get_a_warning_and_stay():
    photons, psf = scene()
    image = record(combed(photons, 12), CAMERA)
    cut = corrected(image, psf, corrections=["scan-offset"])
    assert said(cut) == [("scan-offset", "doubtful")]
    np.testing.assert_array_equal(cut.pixels, image)


def test_a_scan_is_left_unless_its_correction_is_wanted():
    photons, psf = scene()
    assert said(corrected(record(combed(photons, 1), CAMERA), psf, corrections=["borders"])) == []


def test_a_box_of_a_two_way_scan_is_corrected_as_its_frame_is():
    photons, psf = scene()
    image, box = record(combed(photons, 2.6), CAMERA), np.s_[31:70, 40:75]
    image[50, 50] = 30000
    whole, part = corrected(image, psf), corrected(image, psf, box)
    np.testing.assert_array_equal(part.mask, whole.mask[box])
    np.testing.assert_array_equal(part.pixels[part.mask], whole.pixels[box][part.mask])
    assert np.count_nonzero(~part.mask) == 1


def test_a_saved_calibration_and_the_result_keep_the_scan_offset(tmp_path):
    photons, psf = scene((64, 64))
    image = record(combed(photons, 2), CAMERA)
    calibrate(image, psf, tau=0.002).save(tmp_path / "scan.json")
    result = restore(image, psf, calibration=tmp_path / "scan.json", max_iter=3)
    assert ("scan-offset", "done") in said(result)
    np.testing.assert_array_equal(result.image, restore(image, psf, tau=0.002, max_iter=3).image)
