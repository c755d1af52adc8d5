"""The stacks come from the benchmarks' microscope, which shares nothing with the model."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.acquisitions import scenes
from benchmarks.acquisitions.cases import OIL, SMALL, WATER, Case, deep_cases, sound_cases
from napari_hessian_deconv._spec.result import Cancelled, checkpoint_for
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.engine.tuning import tune
from napari_hessian_deconv.optics._fit import fit as words
from napari_hessian_deconv.optics._fit import search
from napari_hessian_deconv.optics._fit.fit import fit_optics
from napari_hessian_deconv.optics._fit.trial import BEYOND, Specimen, make_trials, take_specimen
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.refinement.operators import BoxBlur

SHAPE = (16, 48, 48)
SOUND = Case("sound", scenes.vesicles, OIL, 500, 1, SHAPE)
WATERY = replace(OIL, sample=1.36, first_plane=2, towards=True)
DEEP = Case("deep", scenes.tubules, WATERY, 500, 1, (24, 64, 64))
COMA = replace(SOUND, scope=replace(WATER, coma=0.35j, astigmatism=0.3))


def fitted(case, image=None, mask=None, optics=None, **how):
    image = case.stacks()[0] if image is None else image
    tuning = tune(image, None, Settings(), mask, search=False)
    return fit_optics(image, optics or case.optics, case.scope.voxel, tuning, mask, **how)


@pytest.mark.slow
def test_a_mismatch_and_the_direction_are_found_despite_saturation_and_gaps():
    image = DEEP.stacks()[0].astype(float)
    image = np.minimum(image, np.quantile(image, 0.999))
    image[:, 20, 5:9] = np.nan
    shares = []
    fit = fitted(DEEP, image, progress=shares.append)
    assert fit.fitted.keys() == {"sample_index", "depth_um", "direction"}
    assert fit.optics.direction == "towards" and fit.deviance[1] < fit.deviance[0]
    found, true = ((1.515 - one.sample_index) * one.depth_um for one in (fit.optics, DEEP.told))
    assert found == pytest.approx(true, rel=0.3)
    assert fit.notice.kind == "psf-refined" and "Only the combination" in fit.notice
    assert shares == sorted(shares) and 0.5 < shares[-1] <= 1


@pytest.mark.slow
def test_aberrations_are_found_and_what_was_given_stays():
    typed = replace(COMA.optics, sample_index=1.333, astigmatism_rad=0.25)
    fit = fitted(COMA, optics=typed)
    assert fit.fitted == {"coma_y_rad": pytest.approx(0.35, abs=0.12)}
    assert fit.optics == replace(typed, **fit.fitted) and "coma" in fit.notice


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["none", "flicker", "smear", "dim", "noise", "flat"])
def test_a_sound_stack_keeps_the_ideal_psf(fault):
    rng, light = np.random.default_rng(0), SOUND.stacks()[0] - 100.0
    light = {
        "none": light,
        "flicker": light * rng.normal(np.linspace(1, 0.7, 16), 0.03)[:, None, None],
        "smear": ndimage.convolve1d(light, [0.25, 0.5, 0.25]),
        "dim": rng.poisson(light.clip(0) / 300),
        "noise": rng.normal(0, 3, SHAPE),
        "flat": 0 * light,
    }[fault]
    fit = fitted(SOUND, light + 100)
    assert (fit.optics, fit.fitted, fit.notice.kind) == (SOUND.optics, {}, "psf-kept")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2104, 2134])
def test_a_cell_with_a_bright_base_is_not_taken_for_a_mismatch(seed):
    assert not fitted(replace(sound_cases(1, seed)[0], shape=SMALL)).fitted


def proposed(image, optics, voxel):
    tuning = tune(image, None, Settings(), search=False)
    specimen = take_specimen(image, None, tuning, optics, voxel, lambda: None)
    score = search.Sharpness(specimen, optics, lambda: None)
    return search.finalists(score, optics, search.first_look(score, optics), lambda _: None)


@pytest.mark.slow
@pytest.mark.parametrize("crop", [np.s_[:, 70:150, 10:90], np.s_[:, 10:74, 20:84]])
def test_the_rim_of_a_nucleus_is_neither_coma_nor_astigmatism(data_dir, crop):
    image = tifffile.imread(data_dir / "real/deconwolf_dapi_zyx.tif")[crop]
    found = proposed(image, Optics("widefield", 1.45, 461, None, 1.512), (0.3, 0.13, 0.13))
    assert found is None or not any("spherical_rad" not in terms for terms in found.terms)


@pytest.mark.slow
def test_a_deep_confocal_stack_that_no_psf_sharpens_is_told_by_its_spectrum():
    (case,) = deep_cases(1, 2014)
    found, true = fitted(case).optics, case.told
    assert found.direction == true.direction and found.sample_index < true.immersion_index
    radians = [search.radians_per_um(one) * one.depth_um for one in (found, true)]
    assert radians[0] == pytest.approx(radians[1], rel=0.4)


@pytest.mark.slow
def test_media_that_are_equally_sharp_are_told_apart_by_the_spectrum():
    (case,) = deep_cases(1, 2002)
    assert fitted(case).optics.sample_index == pytest.approx(case.scope.index, abs=0.02)


def test_trials_overlap_in_a_narrow_stack_but_test_no_voxel_twice():
    photons = np.random.default_rng(0).gamma(0.01, 1e4, (1, 12, 72, 72)).astype(np.float32)
    specimen = Specimen(photons, np.ones(photons.shape, bool), OIL.voxel, 5.5)
    trials, unseen = make_trials(specimen, 0, lambda: None)
    tests = np.zeros(photons.shape, int)
    for trial, box in zip(trials, specimen.richest(np.array([12, 48, 48]), 4), strict=False):
        tests[box] += trial.tested
    assert len(trials) > 1 and tests.max() == 1
    assert np.mean(unseen.photons[tests > 0] != photons[tests > 0]) > 0.99


@pytest.mark.parametrize(
    ("found", "level"),
    [
        ({"coma_x_rad": 0.4, "astigmatism_rad": 0.4}, "done"),
        ({"coma_x_rad": 0.7, "astigmatism_rad": -0.7}, "doubtful"),
        ({"sample_index": 1.335, "depth_um": 10}, "done"),
        ({"sample_index": 1.335, "depth_um": 60}, "doubtful"),
    ],
)
def test_a_fit_too_large_to_be_plausible_casts_doubt_on_the_model(found, level):
    assert words.refined(replace(SOUND.optics, **found), found, (2, 1)).level == level


def test_a_sharper_looking_psf_is_refused_unless_it_predicts_better(monkeypatch):
    wrong = search.Finalists([replace(SOUND.optics, spherical_rad=0.3)], [])
    monkeypatch.setattr(search, "finalists", lambda *_: wrong)
    fit = fitted(SOUND, thorough=True)
    assert not fit.fitted and fit.deviance[1] > fit.deviance[0]


def test_the_search_never_sees_the_voxels_of_the_test():
    image = SOUND.stacks()[0]
    tuning = tune(image, None, Settings(), search=False)
    specimen = take_specimen(image, None, tuning, SOUND.optics, OIL.voxel, lambda: None)
    (trial,), unseen = make_trials(specimen, 0, lambda: None)
    changed = replace(specimen, photons=specimen.photons + 50 * trial.tested.astype(np.float32))
    np.testing.assert_array_equal(make_trials(changed, 0, lambda: None)[1].photons, unseen.photons)
    assert not (trial.fitted * trial.tested).any()


@given(st.tuples(*[st.integers(3, 9)] * 3), st.integers(1, 2), st.integers(0, 99))
def test_the_trials_blur_has_its_adjoint_and_keeps_a_point_in_place(shape, depths, seed):
    rng, grid = np.random.default_rng(seed), (shape[0] + 2 * BEYOND + 3, shape[1] + 4, shape[2] + 4)
    psfs = [np.pad([[[30.0]]], 1) + rng.random((3, 3, 3)) for _ in range(depths)]
    blur = BoxBlur(psfs, np.arange(depths), shape, grid)
    x, y = rng.random((shape[0] + 2 * BEYOND, *grid[1:])), rng.random(shape)
    assert np.vdot(blur(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)), rel=1e-4)
    x[BEYOND + 1, 2, 0] = 1000
    assert np.unravel_index(blur(x).argmax(), shape) == (1, 2, 0)


def test_it_can_be_cancelled():
    polls = iter(range(1000))
    with pytest.raises(Cancelled):
        fitted(DEEP, checkpoint=checkpoint_for(lambda: next(polls) > 5))


@pytest.mark.parametrize(
    ("typed", "open_"),
    [
        ({}, {"sample_index", "depth_um", "direction"}),
        ({"sample_index": "oil"}, set()),
        ({"sample_index": "water"}, {"depth_um", "direction"}),
        ({"depth_um": 3, "direction": "away"}, {"sample_index"}),
    ],
)
def test_only_what_was_assumed_is_open(typed, open_):
    free = search.free_fields(Optics("widefield", 1.4, 520, coma_x_rad=0, **typed))
    assert {name for name in free if not name.endswith("_rad")} == open_
    assert "coma_x_rad" not in free and "coma_y_rad" in free


def test_aberrations_are_put_in_words():
    said = words.aberrations({"oblique_astigmatism_rad": 0.3, "coma_x_rad": -0.5})
    assert said == (
        "moderate astigmatism (0.30 rad rms, at 45°) and strong coma (0.50 rad rms, towards 180°)"
    )
