"""Faults of the camera and the lamp are found where they were put."""

from dataclasses import replace
from functools import cache

import dask.array as da
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.acquisitions.cases import TUNING
from benchmarks.acquisitions.scoring import gain_db
from napari_hessian_deconv import Settings, psf_from_optics, read_image, restore
from napari_hessian_deconv.cli.main import main
from tests.corrections.recordings import (
    CAMERA,
    PLANE,
    STACK,
    corrected,
    exposed,
    gaussian,
    kinds,
    loss_db,
    recording,
    specimen,
    widefield,
)
from tests.engine.scenes import record

KINDS = st.sampled_from(["fibres", "cells", "spots"])
SHAPES = st.sampled_from([PLANE, STACK])
SEEDS = st.integers(0, 1000)


def places(shape, count, seed):
    return tuple(np.random.default_rng(seed).integers(0, size, count) for size in shape)


@pytest.mark.slow
@given(KINDS, SHAPES, SEEDS, st.sampled_from([1500, 20000, 65535]))
def test_spikes_are_hidden_and_nothing_else_is(kind, shape, seed, level):
    _, image, psf = recording(kind, shape, seed=seed)
    faulty = np.zeros(shape, bool)
    faulty[places(shape, 8, seed)] = True
    cut = corrected(np.where(faulty, level, image).astype(np.uint16), psf)
    assert not cut.mask[faulty].any()
    assert cut.mask[~ndimage.binary_dilation(faulty, iterations=2)].all()
    assert [(one.kind, one.level) for one in cut.notices] == [("hot-pixels", "done")]


@pytest.mark.parametrize(
    "track", [np.eye(4, dtype=bool), np.ones((1, 6), bool), np.ones((2, 2), bool)]
)
def test_a_cosmic_ray_is_hidden_whole(track):
    _, image, psf = recording("fibres", PLANE)
    box = np.s_[40 : 40 + len(track), 50 : 50 + track.shape[1]]
    image[box][track] += 3000
    assert not corrected(image, psf).mask[box][track].any()


@pytest.mark.parametrize("axes", ["ZYX", "TYX"])
def test_pixels_too_faintly_warm_for_one_plane_show_in_many(axes):
    psf = gaussian(1.6, 1.4, 1.4)
    photons = exposed(specimen("cells", (24, 48, 48)), psf, 30)[1] + 100
    image = record(photons, CAMERA)
    image[:, [5, 20, 33], [40, 7, 25]] += 70  # Three noises.
    image[:, 12, 12] = 100
    cut = corrected(image, psf if axes == "ZYX" else psf.sum(axis=0), axes=axes)
    hidden = np.argwhere(~cut.mask.reshape(-1, 48, 48).all(axis=0)).tolist()
    assert hidden == [[5, 40], [12, 12], [20, 7], [33, 25]]


def test_hot_pixels_of_an_undersampled_stack_show_by_never_leaving_the_focus():
    _, image, psf = recording("spots", STACK, psf=gaussian(1, 0.55, 0.55))
    image[:, 30, 9] += 150
    assert np.argwhere(~corrected(image, psf).mask.all(axis=0)).tolist() == [[30, 9]]


def test_hot_and_dead_pixels_cost_next_to_nothing():
    truth, sound, psf = recording("cells", PLANE)
    image = sound.copy()
    image[places(PLANE, 25, 0)] += np.linspace(200, 3000, 25).astype(np.uint16)
    image[places(PLANE, 5, 1)] = 0
    assert loss_db(image, sound, psf, truth) < 0.15
    assert loss_db(image, sound, psf, truth, corrections=False) > 3


def wedge(shape):
    z, _, x = np.indices(shape)
    return (x >= z) & (x < shape[2] - len(z) + z)


def turned(shape):
    return ndimage.rotate(np.ones(shape), 12, (-2, -1), reshape=False, order=0) > 0


def framed(shape, *widths):
    inner = [size - sum(pair) for size, pair in zip(shape, widths, strict=True)]
    return np.pad(np.ones(inner, bool), widths)


@pytest.mark.parametrize("camera", [CAMERA, (1, 0, 0)])
@pytest.mark.parametrize(
    "seen",
    [
        framed(PLANE, (7, 0), (0, 12)),
        framed(PLANE, (1, 0), (0, 2)),
        framed(STACK, (0, 0), (0, 5), (3, 0)),
        framed(STACK, (2, 0), (0, 5), (3, 0)),
        wedge(STACK),
        turned(PLANE),
    ],
)
def test_zeros_left_by_registration_are_hidden(seen, camera):
    psf = gaussian(*(1.6, 1.4, 1.4)[-seen.ndim :])
    photons = 15 + exposed(specimen("cells", seen.shape), psf, 200)[1]
    cut = corrected(record(photons, camera) * seen, psf)
    np.testing.assert_array_equal(cut.mask, seen)
    assert kinds(cut) == {"borders"}


def test_pixels_that_were_blended_with_the_border_go_with_it():
    _, image, psf = recording("cells", PLANE)
    shifted = ndimage.shift(1.0 * image, (0, 5.5), order=1, mode="grid-constant")
    np.testing.assert_array_equal(corrected(shifted, psf).mask.all(axis=0), np.arange(112) > 5)


@pytest.mark.parametrize("psf", [widefield(), gaussian(2, 1.4, 1.4)], ids=["widefield", "confocal"])
@pytest.mark.parametrize("size", [0.02, 0.1])
def test_flicker_is_evened_out(psf, size):
    photons = exposed(0.1 + specimen("fibres", (24, 48, 48)), psf, 1000)[1]
    lamp = 1 + size * np.random.default_rng(1).normal(size=(24, 1, 1))
    image = record(photons * lamp, CAMERA)
    cut = corrected(image, psf)
    left = np.log((cut.pixels - 100).sum(axis=(1, 2)) / photons.sum(axis=(1, 2)))
    assert np.diff(left).std() < 0.25 * size
    assert cut.pixels.mean() == pytest.approx(image.mean(), rel=1e-3)
    assert kinds(cut) == {"flicker"}


@pytest.mark.slow
@pytest.mark.parametrize("rate", [-0.3, -0.8, 0.5])
def test_bleaching_is_told_from_haze_that_leaves_the_field(rate):
    case = replace(TUNING[0], shape=(24, 72, 72))
    sound, psf = case.stacks()[0], psf_from_optics(case.optics, case.scope.voxel)
    cut = corrected(
        100 + (sound - 100.0) * np.exp(rate * np.linspace(0, 1, 24))[:, None, None], psf
    )
    left = np.log((cut.pixels - 100).sum(axis=(1, 2)) / (sound - 100.0).sum(axis=(1, 2)))
    assert np.ptp(left) < 0.125
    assert kinds(cut) == {"bleaching"}
    assert corrected(sound, psf).notices == ()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*saturated")
def test_the_other_planes_of_a_stack_bring_back_clipped_peaks():
    case = replace(TUNING[0], shape=(24, 72, 72))
    (image, truth), psf = case.stacks(), psf_from_optics(case.optics, case.scope.voxel)
    clipped = np.minimum(image, int(40 + 0.6 * image.max()))
    result = restore(clipped, psf, refine_psf=False, tau=8.5e-4)
    assert gain_db(result.image, image, truth) > 12


@pytest.mark.parametrize(("gain", "hidden"), [(0.7, []), (0.02, [9])])
def test_one_dim_plane_is_raised_and_a_dark_one_hidden(gain, hidden):
    photons = exposed(specimen("cells", (20, 48, 48)), widefield(), 1000)[1]
    cut = corrected(
        record(photons * np.where(np.arange(20) == 9, gain, 1)[:, None, None], CAMERA), widefield()
    )
    seen = np.ones(20, bool) if cut.mask is None else cut.mask.any(axis=(1, 2))
    assert np.flatnonzero(~seen).tolist() == hidden
    ratios = ((cut.pixels - 100).sum(axis=(1, 2)) / photons.sum(axis=(1, 2)))[seen]
    assert np.abs(np.diff(np.log(ratios))).max() < 0.04


@pytest.mark.parametrize(
    "pattern", [(112, 1), (1, 112), (1, 1, 64), (1, 64, 1), (10, 64, 1)], ids=str
)
def test_offsets_of_rows_and_columns_are_subtracted(pattern):
    shape = PLANE if len(pattern) == 2 else (10, 64, 64)
    _, sound, psf = recording("fibres", shape, peak=60)
    offsets = np.random.default_rng(2).normal(0, 5, pattern)
    cut = corrected(sound + offsets, psf)
    assert np.std(cut.pixels - sound) < (0.35 if len(shape) == 2 else 0.6) * offsets.std()
    assert kinds(cut) == {"stripes"}


def test_one_bad_column_is_mended():
    _, sound, psf = recording("fibres", PLANE, peak=60)
    image = sound + 14 * (np.arange(112) == 70)
    assert np.abs(corrected(image, psf).pixels - sound).max() < 3


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.uint32])
@pytest.mark.parametrize("stored", [None, np.float64])
def test_values_that_wrapped_round_become_negative(dtype, stored):
    _, image, psf = recording("spots", PLANE, peak=30)
    wrapped = (image.astype(dtype) - dtype(102)).astype(stored or dtype)
    cut = corrected(wrapped, psf)
    np.testing.assert_array_equal(cut.pixels, image - 102.0)
    assert kinds(cut) == {"wrap-around"}


@cache
def all_faults(seed=0):
    photons = exposed(specimen("cells", (20, 64, 64)), widefield(), 300)[1]
    rng = np.random.default_rng(seed)
    image = record(photons * rng.normal(1, 0.05, (20, 1, 1)), CAMERA) + rng.normal(
        0, 9, (20, 64, 1)
    )
    image[:, 20, 31] += 900
    image[places(image.shape, 20, seed)] += 4000
    return (image * wedge(image.shape)).astype(np.uint16)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.lists(st.integers(0, 10), min_size=3, max_size=3), st.integers(1, 50))
def test_a_box_is_corrected_as_its_whole_frame_is(corner, size):
    image, box = all_faults(), tuple(slice(at, at + size) for at in corner)
    whole, part = corrected(image, widefield()), corrected(image, widefield(), box)
    assert kinds(whole) == {"borders", "flicker", "hot-pixels", "stripes"}
    seen = whole.mask[box]
    np.testing.assert_array_equal(np.ones_like(seen) if part.mask is None else part.mask, seen)
    np.testing.assert_array_equal(part.pixels[seen], whole.pixels[box][seen])


def test_lazy_and_reordered_stacks_are_corrected_alike():
    image = all_faults()
    whole = corrected(image, widefield())
    lazy = corrected(da.from_array(image, (5, 40, 40)), widefield())
    last = corrected(np.moveaxis(image, 0, 2), np.moveaxis(widefield(), 0, 2), axes="YXZ")
    for pixels, mask in ((lazy.pixels, lazy.mask), (last.pixels, last.mask)):
        np.testing.assert_array_equal(mask, whole.mask)
        np.testing.assert_allclose(pixels[mask], whole.pixels[mask], rtol=1e-5)


@pytest.mark.parametrize(
    ("asked", "made"),
    [
        ({"corrections": False}, set()),
        ({"corrections": ["borders", "hot_pixels"]}, {"borders", "hot-pixels"}),
        ({"noise": "gaussian", "tau": 1.0}, set()),
        ({"noise": "gaussian", "tau": 1.0, "corrections": "borders"}, {"borders"}),
    ],
)
def test_only_what_is_asked_for_is_corrected(asked, made):
    image = all_faults()
    cut = corrected(image, widefield(), **asked)
    assert kinds(cut) == made
    np.testing.assert_array_equal(cut.pixels, image)


def test_an_unknown_correction_is_named():
    with pytest.raises(ValueError, match="Did you mean 'stripes'"):
        Settings(corrections="stripe")


def uneven_camera(peak=400):
    truth, photons = exposed(0.2 + specimen("cells", PLANE), gaussian(1.4, 1.4), peak)
    rng = np.random.default_rng(3)
    response = np.exp(-np.sum(np.mgrid[-1:1:112j, -1:1:112j] ** 2, axis=0) / 3)
    response *= rng.normal(1, 0.05, PLANE)
    response /= response.mean()
    pattern = np.rint(rng.normal(0, 12, PLANE))
    frames = [
        record(light * response, CAMERA, seed) + pattern
        for seed, light in enumerate((photons, np.zeros((16, 1, 1)), np.full((16, 1, 1), 9000)))
    ]
    return truth, record(photons, CAMERA), *(one.astype(np.uint16) for one in frames)


def test_a_dark_frame_and_a_flat_field_undo_an_uneven_camera():
    truth, even, image, dark, flat = uneven_camera()
    assert loss_db(image, even, gaussian(1.4, 1.4), truth, dark=dark, flat=flat) < 0.4


def test_a_flat_field_may_be_scaled_to_one_and_may_have_blind_pixels():
    *_, image, dark, flat = uneven_camera()
    shares = (flat - 1.0 * dark).mean(axis=0) / 18000
    raw = corrected(image, None, dark=dark, flat=flat)
    shares[3, 4] = 0
    scaled = corrected(image, None, dark=dark, flat=shares)
    assert np.argwhere(~scaled.mask).tolist() == [[3, 4]]
    np.testing.assert_allclose(scaled.pixels[scaled.mask], raw.pixels[scaled.mask], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*saturated")
def test_clipped_pixels_stay_lower_bounds_under_a_flat_field():
    _, even, image, dark, flat = uneven_camera(2600)
    result = restore(np.minimum(image, 4095), gaussian(1.4, 1.4), dark=dark, flat=flat)
    assert "saturated" in kinds(result)
    blurred = ndimage.convolve(result.image, gaussian(1.4, 1.4))
    assert np.mean((blurred / even)[image > 4095]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"dark": np.ones((56, 56))}, "same binning"),
        ({"dark": 100}, "frame of the camera"),
        ({"flat": np.zeros(PLANE)}, "no light"),
        ({"flat": np.full(PLANE, np.nan)}, "NaN"),
        ({"flat": np.full(PLANE, 99), "dark": np.full(PLANE, 100)}, "no brighter"),
        ({"flat": [np.ones(PLANE)] * 2}, "has 1 channel"),
    ],
)
def test_unusable_camera_frames_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        restore(*recording("cells", PLANE)[1:], **given)


def test_the_command_takes_the_camera_frames_and_records_what_it_did(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *_, image, dark, flat = uneven_camera()
    image[50, 50] = 9000
    arrays = {"in": image, "dark": dark, "flat": flat, "psf": gaussian(1.4, 1.4)}
    for name, array in arrays.items():
        tifffile.imwrite(f"{name}.tif", array, photometric="minisblack")

    def run(flags):
        words = f"restore in.tif --psf psf.tif --no-prepare-psf -o out --tau 0.002 -q {flags}"
        assert main(words.split()) == 0
        return read_image(next(tmp_path.glob("out/*.tif")))

    result = run("--dark dark.tif --flat flat.tif --corrections hot-pixels stripes")
    expected = restore(image, arrays["psf"], dark="dark.tif", flat=flat, tau=0.002)
    np.testing.assert_allclose(result.data, expected.image, rtol=1e-3)
    assert kinds(expected) == {"dark", "flat", "hot-pixels"}
    assert set(expected.notices) <= set(result.provenance["notices"])
    assert result.provenance["input"]["flat"].endswith("flat.tif")
    tifffile.imwrite("flat.tif", flat[:, ::-1], photometric="minisblack")
    again = run("--dark dark.tif --flat flat.tif --corrections hot-pixels stripes --overwrite")
    assert again.provenance["fingerprint"] != result.provenance["fingerprint"]
    assert run("--no-corrections --overwrite").data[50, 50] > 1.5 * expected.image[50, 50]
