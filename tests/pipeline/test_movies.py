"""Movies that are restored as a whole, filmed by the benchmarks' own microscope."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.movie_cases import CASES, filaments, filmed, vesicles
from napari_hessian_deconv import (
    Cancelled,
    ImageData,
    Metadata,
    PsfSource,
    Recipe,
    Settings,
    calibrate,
    read_image,
    restore,
    restore_image,
    run_batch,
    write_image,
)
from napari_hessian_deconv.pipeline import _windows, store
from napari_hessian_deconv.pipeline._job import Job
from napari_hessian_deconv.pipeline._recording import Recording
from napari_hessian_deconv.pipeline._windows import WINDOWS, Window

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHAPE, DARK = (10, 68, 68), 200
FIXED = {"tau": 0.02, "noise": (3, DARK, 1.2), "corrections": False}


def film(scene, photons=12):
    return filmed(np.random.default_rng(1), scene, photons)


def still(frames=SHAPE[0], drift=0.0):
    return filaments(np.random.default_rng(7), (frames, *SHAPE[1:]), 0, drift)


def restored(movie, **keywords):
    return restore(movie.counts, movie.psf, axes=movie.axes, **keywords)


def error(result, movie):
    return np.sqrt(np.mean((result.image - movie.truth) ** 2))


def gain_db(movie, **keywords):
    alone, whole = restored(movie), restored(movie, temporal="auto", **keywords)
    return 20 * np.log10(error(alone, movie) / error(whole, movie)), alone, whole


def said(result, kind):
    return " ".join(one for one in result.notices if one.kind == kind)


@cache
def plain():
    movie = film(still())
    return movie, restored(movie, temporal=4, **FIXED)


@pytest.mark.slow
def test_a_dim_movie_gains_and_is_told_that_it_would():
    gain, alone, whole = gain_db(film(still()))
    assert gain > 1.5
    assert said(alone, "dim-movie") and alone.drift is None
    assert "automatic" in said(whole, "temporal") and not said(whole, "dim-movie")
    assert not whole.drift.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slow vesicles", "filaments in a stack"])
def test_what_moves_slowly_gains_in_a_plane_and_in_a_stack(name):
    assert gain_db(CASES[name](np.random.default_rng(2)))[0] > 1.2


@pytest.mark.slow
def test_frames_that_share_nothing_are_restored_alone():
    rng = np.random.default_rng(2)
    movie = film(np.concatenate([vesicles(rng, (1, *SHAPE[1:]), 0) for _ in range(8)]), 40)
    assert gain_db(movie)[0] > -0.1


@pytest.mark.slow
def test_drift_is_measured_and_allowed_for_or_taken_out():
    step = np.array((0.7, -0.45))
    movie = film(still(drift=step), 25)
    gain, _, whole = gain_db(movie)
    assert gain > 0.6 * gain_db(film(still(), 25))[0] > 0
    np.testing.assert_allclose(whole.drift, np.outer(range(10), step), atol=0.4)
    for temporal in (False, 1):
        steady = restored(movie, temporal=temporal, stabilise=True, **FIXED)
        first, last = steady.image[[0, -1], 4:-10, 8:-4].reshape(2, -1)
        assert np.corrcoef(first, last)[0, 1] > 0.8 and "taken out" in said(steady, "drift")
    assert np.corrcoef(whole.image[[0, -1]].reshape(2, -1))[0, 1] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("lit", [slice(5, 6), slice(5, None)], ids=["flash", "step"])
def test_an_event_keeps_its_time_and_its_light(lit):
    scene, event = still(), np.zeros(SHAPE)
    event[lit, 34, 34] = 40 * scene.max()
    movie = film(scene + ndimage.gaussian_filter(event, (0, 1.2, 1.2)), 50)
    alone, whole = (
        restored(movie, temporal=temporal).image[:, 20:29, 20:29].sum((1, 2))
        for temporal in (False, 30)
    )
    rise = alone[5] - alone[:4].mean()
    np.testing.assert_allclose(whole[4:7], alone[4:7], atol=0.12 * rise)


@pytest.mark.slow
def test_bleaching_a_dim_frame_and_a_dropped_one_stay_where_they_are():
    level = np.exp(-0.08 * np.arange(10)) * (1, 1, 1, 0.4, 1, 1, 1, 1, 1, 1)
    movie = film(still() * level[:, None, None], 40)
    movie.counts[7] = np.random.default_rng(0).normal(DARK, 3.6, movie.counts[7].shape).round()
    result = restored(movie, temporal=30, corrections=False)
    had, has = (one.mean((1, 2)) - DARK for one in (movie.counts, result.image))
    np.testing.assert_allclose(has, had, atol=0.04 * had[0])
    assert np.cov(result.image[6:8].reshape(2, -1))[0, 1] < 0.02 * result.image[6].var()


@pytest.mark.slow
def test_a_long_pause_in_the_files_times_loosens_the_tie_across_it(tmp_path):
    movie, times = film(still(8)), (0, 1, 2, 3, 203, 204, 205, 206)
    recipe, jumps = Recipe(Settings(temporal=4, **FIXED), PsfSource("file")), []
    psf = ImageData(movie.psf.data, Metadata("YX"))
    for stamps in ((), times):
        path = tmp_path / f"{len(stamps)}.ome.tif"
        write_image(path, movie.counts, Metadata("TYX", time_step_s=1.0, times_s=stamps))
        image = read_image(path)
        assert image.metadata.times_s == stamps
        result = restore_image(image, recipe, psf_images=[psf])
        jumps.append(np.std(result.image[4] - result.image[3]))
    assert jumps[1] > 2 * jumps[0] and "uneven" in said(result, "temporal")


@given(st.sampled_from(WINDOWS), st.integers(3, 200))
def test_each_frames_shares_in_the_windows_add_up_to_one(window, count):
    windows = window.shares(count)
    assert max(map(len, windows)) <= window.step + 2 * window.halo
    for time in range(count):
        assert sum(one.get(time, 0) for one in windows) == pytest.approx(1)


@pytest.mark.slow
def test_windows_leave_no_seam(monkeypatch):
    movie = film(still(26)[:, :52, :52])
    whole = restored(movie, temporal=4, **FIXED)
    monkeypatch.setattr(_windows, "WINDOWS", (Window(6, 3),))
    cut = restored(movie, temporal=4, **FIXED)
    steps, unbroken = (np.diff(one.image, axis=0).std((1, 2)) for one in (cut, whole))
    assert (steps - unbroken).max() < 0.5 * np.median(unbroken)
    assert 0 < abs(error(cut, movie) - error(whole, movie)) < 0.1 * error(whole, movie)


def test_the_memory_does_not_grow_with_the_length():
    psf, settings = np.ones((5, 5)), Settings(axes="TYX", temporal=1)
    jobs = [
        Job(Recording(np.broadcast_to(np.eye(64), (n, 64, 64)), psf, settings)) for n in (40, 4000)
    ]
    assert jobs[0].piece_memory(jobs[0].tiling) == jobs[1].piece_memory(jobs[1].tiling)


@pytest.mark.slow
def test_an_interrupted_movie_is_resumed_with_the_same_result(tmp_path, monkeypatch):
    movie, stored, put = film(still(16)[:, :48, :48]), [], store.Store.put
    monkeypatch.setattr(_windows, "WINDOWS", (Window(4, 2),))
    monkeypatch.setattr(store.Store, "put", lambda *args: put(*args) or stored.append(args[1]))
    write_image(source := tmp_path / "movie.ome.tif", movie.counts, Metadata("TYX"))
    write_image(psf := tmp_path / "psf.tif", movie.psf.data, Metadata("YX"))
    recipe = Recipe(Settings(temporal=4, **FIXED), PsfSource("file", (psf,)))
    straight, resumed = tmp_path / "straight.ome.tif", tmp_path / "resumed.ome.tif"
    with pytest.raises(Cancelled):
        list(run_batch(source, resumed, recipe, cancelled=lambda: len(stored) >= 6))
    assert 6 <= len(stored) < 16
    list(run_batch(source, resumed, recipe))
    assert len(stored) == 16
    list(run_batch(source, straight, recipe))
    np.testing.assert_allclose(read_image(resumed).data, read_image(straight).data, rtol=1e-5)
    assert len(read_image(resumed).provenance["drift"]) == 16


@pytest.mark.slow
def test_tiles_give_nearly_the_same():
    movie = film(filaments(np.random.default_rng(3), (4, 150, 150), 0.1))
    psf, settings = movie.psf.data, Settings(axes="TYX", temporal=4, **FIXED)
    psf = psf[tuple(slice(size // 2 - 6, size // 2 + 7) for size in psf.shape)]
    whole = Job(Recording(movie.counts, psf, settings))
    memory = whole.piece_memory(whole.tiling) * 3 // 4
    assert Job(whole.recording, memory=memory).tiling.count > 1
    tiled, one = (restore(movie.counts, psf, settings=settings, memory=m) for m in (memory, None))
    assert 0 < np.std(tiled.image - one.image) < 0.2 * error(one, movie)
    assert error(tiled, movie) == pytest.approx(error(one, movie), rel=0.02)


@pytest.mark.slow
def test_the_gpus_code_gives_the_same():
    pytest.importorskip("torch")
    movie = film(still(4, (0.6, 0.8)), 40)
    how = {"temporal": "auto", "max_iter": 10, **FIXED}
    fused, on_torch = (restored(movie, device=name, **how) for name in ("cpu", "torch-cpu"))
    assert fused.drift.any() and "together" in said(on_torch, "temporal")
    assert np.std(on_torch.image - fused.image) < 0.01 * np.std(fused.image)


@pytest.mark.slow
def test_channels_and_positions_are_movies_of_their_own():
    movie, result = plain()
    other = movie.counts[::-1, ::-1]
    both = np.stack([movie.counts, other], axis=1)
    for axes in ("TPYX", "TCYX"):
        got = restore(both, movie.psf, axes=axes, temporal=4, **FIXED).image[:, 0]
        assert np.std(got - result.image) < 0.05 * np.std(result.image)


@pytest.mark.slow
def test_a_calibration_keeps_the_strength_along_time(tmp_path):
    movie, _ = plain()
    calibrate(movie.counts, movie.psf, axes="TYX", temporal="auto").save(tmp_path / "c.json")
    shorter = movie._replace(counts=movie.counts[:4])
    first = restored(movie, temporal="auto")
    again = restored(shorter, temporal="auto", calibration=tmp_path / "c.json")
    assert said(again, "temporal") == said(first, "temporal") and "together" in said(
        again, "temporal"
    )


def test_a_single_frame_is_told_that_it_is_no_movie():
    movie = film(still(1))
    with pytest.warns(UserWarning, match="fewer than 3 time points"):
        restore(movie.counts[0], movie.psf, temporal="auto", **FIXED)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"temporal": -1}, "temporal"),
        ({"temporal": "yes"}, "temporal"),
        ({"temporal": 1, "solver": "richardson-lucy"}, "admm"),
        ({"stabilise": "drift"}, "stabilise"),
    ],
)
def test_what_cannot_be_done_is_refused(keywords, words):
    with pytest.raises(ValueError, match=words):
        replace(Settings(), **keywords)
