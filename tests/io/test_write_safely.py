"""What is on disk after a refusal, a failure or a kill."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from napari_hessian_deconv.io.image import Metadata
from napari_hessian_deconv.io.read import ReadError, read_image
from napari_hessian_deconv.io.write import FORMATS, WriteError, check_destination, write_image
from tests.io.files import noise

OLD, NEW = noise((40, 50), seed=1), noise((600, 700), seed=2)
PLANE = Metadata("YX")
posix = pytest.mark.skipif(os.name != "posix", reason="needs links and resource limits")


@pytest.fixture(params=FORMATS.values())
def existing(request, tmp_path):
    return write_image(tmp_path / f"a{request.param}", OLD, PLANE).path


def assert_only(path, data):
    np.testing.assert_array_equal(read_image(path).data, data)
    assert list(path.parent.iterdir()) == [path]


def test_an_output_is_replaced_only_on_request(existing):
    with pytest.raises(WriteError, match="exists already"):
        write_image(existing, NEW, PLANE)
    assert_only(existing, OLD)
    write_image(existing, NEW, PLANE, overwrite=True)
    assert_only(existing, NEW)


@posix
def test_an_input_is_never_replaced(existing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("folder").symlink_to(tmp_path)
    Path(link := f"link{existing.name}").symlink_to(existing)
    spellings = [existing.name, f"absent/../{existing.name}", f"folder/{existing.name}", link]
    if existing.is_dir():
        spellings.append(existing / "0" / "inside.tif")
    else:
        os.link(existing, "hard.tif")
        spellings.append("hard.tif")
    for spelling in spellings:
        with pytest.raises(WriteError, match="overwrite the input"):
            write_image(spelling, NEW, PLANE, overwrite=True, sources=[link])
    np.testing.assert_array_equal(read_image(existing).data, OLD)


def test_a_store_that_holds_an_input_is_never_replaced(tmp_path):
    store = write_image(tmp_path / "a.zarr", OLD, PLANE).path
    with pytest.raises(WriteError, match="overwrite the input"):
        check_destination(store, PLANE, overwrite=True, sources=[store / "0"])


@pytest.mark.parametrize("name", ["thesis.zarr", "thesis.tif"])
def test_an_ordinary_folder_is_never_replaced(tmp_path, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "chapter.txt").write_text("words")
    with pytest.raises(WriteError, match="never replaced"):
        write_image(tmp_path / name, NEW, PLANE, overwrite=True)
    assert (tmp_path / name / "chapter.txt").exists()


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "new folder" / "a.tif"
    with pytest.raises(WriteError, match="exists already"):
        write_image(path, NEW, PLANE, progress=lambda _: path.write_text("theirs"))
    assert path.read_text() == "theirs"


def test_too_little_space_is_found_beforehand(tmp_path):
    with pytest.raises(WriteError, match="MB free"):
        write_image(tmp_path / "a.tif", np.broadcast_to(np.uint8(0), (10**8, 10**8)), PLANE)


def test_cancelling_leaves_the_old_output(existing):
    def cancel(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_image(existing, NEW, PLANE, overwrite=True, progress=cancel)
    assert_only(existing, OLD)


def write_in_a_process(path, preparation, progress="None"):
    script = (
        "import os, pathlib, sys, numpy\n"
        "from napari_hessian_deconv.io.image import Metadata\n"
        "from napari_hessian_deconv.io.write import write_image\n"
        f"{preparation}\n"
        "data = numpy.random.default_rng(0).random((1500, 1500))\n"
        f"write_image(sys.argv[1], data, Metadata(), overwrite=True, progress={progress})\n"
    )
    return subprocess.run(
        [sys.executable, "-B", "-c", script, path], capture_output=True, text=True
    )


@pytest.mark.slow
@posix
def test_a_disk_that_takes_no_more_leaves_the_old_output(existing):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))"
    assert "WriteError: Cannot write" in write_in_a_process(existing, limit).stderr
    assert_only(existing, OLD)


@pytest.mark.slow
def test_a_kill_leaves_nothing_that_looks_complete(existing):
    assert write_in_a_process(existing, "", "lambda _: os._exit(9)").returncode == 9
    np.testing.assert_array_equal(read_image(existing).data, OLD)
    (partial,) = existing.parent.glob(".partial*/new")
    with pytest.raises(ReadError):
        read_image(partial)
    write_image(existing, NEW, PLANE, overwrite=True)
    assert_only(existing, NEW)


def test_a_kill_between_the_two_renames_of_a_store(tmp_path):
    store = write_image(tmp_path / "a.zarr", OLD, PLANE).path
    dying = "pathlib.Path.rename = lambda old, new: (os.rename(old, new), os._exit(9))"
    assert write_in_a_process(store, dying).returncode == 9
    assert not store.exists()
    np.testing.assert_array_equal(read_image(next(tmp_path.glob(".partial*/old"))).data, OLD)
    write_image(store, NEW, PLANE)
    assert_only(store, NEW)


def test_a_store_that_was_copied_in_part_is_refused(tmp_path):
    store = write_image(tmp_path / "a.zarr", np.zeros((600, 700)), PLANE).path
    assert not read_image(store).data.any()
    (store / "0/1/0").unlink()
    with pytest.raises(ReadError, match="chunks are missing"):
        read_image(store)
