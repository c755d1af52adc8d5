"""The rarer forms of each fault: clusters, bad lines, other padding, and jumps of the lamp."""

import numpy as np
import pytest
from scipy import ndimage

from napari_hessian_deconv import restore
from napari_hessian_deconv._estimate.faults.limits import find_saturation
from tests.corrections.recordings import (
    CAMERA,
    PLANE,
    STACK,
    corrected,
    exposed,
    gaussian,
    kinds,
    recording,
    specimen,
    widefield,
)
from tests.engine.scenes import record

EITHER = pytest.mark.parametrize("shape", [PLANE, STACK], ids=["plane", "stack"])


def assert_hidden(image, psf, faulty, kind, slack=1):
    """All that is faulty, and nothing further than `slack` pixels from it."""
    cut = corrected(image, psf)
    assert kinds(cut) == {"saturated" if image.max() == 65535 else kind}
    assert not cut.mask[..., faulty].any()
    assert cut.mask[..., ~ndimage.maximum_filter(faulty, 2 * slack + 1)].all()


@EITHER
@pytest.mark.parametrize("size", [(3, 3), (5, 5), (2, 20)], ids=str)
def test_a_cluster_is_hidden_whole(shape, size):
    _, image, psf = recording("cells", shape)
    faulty = np.zeros(shape[-2:], bool)
    faulty[20:, 15:][: size[0], : size[1]] = True
    assert_hidden(image + 2000 * faulty, psf, faulty, "hot-pixels")


def test_the_charge_that_spreads_from_a_track_is_hidden_with_it():
    _, image, psf = recording("fibres", PLANE)
    track = ndimage.gaussian_filter(np.pad(np.eye(16), 48), 0.45) * 9000
    assert_hidden(image + track, psf, track > 150, "hot-pixels", 2)


@EITHER
@pytest.mark.parametrize(
    ("part", "gain", "added"),
    [(np.s_[:, 30], 0, 0), (np.s_[:, 30:32], 1, 900), (np.s_[20:, 30], 1, 200), (np.s_[9], 0.4, 0)],
    ids=["dead", "double", "half", "weak"],
)
def test_a_bad_column_or_row_is_hidden(shape, part, gain, added):
    psf = gaussian(*(1.6, 1.4, 1.4)[-len(shape) :])
    image = 1.0 * record(exposed(0.4 + specimen("cells", shape), psf, 500)[1], CAMERA)
    faulty = np.zeros(shape[-2:], bool)
    faulty[part] = True
    image[..., faulty] = 100 + gain * (image[..., faulty] - 100) + added
    cut = corrected(image, psf)
    assert not cut.mask[..., faulty].any()
    assert cut.mask.mean() > 0.95


@EITHER
def test_many_hot_pixels_do_not_pass_for_noise(shape):
    _, image, psf = recording("cells", shape)
    rng = np.random.default_rng(0)
    heat = (rng.random(shape[-2:]) < 0.025) * rng.exponential(800, shape[-2:])
    assert corrected(image + heat, psf).mask[..., heat > 300].mean() < 0.05


@pytest.mark.parametrize("share", [0.1, 0.5])
@pytest.mark.parametrize("column", [0, 1, 40])
def test_the_shoulders_of_a_clipped_line_are_no_fault(share, column):
    light, psf = np.zeros(PLANE), gaussian(1.8, 1.8)
    light[:, column] = 1
    image = record(exposed(light, psf, 2000)[1], (1, 0, 0))
    assert corrected(np.minimum(image, round(2000 * share)), psf).notices == ()


@EITHER
@pytest.mark.parametrize("fill", [100, 260, 65535])
def test_padding_of_any_one_value_is_hidden(shape, fill):
    _, image, psf = recording("cells", shape)
    padding = np.zeros(shape[-2:], bool)
    padding[:6] = padding[:, -9:] = True
    assert_hidden(np.where(padding, fill, image).astype(np.uint16), psf, padding, "borders", 4)


def test_a_stuck_pixel_is_not_called_saturation():
    _, image, psf = recording("cells", (48, 48))
    image[20, 20] = 65535
    assert kinds(restore(image, psf, tau=0.002, max_iter=2)) == {"hot-pixels"}


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_the_ripples_of_an_interpolated_edge_go_with_it(order, dtype):
    _, image, psf = recording("cells", PLANE)
    kept = ndimage.rotate(np.ones(PLANE), 7, reshape=False, order=order, mode="grid-constant")
    image = np.maximum(image * kept, -np.inf if dtype == np.float32 else 0).astype(dtype)
    cut = corrected(image, psf)
    assert kinds(cut) == {"borders"}
    assert not cut.mask[abs(kept - 1) > 0.1].any()
    assert cut.mask[abs(kept - 1) < 0.001].mean() > 0.93


@pytest.mark.parametrize("offset", [0, 50])
@pytest.mark.parametrize("width", [0.6, 1.4])
def test_true_darkness_beside_a_straight_edge_is_no_padding(offset, width):
    light, psf = (0.5 + specimen("cells", PLANE)) * (np.arange(112) > 40), gaussian(width, width)
    assert corrected(record(exposed(light, psf, 200)[1], (1, offset, 0)), psf).notices == ()


Z = np.arange(24)
LAMPS = {
    "flash": np.where(Z == 8, 2, 1),
    "two flashes": np.where((Z == 4) | (Z == 16), 1.3, 1),
    "two dim planes": np.where((Z == 8) | (Z == 9), 0.5, 1),
    "step": np.where(Z < 9, 1, 0.85),
    "beat": 1 + 0.05 * np.sin(1.3 * Z),
    "last plane": np.where(Z == 23, 1.5, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lamp", "hazy"), [*((lamp, True) for lamp in LAMPS), *((k, False) for k in list(LAMPS)[:3])]
)
def test_sudden_changes_of_the_lamp_are_evened_out(lamp, hazy):
    psf = widefield(23 if lamp == "step" else 10) if hazy else gaussian(1.6, 1.3, 1.3)
    photons = exposed(specimen("cells", (24, 56, 56), 2), psf, 600)[1]
    cut = corrected(record(photons * LAMPS[lamp][:, None, None], CAMERA), psf)
    left = np.log((cut.pixels - 100.0).sum(axis=(1, 2)) / photons.sum(axis=(1, 2)))
    assert np.abs(np.diff(left)).max() < 0.025
    assert kinds(cut) == {"flicker"}


def test_a_counting_detector_on_true_darkness_can_clip_at_any_level():
    image = record(exposed(specimen("spots", PLANE) - 0.001, gaussian(1.4, 1.4), 300)[1], (1, 0, 0))
    assert find_saturation([np.minimum(image, 173)], any_value=True) == 173
