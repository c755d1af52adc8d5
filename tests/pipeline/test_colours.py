"""Chromatic shift and bleed-through. Spots are drawn where each channel sees them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_hessian_deconv import (
    Alignment,
    Calibration,
    alignment_from_beads,
    assess,
    calibrate,
    crosstalk_from_controls,
    restore,
)
from tests.pipeline.scenes import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

VOXEL, SIGMA, DARK = np.array((0.25, 0.1, 0.1)), 1.5, 100
FIXED = {"tau": 0.01, "noise": (1, DARK, 0), "corrections": False}
BLEED = np.array([(1, 0.08), (0.35, 1)])


def spots(shape, places, light=3000.0):
    lines = [
        np.exp(-0.5 * ((np.arange(size) - at[:, None]) / SIGMA) ** 2) / (2.5066 * SIGMA)
        for size, at in zip(shape, places.T, strict=True)
    ]
    return light * np.einsum("nz,ny,nx->zyx" if len(shape) == 3 else "ny,nx->yx", *lines)


def seen_at(places, shape, shift, magnification=1.0, degrees=0.0):
    middle = (np.array(shape) - 1) / 2
    moved = places - middle
    turned = (moved[:, -1] + 1j * moved[:, -2]) * magnification * np.exp(1j * np.radians(degrees))
    moved[:, -2], moved[:, -1] = turned.imag, turned.real
    return moved + middle + shift


def scattered(rng, shape):
    grid = np.stack(np.meshgrid(*(np.arange(14, n - 12, 20) for n in shape[-2:])), -1).reshape(
        -1, 2
    )
    places = grid + rng.uniform(-3, 3, grid.shape)
    depths = shape[0] / 2 + rng.uniform(-1.5, 1.5, len(grid))
    return np.column_stack([depths, places]) if len(shape) == 3 else places


def recorded(rng, light):
    return (rng.poisson(np.add(light, 2)) + DARK).astype(np.uint16)


def two_colours(seed, shape, *warp, light=3000.0):
    rng = np.random.default_rng(seed)
    places = scattered(rng, shape)
    both = (places, seen_at(places, shape, *warp))
    return recorded(rng, [spots(shape, one, light) for one in both])


def two_dyes(seed, amounts=(1, 1), shape=(70, 70)):
    """The recording, and each dye's light without the other's."""
    rng = np.random.default_rng(seed)
    dyes = np.array([spots(shape, rng.uniform(5, 65, (12, 2)), 6000.0 * n) for n in amounts])
    return recorded(rng, np.tensordot(BLEED, dyes, 1)), dyes


def pearson(image):
    return np.corrcoef(image[..., 6:-6, 6:-6].reshape(2, -1))[0, 1]


@settings(max_examples=6)
@given(
    st.tuples(st.floats(-2, 2), st.floats(-5, 5), st.floats(-5, 5)),
    st.floats(0.985, 1.015),
    st.floats(-1, 1),
    st.sampled_from([(110, 130), (18, 110, 130)]),
)
def test_beads_give_the_shift_the_magnification_and_the_rotation(shift, size, degrees, shape):
    shift, voxel = np.array(shift[-len(shape) :]), VOXEL[-len(shape) :]
    found = alignment_from_beads(two_colours(0, shape, shift, size, degrees, light=3e4), voxel)
    np.testing.assert_allclose(found.shifts_um[1], shift * voxel, atol=0.008)
    assert found.magnifications[1] == pytest.approx(size, abs=6e-4)
    assert found.rotations_deg[1] == pytest.approx(degrees, abs=0.04)
    assert 0 < found.errors_nm[1] < 15 and found.beads > 15


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(90, 110), (16, 70, 70)], ids=str)
def test_identical_channels_coincide_and_the_first_stays_where_it_is(shape):
    warp = (1.2, -1.6, 2.3)[-len(shape) :], 1.02, 1.0
    voxel, psf = VOXEL[-len(shape) :], gaussian(*[SIGMA] * len(shape))
    beads = alignment_from_beads(two_colours(1, shape, *warp, light=3e4), voxel)
    image, how = two_colours(2, shape, *warp, light=8e3), {"voxel_size": tuple(voxel), **FIXED}
    apart, aligned = (
        restore(image, psf, axes="CZYX" if len(shape) == 3 else "CYX", alignment=one, **how)
        for one in (None, beads)
    )
    assert pearson(apart.image) < 0.3 and pearson(aligned.image) > 0.9
    np.testing.assert_allclose(aligned.image[0], apart.image[0], rtol=1e-4)
    assert any(one.kind == "aligned" and " nm " in one for one in aligned.notices)


@pytest.mark.slow
def test_bleed_through_lies_where_its_channel_does_in_tiles_and_on_a_device_too():
    pytest.importorskip("torch")
    shape, warp = (130, 150), ((-1.6, 2.3), 1.02, 1.0)
    rng, psf = np.random.default_rng(3), gaussian(SIGMA, SIGMA)
    dyes = [scattered(rng, shape), scattered(rng, shape) + 9]
    seen = [[spots(shape, seen_at(dye, shape, *one)) for dye in dyes] for one in ((0,), warp)]
    image = recorded(rng, np.einsum("cd,cdyx->cyx", BLEED, seen))
    beads = Alignment(((0, 0), (-0.16, 0.23)), (0.1, 0.1), (1, 1.02), (0, 1.0))
    how = {"axes": "CYX", "alignment": beads, "crosstalk": BLEED, **FIXED}
    whole = restore(image, psf, **how).image
    first, second = spots(shape, dyes[0]) > 5, spots(shape, dyes[1]) > 0.5
    ghosts, light = ((one - DARK - 2)[first & ~second].sum() for one in whole[::-1])
    assert ghosts < 0.02 * light
    for more in ({"memory": "5 MB"}, {"device": "torch-cpu"}):
        assert 0 < np.std(restore(image, psf, **how, **more).image - whole) < 0.06 * whole.std()


@pytest.mark.slow
@pytest.mark.parametrize("region", [None, np.s_[60:, 70:]], ids=["whole", "corner"])
def test_the_evidence_lies_where_the_aligned_result_does(region):
    shape, warp = (130, 150), ((-4.2, 5.3), 1.04, 0)
    beads = Alignment(((0, 0), (-0.42, 0.53)), (0.1, 0.1), (1, 1.04))
    how = {"axes": "CYX", "alignment": beads, "region": region, **FIXED}
    found = assess(two_colours(6, shape, *warp), gaussian(SIGMA, SIGMA), at=(1,), **how)
    bright = found.peaks & (found.image > 300)
    assert bright.sum() > 5 and found.real[bright].all()


def test_controls_give_the_matrix():
    controls = [two_dyes(seed, amounts)[0] for seed, amounts in enumerate(np.eye(2))]
    np.testing.assert_allclose(crosstalk_from_controls(controls), BLEED, atol=0.01)
    with pytest.warns(UserWarning, match="order"), pytest.raises(ValueError, match="order"):
        crosstalk_from_controls(controls[::-1])
    with pytest.raises(ValueError, match="one control for each dye"):
        crosstalk_from_controls(controls[:1])


@pytest.mark.slow
def test_each_dye_gets_its_own_light_and_none_goes_negative():
    image, dyes = two_dyes(4)
    mixed, unmixed = (
        restore(image, gaussian(SIGMA, SIGMA), axes="CYX", crosstalk=one, **FIXED).image - DARK
        for one in (None, BLEED)
    )
    only_first = (dyes[0] > 30) & (dyes[1] < 0.1)
    assert mixed[1][only_first].sum() > 0.3 * mixed[0][only_first].sum()
    assert unmixed[1][only_first].sum() < 0.03 * unmixed[0][only_first].sum()
    np.testing.assert_allclose(unmixed.mean((1, 2)), dyes.mean((1, 2)) + 1.5, rtol=0.05)
    assert unmixed.min() >= 0


@pytest.mark.slow
def test_a_calibration_holds_both(tmp_path):
    image, psf = two_dyes(5)[0], gaussian(SIGMA, SIGMA)
    given = {"alignment": Alignment(((0, 0), (0.1, -0.2)), (0.1, 0.1)), "crosstalk": BLEED}
    calibrate(image, psf, axes="CYX", **given, **FIXED).save(tmp_path / "scope.json")
    later = restore(image, psf, axes="CYX", calibration=Calibration.load(tmp_path / "scope.json"))
    direct = restore(image, psf, axes="CYX", **given, **FIXED)
    np.testing.assert_allclose(later.image, direct.image, rtol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"crosstalk": np.eye(3)}, "for 3 channels, but the image has 2"),
        ({"crosstalk": np.ones((2, 2))}, "singular"),
        ({"crosstalk": [(2, 0), (0, 1)]}, "diagonal"),
        ({"crosstalk": [(1, 0, 0), (0, 1, 0)]}, "square"),
        ({"crosstalk": BLEED, "solver": "richardson-lucy"}, "admm"),
        ({"alignment": Alignment(np.zeros((3, 2)), (1, 1))}, "for 3 channels"),
        ({"alignment": "nowhere.json"}, "cannot be read"),
    ],
)
def test_what_does_not_fit_is_refused(keywords, words):
    with pytest.raises(ValueError, match=words):
        restore(two_dyes(0)[0], gaussian(SIGMA, SIGMA), axes="CYX", **keywords)


def test_too_few_beads_are_refused():
    with pytest.raises(ValueError, match=r"share 2 beads.*4 are needed"):
        alignment_from_beads(two_colours(0, (40, 50), (1, 1)), (0.1, 0.1))
