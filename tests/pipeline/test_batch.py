import errno
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from napari_hessian_deconv import Settings, restore
from napari_hessian_deconv._spec.result import Cancelled
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.pipeline import store
from napari_hessian_deconv.pipeline.batch import BatchProgress, run_batch
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe
from tests.pipeline.scenes import QUICK, acquire, calibrated, gaussian, outcomes, save, visible

PSF = gaussian(1.3, 1.3)


@pytest.fixture
def recipe(tmp_path):
    return Recipe(
        Settings(**QUICK), PsfSource("file", save(tmp_path / "psf.tif", PSF), prepare=False)
    )


@pytest.fixture
def raw(tmp_path):
    for seed, name in enumerate("abc"):
        save(tmp_path / "raw" / f"{name}.tif", acquire((20, 24), seed=seed))
    return tmp_path / "raw"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def statuses(*arguments, **options):
    return [outcome.status for outcome in outcomes(*arguments, **options)]


def assert_restored(outcome, **keywords):
    assert outcome.status != "failed", outcome.message
    expected = restore(tifffile.imread(outcome.source), PSF, **{**QUICK, **keywords}).image
    assert_allclose(read_image(outcome.output).data, expected, atol=0.05)


def test_a_batch_goes_on_past_a_bad_file_and_then_redoes_only_that(raw, out, recipe):
    good = (raw / "b.tif").read_bytes()
    (raw / "b.tif").write_bytes(good[:100])
    (raw / "notes.txt").write_text("not an image")
    (raw / "._a.tif").write_text("a resource fork")
    first = outcomes(raw, out, recipe)
    assert [outcome.status for outcome in first] == ["done", "failed", "done"]
    assert "b.tif" in first[1].message
    (raw / "b.tif").write_bytes(good)
    second = outcomes(raw, out, recipe)
    assert [outcome.status for outcome in second] == ["skipped", "done", "skipped"]
    for outcome in second:
        assert_restored(outcome)
    assert sorted(os.listdir(out)) == [f"{name}_restored.ome.tif" for name in "abc"]


def test_progress_rises_to_the_end(raw, out, recipe):
    shares = [e.fraction for e in run_batch(raw, out, recipe) if isinstance(e, BatchProgress)]
    assert shares == sorted(shares) and shares[0] == 0 and shares[-1] == pytest.approx(1)


def test_a_changed_input_is_noticed_even_with_its_size_and_time_kept(raw, out, recipe):
    outcomes(raw, out, recipe)
    before = (raw / "c.tif").stat()
    save(raw / "c.tif", acquire((20, 24), seed=9))
    os.utime(raw / "c.tif", ns=(before.st_atime_ns, before.st_mtime_ns))
    (raw / "a.tif").touch()
    again = outcomes(raw, out, recipe)
    assert [outcome.status for outcome in again] == ["skipped", "skipped", "failed"]
    assert "from other pixels" in again[2].message


def test_an_earlier_result_is_skipped_if_the_same_and_else_replaced_only_on_request(
    raw, out, recipe
):
    source = raw / "a.tif"
    (first,) = outcomes(source, out, recipe)
    written = first.output.read_bytes()
    same = replace(recipe, settings=replace(recipe.settings, threads=1), memory="1GB")
    assert statuses(source, out, same) == ["skipped"]
    smoother = replace(recipe, settings=replace(recipe.settings, tau=9))
    assert statuses(source, out, smoother) == ["failed"]
    assert statuses(source, out, replace(recipe, dtype="uint16")) == ["failed"]
    save(recipe.psf.files[0], gaussian(2, 2))
    assert statuses(source, out, recipe) == ["failed"]
    assert first.output.read_bytes() == written
    save(recipe.psf.files[0], PSF)
    assert_restored(*outcomes(source, out, smoother, overwrite=True), tau=9)
    assert visible(out) == ["a_restored.ome.tif"]


def test_parts_of_one_file_get_names_of_their_own(tmp_path, out, recipe):
    source = tmp_path / "movie.tif"
    tifffile.imwrite(source, acquire((2, 20, 24)), imagej=True, metadata={"axes": "TYX"})
    for time in range(2):
        assert statuses(source, out, replace(recipe, only={"T": time})) == ["done"]
    assert visible(out) == ["movie_T0_restored.ome.tif", "movie_T1_restored.ome.tif"]


def test_a_result_is_restored_again_only_if_named_without_its_source(raw, out, recipe):
    outcomes(raw, raw, recipe)
    assert statuses(sorted(raw.glob("*.tif")), raw, recipe) == ["skipped"] * 3
    events = run_batch(raw / "a_restored.ome.tif", out, recipe)
    assert any("deconvolved already" in getattr(event, "text", "") for event in events)


def test_moved_inputs_are_still_finished(raw, out, recipe):
    outcomes(raw, out, recipe)
    assert statuses(raw.rename(raw.with_name("moved")), out, recipe) == ["skipped"] * 3


def test_someone_elses_file_is_replaced_only_on_request(raw, out, recipe):
    foreign = save(out / "b_restored.ome.tif", np.ones((4, 4)))
    assert statuses(raw, out, recipe) == ["done", "failed", "done"]
    assert tifffile.imread(foreign).shape == (4, 4)
    assert statuses(raw, out, recipe, overwrite=True) == ["done"] * 3


def test_a_named_output_is_replaced_only_on_request(raw, out, recipe):
    target, other = out / "result.tif", replace(recipe, settings=replace(recipe.settings, tau=9))
    assert statuses(raw / "a.tif", target, recipe) == ["done"]
    written = target.read_bytes()
    assert statuses(raw / "a.tif", target, recipe) == ["skipped"]
    assert statuses(raw / "a.tif", target, other) == ["failed"]
    assert statuses(raw / "b.tif", target, recipe) == ["failed"]
    assert target.read_bytes() == written


def test_no_input_is_ever_overwritten(raw, recipe):
    for target in (raw / "a.tif", raw / ".." / "raw" / "a.tif", recipe.psf.files[0]):
        before = target.read_bytes()
        (outcome,) = outcomes(raw / "a.tif", target, recipe, overwrite=True)
        assert "overwrite the input" in outcome.message and target.read_bytes() == before


def test_results_and_the_psf_beside_the_inputs_are_not_restored(raw, recipe):
    psf = shutil.move(recipe.psf.files[0], raw)
    recipe = replace(recipe, psf=replace(recipe.psf, files=psf))
    assert statuses(raw, raw, recipe) == ["done"] * 3
    assert statuses(raw, raw, recipe) == ["skipped"] * 3


@pytest.mark.parametrize("overwrite", [False, True])
def test_inputs_with_one_stem_keep_their_own_outputs(tmp_path, out, recipe, overwrite):
    names = ["day1/a.tif", "day1/a.ome.tif", "day1/A.tiff", "day2/a.tif", "old/day1/a.tif"]
    sources = [save(tmp_path / name, acquire((16, 16), seed=i)) for i, name in enumerate(names)]
    first = outcomes(sources[:4], out, recipe) + outcomes(
        sources[4], out, recipe, overwrite=overwrite
    )
    again = outcomes(sources[::-1], out, recipe, overwrite=overwrite)
    assert [outcome.output for outcome in again[::-1]] == [outcome.output for outcome in first]
    assert len({name.lower() for name in visible(out)}) == 5
    for outcome in again:
        assert outcome.status == ("done" if overwrite else "skipped")
        assert_restored(outcome)


def test_every_series_of_a_file_is_restored(tmp_path, out, recipe):
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        file.write(acquire((20, 20)))
        file.write(acquire((18, 26)))
    both = outcomes(tmp_path / "two.ome.tif", out / "r.ome.tif", recipe)
    assert [read_image(outcome.output).data.shape for outcome in both] == [(20, 20), (18, 26)]
    assert visible(out) == ["r.ome.tif", "r_series1.ome.tif"]
    outcomes(tmp_path / "two.ome.tif", out / "second.tif", replace(recipe, series=1))
    assert tifffile.imread(out / "second.tif").shape == (18, 26)


def test_the_files_of_one_image_are_restored_once(tmp_path, out, recipe):
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="t{t}.ome.tif">urn:uuid:{t}'
        "</UUID></TiffData>"
        for t in range(2)
    )
    (tmp_path / "set").mkdir()
    for t, plane in enumerate(acquire((2, 16, 16))):
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{t}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" '
            f'Type="uint16" SizeX="16" SizeY="16" SizeC="1" SizeZ="1" SizeT="2">{planes}</Pixels>'
            "</Image></OME>"
        )
        tifffile.imwrite(
            tmp_path / f"set/t{t}.ome.tif", plane, description=description, metadata=None
        )
    (outcome,) = outcomes(tmp_path / "set", out, recipe)
    assert read_image(outcome.output).data.shape == (2, 16, 16)


@pytest.mark.parametrize("format", ["ome-tiff", "imagej", "ome-zarr"])
def test_a_tiled_result_keeps_its_calibration_and_says_how_it_was_made(
    tmp_path, out, recipe, format
):
    data = acquire((2, 2, 70, 75))
    source = calibrated(tmp_path / "cells.ome.tif", data, "TCYX", (460, 610))
    recipe = replace(recipe, format=format, memory="450 kB")
    (outcome,) = outcomes(source, out, recipe)
    assert_restored(outcome, axes="TCYX", memory="450 kB")
    image = read_image(outcome.output)
    assert image.metadata.axes == "TCYX" and image.metadata.voxel_size_um == {"Y": 0.1, "X": 0.1}
    assert [channel.name for channel in image.metadata.channels] == ["dye 460", "dye 610"]
    assert image.provenance["tau"] == [0.5, 0.5] and np.prod(image.provenance["tiles"]) > 1
    assert Settings.from_mapping(image.provenance["settings"]) == recipe.settings
    assert os.listdir(out) == [outcome.output.name]
    assert statuses(source, out, recipe) == ["skipped"]


@pytest.mark.parametrize(
    ("inputs", "output", "words"),
    [
        ("raw", "one.tif", "Name a folder"),
        ("raw/a.tif", "picture.webp", "Cannot write .webp"),
        ("raw/none*.tif", "out", "no images"),
        ("raw", "raw/notes", "neither a folder"),
    ],
)
def test_what_is_wrong_for_every_file_raises_at_the_call(raw, recipe, inputs, output, words):
    (raw / "notes").write_text("text")
    with pytest.raises(ValueError, match=words):
        run_batch(raw.parent / inputs, raw.parent / output, recipe)


def test_a_folder_may_have_a_dot_in_its_name(raw, out, recipe):
    assert statuses(raw, f"{out}.v2", recipe) == ["done"] * 3
    assert statuses(raw / "a.tif", f"{out}.v3/", recipe) == ["done"]


class TestResuming:
    @pytest.fixture
    def job(self, tmp_path, out, recipe):
        source = save(tmp_path / "large.tif", acquire((100, 120)))
        return source, out / "large.ome.tif", replace(recipe, memory="400 kB")

    @pytest.fixture
    def stored(self, monkeypatch):
        """The pieces that are put in a store."""
        pieces, put = [], store.Store.put
        monkeypatch.setattr(
            store.Store, "put", lambda self, *args: put(self, *args) or pieces.append(args[0].tile)
        )
        return pieces

    def interrupt(self, job, stored):
        with pytest.raises(Cancelled):
            list(run_batch(*job, cancelled=lambda: len(stored) == 3))
        assert visible(job[1].parent) == []

    def test_finished_tiles_are_not_redone_even_with_more_memory(self, job, stored):
        self.interrupt(job, stored)
        (outcome,) = outcomes(*job[:2], replace(job[2], memory=None))
        assert [tile.number for tile in stored] == list(range(len(stored))) and len(stored) > 3
        assert_restored(outcome, memory="400 kB")
        assert os.listdir(job[1].parent) == ["large.ome.tif"]

    def test_tiles_of_other_settings_or_too_large_ones_are_not_used(self, job, stored):
        self.interrupt(job, stored)
        other = replace(job[2], settings=replace(job[2].settings, tau=9))
        stored.clear()
        self.interrupt((*job[:2], other), stored)
        assert stored[0].number == 0
        (outcome,) = outcomes(*job[:2], replace(other, memory="300 kB"))
        assert_restored(outcome, tau=9, memory="300 kB")

    def test_a_damaged_tile_is_redone(self, job, stored):
        self.interrupt(job, stored)
        next(store.work_folder(job[1]).glob("*.raw")).write_bytes(b"short")
        assert_restored(outcomes(*job)[0], memory="400 kB")

    @pytest.mark.parametrize("writes", [0, 3])
    def test_a_full_disk_leaves_no_output_and_a_rerun_finishes(self, job, monkeypatch, writes):
        room = iter(range(writes))

        def fsync(_):
            if next(room, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            (outcome,) = outcomes(*job)
        assert "Make room" in outcome.message and visible(job[1].parent) == []
        assert_restored(outcomes(*job)[0], memory="400 kB")

    def test_a_disk_that_is_too_small_is_refused_before_any_work(self, job, stored, monkeypatch):
        usage = shutil.disk_usage(job[0].parent)._replace(free=60_000)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
        assert "of disk space" in outcomes(*job)[0].message and not stored
