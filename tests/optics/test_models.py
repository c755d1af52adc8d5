from dataclasses import replace

import microscPSF.microscPSF as microscpsf
import numpy as np
import psf as gohlke
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j1

from napari_hessian_deconv.optics.diffraction import Lens
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.models import (
    axial_scale,
    nyquist_um,
    point_image,
    psf_from_optics,
)
from napari_hessian_deconv.optics.prepare import prepare_psf
from napari_hessian_deconv.optics.width import fwhm

OIL = Optics("widefield", 1.4, 520)


def core(psf, reach):
    window = (slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(psf.shape, reach, strict=True))
    part = psf[tuple(window)]
    return part / part.max()


@pytest.mark.parametrize("pixel", [(0.04, 0.04), (0.3, 0.3), (0.1, 0.25)])
def test_focal_plane_at_low_aperture_is_the_airy_pattern_summed_over_each_pixel(pixel):
    pixel = np.multiply(pixel, 14)
    fine = (np.arange(7 * 40) + 0.5) / 40 - 3.5
    v = 2 * np.pi * 0.1 / 0.52 * np.hypot(fine[:, None] * pixel[0], fine * pixel[1])
    expected = ((j1(v) / v) ** 2).reshape(7, 40, 7, 40).sum(axis=(1, 3))
    ours = core(psf_from_optics(Optics("widefield", 0.1, 520), pixel).data, (3, 3))
    np.testing.assert_allclose(ours, expected / expected.max(), atol=3e-3)


@pytest.mark.parametrize(
    ("aperture", "immersion", "sample", "depth"),
    [
        (1.4, 1.515, 1.515, 0),
        (1.3, 1.515, 1.4, 8),
        (1.4, 1.515, 1.333, 3),
        (1.45, 1.515, 1.333, 0.1),
        (1.2, 1.333, 1.45, 10),
        (0.75, 1.0, 1.33, 20),
    ],
)
def test_widefield_agrees_with_the_vectorial_model_of_psfmodels(aperture, immersion, sample, depth):
    psfmodels = pytest.importorskip("psfmodels")
    optics = Optics("widefield", aperture, 640, None, immersion, sample, depth)
    ours = point_image(optics, (0.1, 0.02, 0.02), (8, 30, 30))
    focus = Lens.of(optics, 640).best_focus_um() + 0.1 * np.arange(-8, 9)
    parameters = {"NA": aperture, "ni": immersion, "ni0": immersion, "ns": sample}
    # Their z is offset by a share of the depth.
    focus += depth * (1 - immersion / sample)
    theirs = psfmodels.vectorial_psf(focus, 61, 0.02, depth, 0.64, parameters)
    np.testing.assert_allclose(ours / ours.max(), theirs, atol=0.012)
    assert theirs[:, 30, 30].argmax() == 8


def test_widefield_meets_the_scalar_model_of_microscpsf_at_a_low_aperture():
    optics = Optics("widefield", 0.3, 640, None, 1.0, 1.33, 1500)
    ours = point_image(optics, (2, 0.1, 0.1), (8, 30, 30))[:, 30, 30:]
    focus = Lens.of(optics, 640).best_focus_um() + 2 * np.arange(-8, 9)
    parameters = {"NA": 0.3, "ni": 1.0, "ni0": 1.0, "ns": 1.33}
    # Their offsets move the objective away from the sample.
    theirs = microscpsf.gLZRFocalScan(
        microscpsf.m_params | parameters, 0.1 * np.arange(31), -focus, pz=1500, wvl=0.64
    )
    np.testing.assert_allclose(ours / ours.max(), theirs / theirs.max(), atol=0.015)


@pytest.mark.parametrize(
    ("model", "pinhole_au", "kind"),
    [
        ("confocal", 0.3, gohlke.CONFOCAL),
        ("confocal", 1, gohlke.CONFOCAL),
        ("confocal", 2, gohlke.CONFOCAL),
        ("two-photon", 1, gohlke.TWOPHOTON),
    ],
)
def test_scanning_models_agree_with_the_psf_package(model, pinhole_au, kind):
    # At a high aperture that package is wider than both psfmodels and a sum over dipoles.
    excitation = 900 if model == "two-photon" else 488
    optics = Optics(model, 0.5, 520, excitation, 1.333, pinhole_au=pinhole_au)
    theirs = gohlke.PSF(
        gohlke.ISOTROPIC | kind,
        shape=(17, 101),
        dims=(16 * 0.5, 100 * 0.025),
        ex_wavelen=excitation,
        em_wavelen=520,
        num_aperture=0.5,
        refr_index=1.333,
        pinhole_radius=pinhole_au * 0.61 * 0.52 / 0.5,
        pinhole_shape="round",
        underfilling=0.01,  # A laser that fills the pupil evenly.
    ).data
    ours = core(point_image(optics, (0.5, 0.025, 0.025), (12, 40, 40)), (12, 40, 40))
    np.testing.assert_allclose(ours[12:, 40, 40:], theirs[:13, :41] / theirs.max(), atol=0.025)


def test_closing_the_pinhole_narrows_the_psf_by_root_two():
    widths = [
        fwhm(psf_from_optics(Optics("confocal", 0.24, 500, 500, pinhole_au=au), (0.1, 0.1)).data)
        for au in (0, 20)
    ]
    assert widths[1][0] * 0.1 == pytest.approx(0.514 * 0.5 / 0.24, rel=0.01)
    assert widths[1][0] / widths[0][0] == pytest.approx(np.sqrt(2), rel=0.025)


def test_widefield_resembles_a_measured_bead(data_dir):
    bead = tifffile.imread(data_dir / "real/pyotf_bead_wl520_na0.85_xy130_z300.tif")
    measured = prepare_psf(bead, image_ndim=3).data
    model = psf_from_optics(Optics("widefield", 0.85, 520), (0.3, 0.13, 0.13)).data
    ratios = np.divide(fwhm(measured), fwhm(model))
    # The bead's size and the objective's aberrations can only widen it.
    assert (ratios > 1).all() and (ratios < 1.4).all()
    pair = [core(psf, (8, 12, 12)).ravel() for psf in (measured, model)]
    assert np.corrcoef(pair)[0, 1] > 0.85


@pytest.mark.parametrize("sigma", [0.45, 0.8, 1.5, 4])
def test_gaussian_has_the_stated_sigma(sigma):
    data = psf_from_optics(Optics("gaussian", sigma_um=0.1 * sigma), (0.1, 0.1)).data
    squares = (np.arange(len(data)) - len(data) // 2) ** 2
    assert np.sqrt(data.sum(axis=1) @ squares) == pytest.approx(sigma, rel=2e-3)


def test_gaussian_has_the_stated_fwhm():
    optics, voxel = Optics("gaussian", fwhm_um=(0.9, 0.3, 0.4)), (0.2, 0.05, 0.05)
    assert fwhm(psf_from_optics(optics, voxel).data, voxel) == pytest.approx(optics.fwhm_um, 0.01)
    assert fwhm(psf_from_optics(optics, voxel[1:]).data) == pytest.approx((6, 8), 0.01)


@given(
    model=st.sampled_from(["widefield", "confocal", "two-photon", "light-sheet", "spinning-disk"]),
    aperture=st.floats(0.1, 1.49),
    sample_index=st.floats(1.33, 1.55),
    depth=st.sampled_from([0, 0.2, 5, 300]),
    voxel=st.tuples(st.floats(0.1, 60), st.floats(0.2, 60), st.floats(0.2, 60)),
    shape=st.tuples(st.integers(1, 24), st.integers(1, 64), st.integers(1, 64)),
)
def test_any_optics_give_a_centred_psf_that_suits_the_image(
    model, aperture, sample_index, depth, voxel, shape
):
    optics = Optics(model, aperture, 520, sample_index=sample_index, depth_um=depth)
    data = psf_from_optics(optics, np.multiply(voxel, nyquist_um(optics)), image_shape=shape).data
    assert data.min() >= 0 and data.sum() == pytest.approx(1, abs=1e-4)
    assert all(n % 2 and n < 2 * size for n, size in zip(data.shape, shape, strict=True))
    np.testing.assert_array_equal(data, data[:, ::-1, ::-1])
    assert data[tuple(n // 2 for n in data.shape)] > 0.7 * data.max()


def test_support_follows_the_optics():
    voxel = (0.2, 0.065, 0.065)
    widefield = psf_from_optics(OIL, voxel).data
    confocal = psf_from_optics(Optics("confocal", 1.4, 520), voxel).data
    assert all(a > 2 * b for a, b in zip(widefield.shape, confocal.shape, strict=True))
    light = widefield.sum(axis=(1, 2))
    assert light.min() > 0.5 * light.max()


def test_sampling_far_from_nyquist_is_warned_of():
    assert nyquist_um(OIL) == pytest.approx((0.278, 0.0929, 0.0929), rel=0.01)
    assert not psf_from_optics(OIL, (0.2, 0.065, 0.065)).warnings
    assert "undersampled" in psf_from_optics(OIL, (1.5, 0.065, 0.065)).warnings[0]
    assert "oversampled" in psf_from_optics(OIL, (0.01, 0.01)).warnings[0]


@pytest.mark.parametrize("voxel", [(0.5, 0.1, 0.1), (0.2, 0.2), (0.02, 0.02)])
def test_sampling_a_little_off_nyquist_gets_a_calm_note(voxel):
    psf = psf_from_optics(OIL, voxel)
    (note,) = (one for one in psf.notices if one.kind == "sampling")
    assert note.level == "done" and "sampled" not in note and not psf.warnings


@pytest.mark.parametrize("shape", [None, (4, 8, 8), (64, 2048, 2048)])
@pytest.mark.parametrize(
    ("voxel", "message"),
    [
        ((200, 65, 65), "voxel size is probably in nm.*0.2 × 0.065 × 0.065"),
        ((200, 0.065, 0.065), "z step is probably in nm.*0.2 × 0.065 × 0.065"),
        ((65, 65), "in nm"),
        ((2e-4, 6.5e-5, 6.5e-5), "in mm"),
        ((2e-7, 6.5e-8, 6.5e-8), "in metres"),
    ],
)
def test_a_voxel_size_in_another_unit_is_refused_with_that_unit(voxel, message, shape):
    with pytest.raises(ValueError, match=message):
        psf_from_optics(OIL, voxel, image_shape=shape)


@pytest.mark.parametrize("micrometres", [25, 50, 95.5])
def test_a_pinhole_in_micrometres_is_refused(micrometres):
    with pytest.raises(ValueError, match="in µm"):
        psf_from_optics(Optics("confocal", 1.4, 520, pinhole_au=micrometres), (0.05, 0.05))


def test_a_mismatch_is_reported_with_its_axial_scale_and_the_assumed_direction():
    deep, voxel = replace(OIL, sample_index="water", depth_um=8), (0.2, 0.1, 0.1)
    said = {one.kind: one for one in psf_from_optics(deep, voxel, image_shape=(9, 9, 9)).notices}
    assert said["direction-assumed"].level == "assumed"
    assert f"{axial_scale(deep):.2f} times" in said["axial-scale"]
    for optics in (OIL, replace(deep, direction="away")):
        notices = psf_from_optics(optics, voxel, image_shape=(9, 9, 9)).notices
        assert "direction-assumed" not in [one.kind for one in notices]


def test_a_thick_sample_has_the_psf_of_all_its_planes():
    psf = psf_from_optics(replace(OIL, thickness_um=4.1), (0.1, 0.1), image_shape=(200, 200))
    planes = point_image(OIL, (0.1, 0.1, 0.1), (20, *np.floor_divide(psf.data.shape, 2)))
    assert planes.sum() > 0.98 * len(planes)
    np.testing.assert_allclose(
        psf.data, planes.sum(axis=0) / planes.sum(), atol=0.01 * psf.data.max()
    )
    assert [one.level for one in psf.notices if one.kind == "haze-removed"] == ["assumed"]


@pytest.mark.parametrize(
    ("optics", "voxel", "message"),
    [
        (OIL, (0.1,), "voxel size"),
        (OIL, None, "voxel size"),
        (OIL, (0.1, 0), "voxel size"),
        (OIL, (2e-7, 6e-8, 6e-8), "in µm"),
        (Optics("gaussian", fwhm_um=250), (0.1, 0.1, 0.1), "in µm"),
        (Optics("gaussian", fwhm_um=(1, 1)), (0.1, 0.1, 0.1), "2 widths"),
    ],
)
def test_bad_lengths_are_refused(optics, voxel, message):
    with pytest.raises(ValueError, match=message):
        psf_from_optics(optics, voxel)
