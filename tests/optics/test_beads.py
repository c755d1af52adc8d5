import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_hessian_deconv._solve.psf import cut_to
from napari_hessian_deconv.optics.beads import psf_from_beads
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.models import psf_from_optics
from napari_hessian_deconv.optics.prepare import prepare_psf
from napari_hessian_deconv.optics.width import fwhm
from tests.optics.spots import misplaced_light, spot

SHAPE, SIGMA = (25, 160, 160), np.array([1.8, 1.3, 1.6])
GOOD = [
    (12.5, 30.5, 30.5),
    (11.2, 30.3, 80.5),
    (13.4, 80.5, 29.6),
    (12, 81, 80.4),
    (11.5, 130, 30.5),
]
CLIPPED = [(12, 1.5, 120), (12, 110, 158)]
PAIRS = [(12, 40, 128), (12, 42.5, 130.5), (12, 130, 80), (12, 130, 88)]
SATURATED = [(12, 130, 130)]


def field(centres, ndim, height=800):
    return sum(height * spot(SHAPE[-ndim:], c[-ndim:], SIGMA[-ndim:]) for c in centres)


def recorded(photons, seed=0):
    rng = np.random.default_rng(seed)
    return np.clip(rng.normal(rng.poisson(photons) + 100, 2), 0, 4095).round().astype(np.uint16)


def ideal(ndim):
    return spot((21,) * ndim, (10,) * ndim, SIGMA[-ndim:])


@pytest.mark.parametrize("ndim", [2, 3])
def test_bad_beads_are_counted_and_the_rest_averaged(ndim):
    image = recorded(field(GOOD + CLIPPED + PAIRS, ndim) + field(SATURATED, ndim, 30000))
    image[..., 55, 55] = image[..., 85, 86] = 4095
    result = psf_from_beads(image, (0.2, 0.07, 0.07))
    assert "Averaged 5 of 11 beads" in result.notices[0] and "µm" in result.notices[0]
    assert result.notices[1] == "Rejected 3 clumped, 2 clipped by the edge, 1 saturated."
    # Aligning to whole voxels would widen these beads by 3 to 7%.
    assert fwhm(result.data) == pytest.approx(2.3548 * SIGMA[-ndim:], rel=0.025)
    assert misplaced_light(result.data, ideal(ndim)) < 0.04
    assert not result.warnings


def test_beads_above_or_below_the_stack_are_clipped():
    image = recorded(field([*GOOD, (0, 130, 130), (23.5, 80, 130)], 3))
    assert psf_from_beads(image).notices[1] == "Rejected 2 clipped by the edge."


def test_dim_beads_on_an_uneven_background_with_missing_pixels():
    image = recorded(field(GOOD, 2, 150) + np.linspace(0, 15, 160)).astype(float)
    image[60:63] = np.nan
    result = psf_from_beads(image)
    assert "5 of 5" in result.notices[0]
    assert misplaced_light(result.data, ideal(2)) < 0.1


def test_a_brilliant_aggregate_does_not_hide_the_beads():
    photons = field(GOOD, 2, 300) + 20000 * spot(SHAPE[1:], (120, 120), (5, 5))
    result = psf_from_beads(np.random.default_rng(0).poisson(photons + 20))
    assert result.notices[1] == "Rejected 1 clumped."
    assert misplaced_light(result.data, ideal(2)) < 0.07


def test_widefield_beads_keep_their_haze():
    voxel = (0.3, 0.1, 0.1)
    psf = psf_from_optics(Optics("widefield", 1.1, 520), voxel, image_shape=(20, 100, 100)).data
    psf = cut_to(psf, (10, 25, 25))
    psf /= psf.sum()
    photons = np.zeros((25, 160, 160))
    for index, (y, x) in enumerate([(10, 10), (15, 90), (80, 20), (95, 100)]):
        bead = ndimage.shift(np.pad(psf, 2), (0.2 * index, 0.4, -0.15 * index)).clip(0)
        photons[:, y : y + bead.shape[1], x : x + bead.shape[2]] += 3000 * bead / psf.max()
    result = psf_from_beads(recorded(photons), voxel)
    assert "4 of 4" in result.notices[0]
    assert misplaced_light(result.data, psf) < 0.12
    assert misplaced_light(prepare_psf(result.data, image_ndim=3).data, result.data) < 0.01


def test_a_glowing_mountant_is_not_part_of_a_confocal_psf():
    glow = 8.0 * (np.arange(25) > 14)[:, None, None]
    result = psf_from_beads(recorded(field(GOOD, 3) + glow))
    assert misplaced_light(result.data, ideal(3)) < 0.05


def test_a_known_saturation_level_is_honoured():
    image = recorded(field(GOOD, 2) + field(SATURATED, 2, 2000))
    assert psf_from_beads(image, saturation=1500).notices[1] == "Rejected 1 saturated."


@pytest.mark.slow
def test_measured_beads_match_the_published_average(data_dir):
    result = psf_from_beads(tifffile.imread(data_dir / "real/haase_confocal_beads.tif"))
    published = tifffile.imread(data_dir / "real/haase_confocal_psf.tif")
    assert "4 of 4" in result.notices[0] and not result.warnings
    assert fwhm(result.data) == pytest.approx(fwhm(published), rel=0.08)


@pytest.mark.parametrize("name", ["pyotf_bead_wl520_na0.85_xy130_z300", "beadstack_psf64"])
def test_a_single_bead(data_dir, name):
    stack = tifffile.imread(data_dir / f"real/{name}.tif")
    result = psf_from_beads(stack)
    assert "1 of 1" in result.notices[0]
    assert fwhm(result.data) == pytest.approx(fwhm(stack - np.median(stack)), rel=0.04)


def test_filaments_are_not_taken_for_beads(data_dir):
    assert psf_from_beads(tifffile.imread(data_dir / "real/biosr_factin_widefield.tif")).warnings


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (recorded(np.zeros((20, 64, 64))), "No beads"),
        (np.zeros((64, 64)), "No beads"),
        (recorded(field(GOOD, 2, 30000)), "5 saturated.*lower the exposure"),
        (recorded(field(CLIPPED, 2)), "2 clipped"),
        (np.full((9, 9), np.nan), "no finite"),
        (np.ones((2, 3, 9, 9)), "one channel"),
    ],
)
def test_unusable_images_name_the_cause(image, message):
    with pytest.raises(ValueError, match=message):
        psf_from_beads(image)


def test_each_spot_is_listed_and_one_can_be_left_out():
    image = recorded(field(GOOD + CLIPPED, 3))
    beads = psf_from_beads(image, leave_out=[(30, 81)]).beads
    used = sorted(bead.centre for bead in beads if bead.used)
    np.testing.assert_allclose(used, sorted(GOOD[:1] + GOOD[2:]), atol=0.15)
    assert sorted(bead.fault for bead in beads if bead.fault)[1:] == [
        "clipped by the edge",
        "left out",
    ]
    with pytest.raises(ValueError, match="no bead to leave out"):
        psf_from_beads(image, leave_out=[(55, 55)])


@pytest.mark.parametrize(("sigma", "count"), [((2.2, 5, 5), 4), ((3, 3, 3), 2), ((6, 6), 4)])
def test_dim_beads_on_fine_pixels_keep_their_width(sigma, count):
    ndim, places = len(sigma), [(12, 28, 28), (12, 84, 84), (12, 28, 84), (12, 84, 28)][:count]
    photons = 3 + 30 * sum(spot((25, 112, 112)[-ndim:], at[-ndim:], sigma) for at in places)
    widths = [fwhm(psf_from_beads(recorded(photons, seed)).data) for seed in range(3)]
    assert np.mean(widths / (2.3548 * np.array(sigma))) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("planes", "warned"), [(np.s_[:], False), (np.s_[8:], True), (np.s_[:17], True)]
)
def test_beads_near_an_end_of_a_widefield_stack_are_warned_of(planes, warned):
    voxel, optics = (0.25, 0.1, 0.1), Optics("widefield", 1.4, 520)
    psf = cut_to(psf_from_optics(optics, voxel, image_shape=(25, 64, 64)).data, (12, 30, 30))
    result = psf_from_beads(recorded(3000 * psf / psf.max())[planes], voxel)
    assert [one.kind for one in result.warnings] == ["psf-cut-short"] * warned


@pytest.mark.slow
def test_the_model_makes_up_for_a_cone_that_was_cut_short():
    voxel, optics = (0.25, 0.1, 0.1), Optics("widefield", 1.4, 520)
    psf = cut_to(psf_from_optics(optics, voxel, image_shape=(25, 64, 64)).data, (12, 30, 30))
    result = psf_from_beads(recorded(3000 * psf / psf.max())[9:], voxel, optics=optics)
    assert not result.warnings and abs(result.optics.spherical_rad) < 0.03
