"""Images that were processed before, and PSFs that were not."""

import numpy as np
import pytest
from scipy import fft, ndimage

from napari_hessian_deconv import Settings, restore
from napari_hessian_deconv.engine.tuning import tune
from napari_hessian_deconv.pipeline.frames import Frames
from tests.corrections.recordings import (
    CAMERA,
    PLANE,
    STACK,
    exposed,
    gaussian,
    kinds,
    recording,
    specimen,
    widefield,
)
from tests.engine.scenes import isnr, record

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def found(image, psf, **settings):
    """The kinds of notice that come before any solving."""
    frames = Frames(image, psf, Settings(**settings))
    return {one.kind for one in (*frames.tune(0, search=False).notices, *frames.notices())}


def test_a_subtracted_offset_changes_nothing_else():
    _, image, psf = recording("spots", PLANE, peak=60)
    plain, lower = restore(image, psf), restore(image.astype(np.float32) - 104, psf)
    np.testing.assert_allclose(lower.image + 104, plain.image, rtol=0.01)


@pytest.mark.parametrize("shape", [PLANE, STACK])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_a_clipped_background_gets_a_warning(shape, dtype):
    psf = gaussian(*(1.6, 1.4, 1.4)[-len(shape) :])
    image = record(30 + exposed(specimen("cells", shape), psf, 300)[1], CAMERA)
    clipped = np.maximum(image - np.quantile(image, 0.3), 0).astype(dtype)
    assert found(clipped, psf) == {"clipped-background"}


@pytest.mark.parametrize("kind", ["cells", "fibres", "spots"])
@pytest.mark.parametrize("peak", [3, 30, 1000])
def test_the_zeros_of_a_counting_detector_get_none(kind, peak):
    light = specimen(kind, PLANE)
    image = record(exposed(light - light.min(), gaussian(1.4, 1.4), peak)[1], (1, 0, 0))
    assert found(image, gaussian(1.4, 1.4)) <= {"spots"}


def band_limited(shape, cut_off):
    radius = np.hypot(*np.meshgrid(*map(fft.fftfreq, shape[-2:]), indexing="ij"))
    white = fft.fft2(np.random.default_rng(0).normal(size=shape))
    noise = fft.ifft2(white * np.clip(1 - (radius / cut_off) ** 2, 0, 1)).real
    return noise / noise.std()


TOO_ROUGH = pytest.mark.xfail(strict=True, reason="It trails by 1.9 dB: tau is ten times too low.")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "cut_off"),
    [pytest.param(PLANE, 0.28, marks=TOO_ROUGH), (PLANE, 0.4), ((10, 48, 48), 0.33)],
)
def test_band_limited_noise_does_not_collapse_tau(shape, cut_off):
    psf = gaussian(*(1.2, 1.4, 1.4)[-len(shape) :])
    truth, photons = exposed(specimen("cells", shape), psf, 300)
    image = 100 + 2 * photons + 12 * band_limited(shape, cut_off)
    result = restore(image, psf)
    by_hand = [restore(image, psf, noise="gaussian", tau=tau).image for tau in (0.3, 1.5)]
    assert isnr(result.image, image, truth) > max(isnr(x, image, truth) for x in by_hand) - 1.5
    assert kinds(result) == {"correlated-noise"}


def test_smoothed_noise_is_measured_nearer_its_true_strength():
    psf = gaussian(2, 2)
    photons = exposed(specimen("cells", PLANE), psf, 300)[1]
    noise = record(photons, CAMERA) - 100.0 - 2 * photons
    tuning = tune(100 + 2 * photons + ndimage.gaussian_filter(noise, 0.8), psf, Settings(tau=1))
    assert 0.15 < tuning.noise.camera.gain < 2  # The finest scale alone gives 0.02.
    assert [(one.kind, one.level) for one in tuning.notices] == [("correlated-noise", "assumed")]


def test_tau_does_not_follow_a_psf_that_is_too_wide():
    light = specimen("fibres", PLANE, 1) + 2 * specimen("spots", PLANE, 1) * (np.arange(112) < 40)
    truth, photons = exposed(light, gaussian(2, 2), 800)
    image, wide = record(photons, CAMERA), gaussian(2.4, 2.4)
    right, result = restore(image, gaussian(2, 2)), restore(image, wide)
    held = restore(image, wide, tau=right.tau)
    assert isnr(result.image, image, truth) > isnr(held.image, image, truth) - 1.5


@pytest.mark.xfail(strict=True, reason="It gains 7.0 dB, and 13.2 with a tenth of the tau.")
def test_true_points_get_the_small_tau_that_they_need():
    points = 1e-3 + (np.random.default_rng(0).random(PLANE) < 0.003)
    truth, photons = exposed(points, gaussian(1.5, 1.5), 1000)
    image = record(photons, CAMERA)
    result = restore(image, gaussian(1.5, 1.5))
    assert isnr(result.image, image, truth) > 9
    assert result.notices == ()


def bead(psf):
    return record(3000 * psf / psf.max(), CAMERA)


@pytest.mark.parametrize(
    ("psf", "kind"),
    [
        (np.pad(gaussian(1.4, 1.4), ((0, 0), (0, 4))), "psf-off-centre"),
        (gaussian(1.4, 1.4)[1:, 1:], "psf-off-centre"),
        (np.roll(widefield(), 2, axis=0), "psf-off-centre"),
        (bead(np.pad(gaussian(1.4, 1.4), 9)), "psf-background"),
        (bead(widefield()), "psf-background"),
        (widefield().T, "psf-axes"),
        (gaussian(1.2, 2.5, 1.2), "psf-axes"),
    ],
)
def test_a_psf_that_needs_preparing_gets_a_warning(psf, kind):
    image = recording("cells", PLANE if psf.ndim == 2 else STACK)[1]
    assert [(n.kind, n.level) for n in Frames(image, psf, Settings()).notices()] == [
        (kind, "doubtful")
    ]


@pytest.mark.parametrize(
    "psf",
    [
        gaussian(1.4, 1.4)[:-1, :-1],
        np.ones((9, 9)),
        np.eye(7),
        1 / (1 + np.sum(np.mgrid[-7:8, -7:8] ** 2, axis=0)),
        widefield(),
        gaussian(0.8, 2, 2),
        gaussian(3, 1.2, 1.7),
    ],
)
def test_a_sound_psf_gets_none(psf):
    image = recording("cells", PLANE if psf.ndim == 2 else STACK)[1]
    assert Frames(image, psf, Settings()).notices() == []


def test_a_psf_in_the_order_of_the_named_axes_is_sound():
    image = recording("cells", STACK)[1]
    assert Frames(image.T, widefield().T, Settings(axes="XYZ")).notices() == []


@pytest.mark.parametrize("padding", [40, (40, 39), ((0, 0), (30, 30))])
def test_padding_round_a_psf_is_ignored(padding):
    _, image, psf = recording("cells", (48, 48))
    padded = np.pad(psf, padding)
    assert max(Frames(image, padded, Settings()).psfs[0].shape) <= len(psf) + 1
    plain, same = (restore(image, one, tau=0.002, boundary="periodic") for one in (psf, padded))
    np.testing.assert_allclose(same.image, plain.image, rtol=1e-3)


def test_channels_that_were_taken_for_planes_get_a_warning():
    psf = gaussian(1, 1.2, 1.2)
    _, stack, _ = recording("cells", (4, 48, 48), psf=psf)
    other = recording("fibres", (4, 48, 48), psf=psf)[1]
    brighter = recording("cells", (4, 48, 48), peak=3000, psf=psf)[1]
    for second in other, brighter:
        assert found(np.stack([stack, second], axis=1), psf) == {"axes-unnamed"}
        assert found(np.stack([stack, second], axis=1), psf, axes="ZCYX") == set()
    assert found(stack, psf) == found(np.stack([stack, stack]), psf) == set()
