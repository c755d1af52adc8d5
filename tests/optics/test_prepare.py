import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

from napari_hessian_deconv._solve.psf import cut_to
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.models import psf_from_optics
from napari_hessian_deconv.optics.prepare import flatten_psf, prepare_psf
from napari_hessian_deconv.optics.width import find_peak, fwhm
from tests.optics.spots import misplaced_light, spot

OPTICS = Optics("widefield", 1.3, 520)
VOXEL = (0.25, 0.08, 0.08)


@pytest.fixture(scope="module")
def widefield():
    psf = cut_to(psf_from_optics(OPTICS, VOXEL, image_shape=(20, 96, 96)).data, (10, 24, 24))
    return psf / psf.sum()


def prepared(psf, **keywords):
    return prepare_psf(psf, image_ndim=psf.ndim, **keywords)


def assert_untouched(psf):
    result = prepared(psf)
    assert result.notices == ()
    np.testing.assert_allclose(result.data, psf / psf.sum(dtype=float), rtol=1e-5)


def test_a_widefield_psf_that_is_short_for_its_stack_is_warned_of(widefield):
    short = widefield[len(widefield) // 2 - 6 : len(widefield) // 2 + 7]
    assert [one.kind for one in prepared(short, image_planes=40).warnings] == ["psf-cut-short"]
    assert not prepared(short, image_planes=13).warnings
    confocal = psf_from_optics(Optics("confocal", 1.3, 520), VOXEL).data
    for psf in (confocal, spot((15, 15, 15), (7, 7, 7), (2, 2, 2)), short[6]):
        assert not prepared(psf, image_planes=400).warnings


def test_clean_widefield_psfs_are_untouched(widefield):
    for psf in (
        widefield,
        widefield[10],
        widefield[5:-5, 14:-14, 14:-14],
        widefield[:-1, :-1, :-1],
    ):
        assert_untouched(psf)
    assert_untouched(widefield.sum(axis=0))
    deep = Optics("widefield", 1.4, 520, sample_index=1.33, depth_um=10)
    assert_untouched(psf_from_optics(deep, VOXEL, image_shape=(20, 64, 64)).data)


@pytest.mark.parametrize(
    "kernel",
    [
        np.ones((9, 9)),
        np.ones((1, 7)),
        np.ones((1, 1)),
        spot((9, 9), (4, 4), (4, 4)),
        spot((15, 15), (7, 7), (3, 3)),
        spot((12, 12), (6, 6), (2, 2)),
        1 / (1 + np.hypot(*np.ogrid[-7:8, -7:8]) ** 2),
    ],
)
def test_broad_and_flat_kernels_are_untouched(kernel):
    assert_untouched(kernel)


def test_theoretical_psf_files_are_untouched(data_dir):
    for path in [*data_dir.glob("suite/*_psf.tif"), data_dir / "real/beadstack_psf64.tif"]:
        assert_untouched(tifffile.imread(path))


@pytest.mark.parametrize("name", ["epfl_bead25_kernel", "epfl_bars25_kernel"])
def test_psf_files_that_peak_between_voxels_say_so(data_dir, name):
    result = prepared(tifffile.imread(data_dir / f"real/{name}.tif"))
    assert result.notices[-1].kind == "psf-off-centre" and not result.warnings


@pytest.mark.parametrize("offset", [100, 0, -20])
@pytest.mark.parametrize("ndim", [2, 3])
def test_background_and_noise_go_but_the_haze_stays(widefield, offset, ndim):
    clean = widefield if ndim == 3 else widefield[10]
    rng = np.random.default_rng(0)
    scene = np.pad(clean / clean.max(), [(0, 0), (30, 10), (10, 20)][-ndim:])
    measured = rng.normal(rng.poisson(5000 * scene), 3) + offset
    measured[..., 2, 3] = measured[..., 58, 38] = 60000
    result = prepared(measured)
    assert misplaced_light(result.data, clean) < 0.15
    assert result.data.max() == pytest.approx(clean.max() / clean.sum(), rel=0.15)
    assert "Removed" in result.notices[0] and "Centred" in result.notices[1]
    assert not result.warnings


@given(
    shape=array_shapes(min_dims=2, max_dims=3, min_side=22, max_side=27), shift=st.integers(-3, 3)
)
def test_any_origin_ends_up_in_the_middle(shape, shift):
    sigma = (1.1, 1.6, 1.3)[-len(shape) :]
    psf = spot(shape, np.array(shape) // 2, sigma)
    for stored in (np.roll(psf, shift, (0, -1)), np.fft.ifftshift(psf), np.fft.ifftshift(psf, -1)):
        assert misplaced_light(prepared(stored).data, psf) < 1e-3


def test_a_tightly_cropped_measurement_loses_its_offset_with_a_warning():
    clean = spot((11, 9, 9), (5, 4, 4), (2, 2, 2))
    result = prepared(np.random.default_rng(0).poisson(3000 * clean) + 1000)
    assert misplaced_light(result.data, clean) < 0.03
    assert "too tightly" in result.warnings[0]


def test_widefield_psf_with_its_origin_in_the_corner(widefield):
    result = prepared(np.fft.ifftshift(widefield))
    np.testing.assert_allclose(result.data, widefield, rtol=1e-5)
    assert "corner" in result.notices[0]


@pytest.mark.parametrize("ratios", [(2, 2, 2), (0.6, 0.5, 0.5), (1, 1.7, 0.8)])
def test_resampling_matches_the_model_on_the_new_voxels(ratios):
    optics, own = Optics("gaussian", fwhm_um=(0.8, 0.3, 0.3)), (0.2, 0.06, 0.06)
    wanted = tuple(np.multiply(own, ratios))
    psf = psf_from_optics(optics, own).data[:-1]
    result = prepared(psf, psf_voxel_size_um=own, image_voxel_size_um=wanted)
    assert misplaced_light(result.data, psf_from_optics(optics, wanted).data) < 0.08
    assert result.voxel_size_um == wanted and "Resampled" in result.notices[0]


def test_voxel_sizes_in_different_units_are_caught(widefield):
    nanometres = (250, 80, 80)
    with pytest.raises(ValueError, match="in µm"):
        prepared(widefield, psf_voxel_size_um=nanometres, image_voxel_size_um=VOXEL)
    assert prepared(widefield, psf_voxel_size_um=VOXEL, image_voxel_size_um=nanometres).warnings


def test_an_unknown_voxel_size_is_stated(widefield):
    result = prepared(widefield, psf_voxel_size_um=VOXEL[1:], image_voxel_size_um=VOXEL)
    assert result.voxel_size_um == VOXEL and "PSF's z step is unknown" in result.notices[0]


def test_an_empty_surround_is_trimmed(widefield):
    np.testing.assert_allclose(prepared(np.pad(widefield, 20)).data, widefield, rtol=1e-5)


def test_a_stack_serves_a_plane(widefield):
    off_focus = widefield[4:]
    for plane, expected in (("focal", widefield[10]), ("projection", off_focus.sum(axis=0))):
        result = prepare_psf(off_focus[None], image_ndim=2, psf_voxel_size_um=VOXEL, plane=plane)
        assert misplaced_light(result.data, expected) < 1e-5
        assert misplaced_light(flatten_psf(off_focus, plane), expected) < 1e-5
        assert result.voxel_size_um == VOXEL[1:]


@pytest.mark.parametrize(
    ("name", "widths", "tight"),
    [
        ("real/haase_confocal_psf", (4.7, 10.7, 7.5), False),
        ("real/pyotf_bead_wl520_na0.85_xy130_z300", (4.4, 3.1, 3), False),
        ("formats/ij_zyx_unit_nm", (18.4, 5.8, 9.5), True),
    ],
)
def test_measured_psfs(data_dir, name, widths, tight):
    result = prepared(tifffile.imread(data_dir / f"{name}.tif"))
    data = result.data
    assert data.min() >= 0 and max(data.shape) < 90 and bool(result.warnings) == tight
    assert np.abs(np.array(data.shape) // 2 - find_peak(data)).max() <= 2
    assert fwhm(data) == pytest.approx(widths, rel=0.05)
    assert misplaced_light(prepared(data).data, data) < 0.01


def test_doubtful_psfs_are_warned_of():
    beads = spot((64, 64), (20, 20), (2, 2)) + spot((64, 64), (40, 45), (2, 2))
    assert "not one compact spot" in prepared(beads).warnings[0]
    assert "cut off" in prepared(spot((15, 21, 21), (0, 10, 10), (2, 2, 2))).warnings[0]


@given(shape=array_shapes(min_dims=2, max_dims=3, max_side=14), seed=st.integers(0, 99))
def test_any_array_gives_a_valid_psf_and_is_not_modified(shape, seed):
    psf = np.random.default_rng(seed).exponential(size=shape) ** 3 * 10.0 ** (2 * seed - 99)
    psf.setflags(write=False)
    data = prepared(psf).data
    assert data.min() >= 0 and data.sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.zeros((5, 5)), "empty"),
        (np.zeros((0, 5)), "empty"),
        (np.full((5, 5), np.nan), "NaN"),
        (-np.ones((5, 5)), "negative"),
        (np.ones((5, 5), complex), "complex"),
        (np.ones(5), "1-D"),
        (np.ones((2, 3, 5, 5)), "4 axes"),
    ],
)
def test_bad_psfs_are_refused(psf, message):
    with pytest.raises(ValueError, match=message):
        prepare_psf(psf, image_ndim=3)


@pytest.mark.parametrize(
    ("shape", "centre"),
    [((16, 16), (7.5, 7.5)), ((21, 21), (10.3, 7.6)), ((18, 17, 18), (8.5, 8, 8.5))],
)
def test_a_psf_is_centred_to_a_fraction_of_a_voxel(shape, centre):
    sigma = (1.3, 1.8, 1.5)[-len(shape) :]
    result = prepared(spot(shape, centre, sigma))
    assert misplaced_light(result.data, spot(shape, np.array(shape) // 2, sigma)) < 0.01
    assert result.notices[0].kind == "psf-centred" and not result.warnings


def test_a_psf_too_narrow_to_interpolate_says_how_it_shifts_the_result():
    psf = spot((5, 5), (2, 2.3), (0.5, 0.5))
    (said,) = prepared(psf).notices
    assert said.kind == "psf-off-centre" and "0 × -0.3 voxels" in said
    assert misplaced_light(prepared(psf).data, psf) < 1e-3


def test_a_psf_with_one_cone_cut_off_is_warned_of(widefield):
    for cut in (widefield[7:], widefield[:-6]):
        assert [one.kind for one in prepared(cut).warnings] == ["psf-cut-short"]
