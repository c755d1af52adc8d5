import os
import struct
import subprocess
import sys
import time
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from napari_hessian_deconv import Camera, Settings, restore
from napari_hessian_deconv.io.read import read_all, read_image
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.pipeline.settings_file import load_recipe
from tests.pipeline.scenes import QUICK, acquire, calibrated, gaussian, save, visible

PSF = gaussian(1.3, 1.3, radius=5)
IMAGE = acquire((32, 36))
FAST = "--tau 0.5 --noise gaussian --bounds none --max-iter 4 --tol 0"
COMMAND = [sys.executable, "-m", "napari_hessian_deconv.cli"]


@pytest.fixture(autouse=True)
def files(tmp_path):
    save(tmp_path / "in.tif", IMAGE)
    save(tmp_path / "psf.tif", PSF)


def test_the_defaults_give_what_restore_gives_and_say_what_was_found(run):
    said = run("restore in.tif --psf psf.tif --no-prepare-psf -o out.tif")
    expected = restore(IMAGE, PSF)
    assert_allclose(tifffile.imread("out.tif"), expected.image, rtol=0.01)
    assert str(expected.noise) in said.out and f"tau {expected.tau:.4g} (automatic)" in said.out
    assert "pixel size is unknown" in said.out and "%|" in said.out and not said.err


def test_a_terminal_gets_a_progress_bar(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "%|" in run(f"restore in.tif --psf psf.tif -o out.tif {FAST}").err
    assert vars(run(f"restore in.tif --psf psf.tif -o q.tif {FAST} -q")) == {"out": "", "err": ""}


@pytest.mark.parametrize(
    "line",
    [
        f"{FAST} --no-prepare-psf --psf psf.tif in.tif -o out.tif",
        f"--psf psf.tif --no-prepare-psf -o out.tif {FAST} --deterministic in.tif",
        f"-o out.tif --psf=psf.tif --no-prepare-psf {FAST} --voxel-size 1 1 in.tif",
    ],
)
def test_the_input_may_follow_the_flags(run, line):
    run(f"restore {line}")
    assert_allclose(tifffile.imread("out.tif"), restore(IMAGE, PSF, **QUICK).image, atol=0.05)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--bounds -inf 5 --p inf", {"bounds": (None, 5), "p": "inf"}),
        ("--bounds -1e-3,none", {"bounds": (-1e-3, None)}),
        ("--noise 2 100 1.5 --adaptive off", {"noise": Camera(2, 100, 1.5), "adaptive": False}),
        ("--tau 1e-3, auto --adaptive", {"tau": (1e-3, "auto"), "adaptive": True}),
        ("--regularizer TV --no-adaptive", {"regularizer": "tv", "adaptive": False}),
        ("--axes tzyx --voxel-size 0.3,0.1,0.1", {"axes": "TZYX", "voxel_size": (0.3, 0.1, 0.1)}),
    ],
)
def test_ways_to_write_values(run, flags, keywords):
    run(f"restore {flags} --save-settings s.toml")
    assert load_recipe("s.toml").settings == Settings(**keywords)


def test_every_setting_and_optical_property_has_a_flag(run):
    text = run("restore --help").out
    for spec in (*fields(Settings), *fields(Optics)):
        assert f"--{spec.name.replace('_', '-')} " in text
    manual = (Path(__file__).parents[2] / "docs/reference.md").read_text(encoding="utf-8")
    assert not [spec.name for spec in fields(Settings) if f"`{spec.name}`" not in manual]


def test_saved_settings_run_a_folder_and_flags_override_them(run, tmp_path):
    save(tmp_path / "raw/x.tif", IMAGE)
    run(f"restore in.tif --psf psf.tif -o one.tif {FAST} --save-settings s.toml")
    run("restore raw --settings s.toml -o same")
    assert_array_equal(tifffile.imread("same/x_restored.ome.tif"), tifffile.imread("one.tif"))
    run("restore raw --settings s.toml -o other --no-psf --tau 30")
    expected = restore(IMAGE, None, **{**QUICK, "tau": 30}).image
    assert_allclose(tifffile.imread("other/x_restored.ome.tif"), expected, atol=0.05)
    assert "already exists" in run("restore --tau 2 --save-settings s.toml", 1).err
    assert "is an image" in run("restore --save-settings in.tif --overwrite", 1).err


@pytest.mark.parametrize("psfs", ["--psf psf.tif wide.tif", "--psf psf.tif --psf wide.tif"])
def test_a_psf_and_a_tau_for_each_channel(run, tmp_path, psfs):
    data, wide = acquire((2, 20, 20)), gaussian(1, 2)
    save(tmp_path / "two.ome.tif", data, "CYX"), save(tmp_path / "wide.tif", wide)
    run(f"restore two.ome.tif {psfs} --no-prepare-psf -o out.tif {FAST} --tau 1 2")
    expected = restore(data, [PSF, wide], **{**QUICK, "tau": (1, 2)}).image
    assert_allclose(tifffile.imread("out.tif"), expected, atol=0.05)


def test_flags_complete_a_files_optics_and_psf_makes_the_same_psf(run, tmp_path):
    calibrated(tmp_path / "two.ome.tif", acquire((2, 30, 30)), "CYX", (460, 610))
    assert "--numerical-aperture" in run("restore two.ome.tif -o a.tif", 1).err
    said = run(f"restore two.ome.tif -o a.tif --na 1.2 {FAST}").out
    assert "460 nm" in said and "610 nm" in said and "Assumed" in said
    run("psf --like two.ome.tif --na 1.2 -o made.ome.tif")
    run(f"restore two.ome.tif --psf made.ome.tif --no-prepare-psf -o b.tif {FAST} --max-iter 300")
    run(f"restore two.ome.tif -o a.tif --na 1.2 {FAST} --max-iter 300 --overwrite")
    inner = np.s_[:, 8:-8, 8:-8]
    assert_allclose(tifffile.imread("b.tif")[inner], tifffile.imread("a.tif")[inner], atol=15)


def test_integer_output_is_not_rescaled_and_counts_what_it_clips(run):
    run(f"restore in.tif --psf psf.tif -o float.tif {FAST}")
    said = run(f"restore in.tif --psf psf.tif -o bytes.tif {FAST} --dtype uint8").out
    exact = np.rint(tifffile.imread("float.tif"))
    assert_array_equal(
        tifffile.imread("bytes.tif"), exact.clip(0, 255).astype(np.uint8), strict=True
    )
    assert f"{np.count_nonzero((exact < 0) | (exact > 255))} voxels were clipped" in said


def test_a_batch_lists_its_failures_and_fails(run, tmp_path):
    (tmp_path / "bad.tif").write_text("no image")
    said = run(f"restore bad.tif in.tif absent.tif --psf psf.tif -o out {FAST}", 1)
    assert [line.split()[3] for line in said.err.splitlines()] == ["bad.tif:", "absent.tif:"]
    assert "1 restored, 0 finished earlier, 2 failed" in said.out
    assert visible(tmp_path / "out") == ["deconvolution-results.csv", "in_restored.ome.tif"]


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("cut.tif --psf psf.tif -o out.tif", 1, "cut.tif"),
        ("text.tif --psf psf.tif -o out.tif", 1, "not an image"),
        ("absurd.tif --psf psf.tif -o out.tif", 1, "absurd.tif"),
        ("in.tif --psf text.tif -o out.tif", 1, "text.tif"),
        ("in.tif --psf zero.tif -o out.tif", 1, "PSF is empty"),
        ("in.tif -o out.tif", 1, "--psf"),
        ("in.tif --psf psf.tif -o zero.tif", 1, "--overwrite"),
        ("in.tif --psf psf.tif -o in.tif --overwrite", 1, "overwrite the input"),
        ("in.tif --psf psf.tif -o out.png", 1, ".ome.tif"),
        ("in.tif --psf psf.tif -o in.tif/out.tif", 1, "not a folder"),
        ("in.tif --psf psf.tif -o out.tif --tau -1", 1, "tau is -1"),
        ("in.tif --psf psf.tif -o out.tif --tau big", 1, "tau is 'big'"),
        ("in.tif --psf psf.tif -o out.tif --tau 0,05", 2, "decimal point"),
        ("in.tif --psf psf.tif -o out.tif --regularizer hesian", 1, "'hessian'"),
        ("in.tif --psf psf.tif -o out.tif --maxiter 3", 2, "--max-iter"),
        ("in.tif --psf psf.tif -o out.tif --memory 10kB", 1, "kB of memory"),
        ("in.tif --psf psf.tif -o out.tif --mask psf.tif", 1, "mask's shape"),
        ("in.tif --psf psf.tif -o out.tif --series 3", 1, "no series 3"),
        ("in.tif --psf psf.tif -o out.tif --only 3", 2, "T=0"),
        ("in.tif --psf psf.tif -o out.tif --na 1.2", 2, "computed from the optics"),
        ("in.tif --psf psf.tif -o out.tif --settings absent.toml", 1, "absent.toml"),
        ("in.tif --psf psf.tif -o out.tif --scheduler fast", 1, "scheduler"),
        ("in.tif --psf psf.tif --tau -o out.tif", 2, "--tau needs a value"),
        ("in.tif --psf psf.tif", 2, "-o"),
    ],
)
def test_an_error_is_one_line_and_changes_no_file(run, tmp_path, line, status, words):
    whole = (tmp_path / "in.tif").read_bytes()
    (tmp_path / "cut.tif").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.tif").write_text("no image")
    absurd = whole
    for tag, size in ((256, 36), (257, 32)):
        absurd = absurd.replace(*(struct.pack("<HHII", tag, 4, 1, n) for n in (size, 2 * 10**9)))
    (tmp_path / "absurd.tif").write_bytes(absurd)
    save(tmp_path / "zero.tif", np.zeros((5, 5)))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    said = run(f"restore {line}", status)
    assert said.err.startswith("error: ") and said.err.count("\n") == 1 and words in said.err
    assert not said.out and {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_a_killed_run_leaves_no_output_and_a_rerun_finishes_it(run, tmp_path):
    image = acquire((150, 170))
    save(tmp_path / "large.tif", image)
    line = f"restore large.tif --psf psf.tif -o out/r.tif {FAST} --max-iter 150 --memory 600kB"
    with subprocess.Popen([*COMMAND, *line.split(), "-q"]) as process:
        while len(tiles := list(tmp_path.glob("out/.*/*.raw"))) < 2 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
    assert tiles and visible(tmp_path / "out") == []
    assert "Resuming" in run(line).out and os.listdir("out") == ["r.tif"]
    run(line.replace("out/r.tif", "whole.tif"))
    assert_allclose(tifffile.imread("out/r.tif"), tifffile.imread("whole.tif"), atol=0.05)


def test_a_write_that_the_system_cuts_short_leaves_no_output(run, tmp_path):
    resource = pytest.importorskip("resource")
    save(tmp_path / "series.ome.tif", acquire((8, 40, 40)), "TYX")
    line = f"restore series.ome.tif --psf psf.tif -o out/r.tif {FAST}"
    run(line.replace("out/r.tif", "whole.tif"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        said = run(line, 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert said.err.count("\n") == 1 and visible(tmp_path / "out") == []
    assert "Resuming" in run(line).out
    assert_array_equal(tifffile.imread("out/r.tif"), tifffile.imread("whole.tif"))


@pytest.mark.slow
def test_every_file_of_the_format_collection_restores(run, data_dir):
    sources = [path for path in (data_dir / "formats").iterdir() if path.suffix != ".tsv"]
    run(f"restore '{data_dir / 'formats'}' --psf psf.tif -o out --tau 0.01 --max-iter 1")
    results = {}
    for path in Path("out").glob("*.tif"):
        image = read_image(path)
        results[Path(image.provenance["source"]).name, image.provenance["series"]] = image
    for source in sources:
        for image in read_all(source):
            result = results[source.name, image.series]
            assert result.data.shape == image.data.shape and np.isfinite(result.data).all()
            assert result.metadata.axes == image.metadata.axes
            assert result.metadata.voxel_size_um == pytest.approx(image.metadata.voxel_size_um)


@pytest.mark.parametrize(
    ("saved", "words"), [("--psf psf.tif", 'source = "file"'), ("--fwhm-um 0.2", "Gaussian")]
)
def test_an_optics_flag_that_a_settings_file_would_not_heed_is_refused(run, saved, words):
    run(f"restore {saved} --save-settings s.toml")
    assert words in run("restore in.tif --settings s.toml --na 1.4 -o out.tif", 2).err


def test_a_run_that_its_default_limit_ends_is_a_warning(run):
    line = "restore in.tif --psf psf.tif --tau 0.5 --tol 1e-30"
    assert "Warning: The result was still changing" in run(f"{line} -o a.tif").out
    assert "still changing" not in run(f"{line} --max-iter 3 -o b.tif").out


def test_a_missing_z_step_asks_for_three_lengths(run, tmp_path):
    save(tmp_path / "stack.tif", acquire((6, 20, 24)))
    line = "restore stack.tif --na 1.2 --emission-nm 520 --voxel-size 0.1 0.1 -o out.tif"
    assert "--voxel-size Z Y X" in run(line, 1).err


@pytest.mark.parametrize(
    ("words", "indices"),
    [
        ("'silicone oil'", [1.406]),
        ("'80% Glycerol, water'", [1.445, 1.333]),
        ("1.4 1.5", [1.4, 1.5]),
    ],
)
def test_the_name_of_a_medium_may_have_spaces(run, words, indices):
    run(f"restore --sample-index {words} --save-settings s.toml")
    assert [one["sample_index"] for one in load_recipe("s.toml").psf.optics] == indices
