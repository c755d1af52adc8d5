"""What Windows does to a program that writes, acted out on any system."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from PIL import Image

from napari_hessian_deconv import Recipe, Settings, load_recipe, save_recipe
from napari_hessian_deconv.cli.picture import save_comparison
from napari_hessian_deconv.gui import preferences
from napari_hessian_deconv.gui.form import Form
from napari_hessian_deconv.io.image import Metadata
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.io.write import FORMATS, WriteError, write_image
from napari_hessian_deconv.io.writers import _files
from napari_hessian_deconv.pipeline import store
from napari_hessian_deconv.pipeline.batch import FileNotice, Outcome
from napari_hessian_deconv.pipeline.messages import one_line
from napari_hessian_deconv.pipeline.results_table import ResultsTable
from tests.io.files import noise

OLD, NEW = noise((40, 50), seed=1), noise((40, 50), seed=2)
PLANE = Metadata("YX")
RECIPE = Recipe(Settings(tau=0.25))


def image(path):
    write_image(path, NEW, PLANE, overwrite=True)


def is_image(path):
    return np.array_equal(read_image(path).data, NEW)


def is_picture(path):
    with Image.open(path) as picture:
        return np.ptp(picture) == 255


# For each suffix, what writes such a file and what knows it again.
KINDS = dict.fromkeys(FORMATS.values(), (image, is_image)) | {
    ".toml": (lambda path: save_recipe(RECIPE, path), lambda path: load_recipe(path) == RECIPE),
    ".png": (lambda path: save_comparison(path, {"a": NEW}, {"Y": 1, "X": 1}), is_picture),
    ".txt": (
        lambda path: _files.write_whole(path, "5 µm\n"),
        lambda path: path.read_bytes() == b"5 \xc2\xb5m\n",
    ),
}
every_kind = pytest.mark.parametrize("suffix", KINDS)


@pytest.fixture
def busy(monkeypatch):
    """Refuses the renames for which `busy.when(source, target)` holds."""
    state = SimpleNamespace(when=lambda source, target: False, refused=[])

    def guarded(rename):
        def attempt(source, target):
            if state.when(Path(source), Path(target)):
                state.refused.append(Path(target))
                raise PermissionError(13, "Access is denied")
            rename(source, target)

        return attempt

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(_files, "_PAUSES_S", (0,) * len(_files._PAUSES_S))
    return state


def kept_by(write, path):
    """The place that the error gives."""
    with pytest.raises((WriteError, ValueError, OSError)) as caught:
        write(path)
    return Path(one_line(caught.value).partition(" is kept as ")[2].partition(". Close")[0])


@every_kind
def test_no_folder_on_the_way_shuts_colleagues_out(tmp_path, monkeypatch, suffix):
    """Windows gives a folder of mode 0o700 rights of its own, which files take with them."""
    mkdir, modes = os.mkdir, set()
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.add(mode), mkdir(path, mode)))
    KINDS[suffix][0](path := tmp_path / f"a{suffix}")
    assert modes <= {0o777}
    usual = tmp_path / "usual"
    usual.mkdir() if path.is_dir() else usual.touch()
    assert path.stat().st_mode == usual.stat().st_mode


@every_kind
def test_every_rename_is_tried_again(tmp_path, busy, suffix):
    write, holds = KINDS[suffix]
    write(path := tmp_path / f"a{suffix}")
    busy.when = lambda _, target: busy.refused.count(target) < 3
    write(path)
    assert busy.refused and holds(path) and list(tmp_path.iterdir()) == [path]


@every_kind
def test_a_result_whose_name_is_held_gets_one_beside_it(tmp_path, busy, suffix):
    write, holds = KINDS[suffix]
    path = tmp_path / f"a.1{suffix}"
    busy.when = lambda _, target: target.name == path.name
    kept = [kept_by(write, path), kept_by(write, path)]
    assert kept == [tmp_path / f"a.1-kept{suffix}", tmp_path / f"a.1-kept2{suffix}"]
    assert all(map(holds, kept)) and set(tmp_path.iterdir()) == set(kept)


@every_kind
def test_a_result_that_cannot_be_moved_outlasts_later_runs(tmp_path, busy, monkeypatch, suffix):
    write, holds = KINDS[suffix]
    busy.when = lambda *_: True
    kept = kept_by(write, path := tmp_path / f"a{suffix}")
    busy.when = lambda *_: False
    monkeypatch.setattr(psutil, "pid_exists", lambda _: False)
    write(path)
    assert holds(kept.rename(tmp_path / f"b{suffix}"))


@pytest.mark.parametrize("suffix", FORMATS.values())
@pytest.mark.parametrize("held", ["earlier", "new"])
def test_the_earlier_result_stays_too(tmp_path, busy, suffix, held):
    path = write_image(tmp_path / f"a{suffix}", OLD, PLANE).path
    busy.when = lambda source, target: (
        source.name == "new" if held == "new" else path.name in (source.name, target.name)
    )
    assert is_image(kept_by(image, path))
    np.testing.assert_array_equal(read_image(path).data, OLD)


def test_an_earlier_store_that_cannot_be_put_back_is_named(tmp_path, busy):
    path = write_image(tmp_path / "a.zarr", OLD, PLANE).path
    busy.when = lambda _, target: target.name == path.name
    with pytest.raises(WriteError, match="earlier result is at") as caught:
        image(path)
    earlier = str(caught.value).partition("earlier result is at ")[2][:-1]
    np.testing.assert_array_equal(read_image(earlier).data, OLD)
    assert is_image(tmp_path / "a-kept.zarr")


def test_a_result_whose_name_was_taken_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a.tif"
    with pytest.raises(WriteError, match=r"exists already.*a-kept\.tif"):
        write_image(path, NEW, PLANE, progress=lambda _: path.write_text("theirs"))
    assert is_image(tmp_path / "a-kept.tif")


def test_a_table_that_is_open_elsewhere_goes_on_under_one_other_name(tmp_path, busy):
    busy.when = lambda _, target: target.name == "deconvolution-results.csv"
    outcomes = (
        Outcome(Path(f"{name}.tif"), "failed", None, ValueError()) for name in ("one", "two")
    )
    (told,) = (e for e in ResultsTable(tmp_path).follow(outcomes) if isinstance(e, FileNotice))
    (kept,) = tmp_path.iterdir()
    assert str(kept) in told.notice and "two.tif" in kept.read_text("utf-8")


def test_preferences_that_are_held_leave_no_copies(tmp_path, busy, monkeypatch):
    monkeypatch.setenv(preferences.FOLDER_VARIABLE, str(tmp_path))
    busy.when = lambda _, target: target.name == "dock.toml"
    preferences.remember(Form())
    assert busy.refused and not list(tmp_path.iterdir())


def test_a_job_begins_in_a_work_folder_that_could_not_be_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "rmtree", lambda *_, **__: None)
    monkeypatch.setattr(store, "asdict", lambda _: {})
    store.Store(tmp_path, "abc", None, None, np.dtype("f4")).begin([])
    assert "abc" in (tmp_path / "job.json").read_text()


@every_kind
def test_the_longest_name_in_a_deep_folder(tmp_path, suffix):
    write, holds = KINDS[suffix]
    path = tmp_path.joinpath(*["experiment " * 8 + "1"] * 3, suffix.rjust(255, "a"))
    _files.extended(path.parent).mkdir(parents=True)
    write(path)
    assert holds(_files.extended(path))


def test_long_names_have_work_folders_of_their_own(tmp_path):
    for end in "ab":
        store.work_folder(tmp_path / f"{'µ' * 124}{end}.tif").mkdir()
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("given", "extended", "shown"),
    [
        ("C:/data/x/../a.tif", r"\\?\C:\data\a.tif", r"C:\data\a.tif"),
        (r"\\server\share\a.tif", r"\\?\UNC\server\share\a.tif", r"\\server\share\a.tif"),
        (r"\\?\C:\a.tif", r"\\?\C:\a.tif", r"C:\a.tif"),
    ],
)
def test_the_form_of_a_path_that_windows_does_not_limit(given, extended, shown):
    assert _files._for_windows(given) == extended
    assert _files.plain(f"at {extended}") == f"at {shown}"
