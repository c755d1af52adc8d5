from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from benchmarks._instruments import Scan
from benchmarks._spots import Field
from benchmarks.evidence import tally
from napari_hessian_deconv import (
    Camera,
    Noise,
    Settings,
    assess,
    calibrate,
    make_sample,
    psf_from_optics,
    restore,
)
from napari_hessian_deconv.pipeline._evidence.halves import split
from napari_hessian_deconv.pipeline._evidence.weighing import Subject, weigh
from napari_hessian_deconv.pipeline._recording import Recording

pytestmark = pytest.mark.filterwarnings("ignore:The strength is too", "ignore:Most of this result")
FIELD = Field("test", 6, 0.07, side=120)


@cache
def recorded():
    light, places, structure = FIELD.light(7)
    image, psf = FIELD.record(light, 7), FIELD.psf()
    return image, psf, calibrate(image, psf), places, structure


@cache
def evidence_at(strength):
    image, psf, calibration, *_ = recorded()
    return assess(image, psf, calibration=calibration, strength=strength)


def kinds(evidence):
    return {one.kind for one in evidence.notices if one.level == "doubtful"}


@pytest.mark.parametrize("photons", [0.3, 40])
@pytest.mark.parametrize("smear", [0, 0.6])
def test_the_halves_are_independent_also_if_the_model_misses_some_noise(photons, smear):
    rng, shape = np.random.default_rng(0), (300, 300)
    noise = rng.poisson(photons, shape) - photons + rng.normal(0, 1.5, shape)
    image = 100 + 2 * (photons + ndimage.convolve1d(noise, [1, smear]))
    apart = split(image, Noise(1, Camera(2, 100, 1.5)), rng)
    for width in (0, 1.5):
        first, second = (ndimage.gaussian_filter(image + sign * apart, width) for sign in (1, -1))
        # The halves may differ by a little too much, which errs on the side of caution.
        assert -0.15 < np.corrcoef(first.ravel(), second.ravel())[0, 1] < 0.04
    assert abs(apart.mean()) < 0.03 * apart.std()


@pytest.mark.parametrize("strength", [1, 1 / 6])
def test_few_false_peaks_pass_and_most_faint_spots_do(strength):
    found = tally(FIELD, evidence_at(strength), *recorded()[3:])
    assert found.false <= 0.05 * found.passed and found.found >= 0.9 * found.spots > 20


def test_the_strength_is_doubted_only_when_it_is_wrong():
    assert [kinds(evidence_at(one)) for one in (1 / 6, 1, 8)] == [
        {"strength-low"},
        set(),
        {"strength-high"},
    ]
    grainy = evidence_at(1 / 6)
    assert np.count_nonzero(grainy.peaks & ~grainy.real) > 10


def test_neither_sharpened_noise_nor_smoothing_improves_the_resolution():
    usual, limit = evidence_at(1), 0.52 / (2 * 1.3)
    image, psf, calibration, *_ = recorded()
    np.testing.assert_array_equal(usual.image, restore(image, psf, calibration=calibration).image)
    assert limit < usual.before.lateral_um < 2 * limit
    assert evidence_at(1 / 6).after.lateral_um >= limit
    assert evidence_at(1 / 300).after.lateral_um > 0.85 * usual.before.lateral_um
    smooth = evidence_at(8).after
    assert smooth is None or smooth.lateral_um > 1.3 * usual.after.lateral_um


def test_a_hot_pixel_is_not_real_and_a_resampled_image_is_doubted():
    image, psf, *_ = recorded()
    spoilt = image.copy()
    spoilt[60, 105] = 4000
    assert not assess(spoilt, psf).real[57:64, 102:109].any()
    with pytest.warns(UserWarning):
        found = assess(ndimage.gaussian_filter(image.astype(float), 0.9), psf, tau=1.0)
    assert "evidence-processed" in kinds(found) and found.before is found.after is None


def test_a_box_of_a_large_frame_agrees_with_the_whole():
    image, psf, calibration, *_ = recorded()
    whole, recording = evidence_at(1), Recording(image, psf, Settings())
    subject = Subject(recording, calibration.channels, recording.frames(0)[0], whole.image, None, 1)
    part = weigh(subject, 64 * 64, centre=(70, 40))
    assert part.corner == (38, 8) and "evidence-part" in {one.kind for one in part.notices}
    inside = whole.real[38:102, 8:72]
    assert (part.real & inside).sum() > 0.7 * (part.real | inside).sum() > 50
    # A result of another shape has no such box, and the halves stand in for it.


@pytest.mark.slow
def test_frames_channels_zoom_and_the_order_of_axes_pass_through():
    image, psf, *_ = recorded()
    rng = np.random.default_rng(0)
    movie = np.array(
        [
            [FIELD.record(np.full((64, 80), 6.0), seed) for seed in pair]
            for pair in rng.integers(99, size=(2, 2))
        ]
    )
    movie[1, 0] = image[:64, :80]
    given = {"axes": "TCXY", "noise": (2, 100, 1.5)}
    spots, empty = (assess(movie.swapaxes(2, 3), psf, at=at, **given) for at in ((1, 0), (1, 1)))
    inside = evidence_at(1).real[:64, :80]
    assert (spots.real & inside).sum() > 0.6 * inside.sum() and empty.real.mean() < 0.005
    with pytest.raises(ValueError, match=r"have the sizes \(2, 2\)"):
        assess(movie, psf, **given)
    finer = replace(FIELD, pixel_um=0.035).psf()
    zoomed = assess(image[:64, :80], finer, zoom=2)
    assert (zoomed.real[::2, ::2] & inside).sum() > 0.6 * inside.sum()
    assert zoomed.before.lateral_um == pytest.approx(evidence_at(1).before.lateral_um, rel=0.2)


@pytest.mark.slow
def test_the_evidence_of_a_region_lies_on_that_region():
    sample, how = make_sample("vesicles-2d"), {"tau": 0.003, "region": np.s_[40:100, 70:150]}
    found = assess(sample.observed[:160, :180], sample.psf, **how)
    np.testing.assert_array_equal(
        found.image, restore(sample.observed[:160, :180], sample.psf, **how).image
    )
    assert found.support.shape == (60, 80) and found.corner == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("frame", ["objective", "coverslip"])
def test_the_evidence_of_a_deskewed_stack_is_upright_too(frame):
    scan = Scan(sheet=0.8)
    image = scan.record((28, 48, 64))[0]
    psf = psf_from_optics(scan.optics, scan.voxel, image_shape=image.shape)
    found, result = (one(image, psf, tau=0.02, deskew=frame) for one in (assess, restore))
    assert found.support.shape == result.image.shape
    assert found.real[result.image > np.percentile(result.image, 99.8)].mean() > 0.9
    sheared = assess(image, psf, tau=0.02)
    counts = [np.count_nonzero(one.peaks & one.real) for one in (found, sheared)]
    assert counts[0] == pytest.approx(counts[1], rel=0.3)
    assert found.after.lateral_um == pytest.approx(sheared.after.lateral_um, rel=0.01)
    assert found.before.axial_um is found.after.axial_um is None
