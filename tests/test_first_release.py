"""Programs, command lines and files of the first release keep working.

`first_release/` holds what that release showed and wrote: the arguments and flags of its manual,
the names in its modules and their arguments, a settings file, a crop of a built-in sample, and its
result in each format. Never remake them.
"""

import inspect
import json
import os
import shutil
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import napari_hessian_deconv as package
from napari_hessian_deconv import Camera, PsfSource, Recipe, Settings
from napari_hessian_deconv.cli.main import main
from tests.io.files import noise
from tests.io.vendor_files import write_nd2

FOLDER = Path(__file__).parent / "first_release"
INTERFACE = json.loads((FOLDER / "interface.json").read_text("utf-8"))
RECIPE = Recipe(
    Settings("tv", tau=0.002, noise=Camera(2, 100, 1.5), bounds=(100, None), max_iter=5),
    PsfSource(optics={"sample_index": 1.4, "depth_um": 3}),
    dtype="uint16",
    memory="2GB",
)


def imported(path):
    module, _, name = f"{package.__name__}.{path}".rpartition(".")
    return getattr(import_module(module), name)


def still_binds(function, positional, by_keyword, needed, variadic=False):
    """Whether it takes these arguments, and has a default for all but the `needed` ones."""
    now = inspect.signature(getattr(function, "py_func", function)).parameters
    in_order = [name for name, one in now.items() if one.kind is one.POSITIONAL_OR_KEYWORD]
    if variadic:
        now = {n: p for n, p in now.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    return (
        in_order[: len(positional)] == positional
        and set(by_keyword) <= set(now)
        and all(one.default is not one.empty or name in needed for name, one in now.items())
    )


@pytest.mark.parametrize("path", INTERFACE["calls"])
def test_every_argument_is_where_it_was_and_no_new_one_is_needed(path):
    positional, by_keyword = (names.split() for names in INTERFACE["calls"][path])
    assert still_binds(imported(path), positional, by_keyword, needed=positional + by_keyword)


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_flag_is_still_offered(command, capsys):
    main([command, "--help"])
    words = capsys.readouterr().out.replace(",", " ").split()
    assert set(INTERFACE["flags"][command].split()) - set(words) == set()


def test_names_that_moved_are_importable_where_they_were():
    from napari_hessian_deconv.engine.search import rule_of_thumb
    from napari_hessian_deconv.engine.solvers.common import Iterate
    from napari_hessian_deconv.pipeline.experiment import Experiment

    assert rule_of_thumb is imported("engine.tuning.search.rule_of_thumb")
    assert Iterate is imported("engine.solvers.iterate.Iterate")
    assert Experiment is imported("pipeline.frames.Frames")
    assert imported("gui.work.lanes.Ticket") is imported("gui.work.workers.CancelToken")
    assert imported("pipeline.batch.Notice") is package.FileNotice
    with pytest.raises(AttributeError, match=r"engine\.search' has no attribute 'nothing'"):
        imported("engine.search.nothing")


def test_each_position_of_an_nd2_is_still_a_series(tmp_path):
    frames = noise((6, 8, 9, 1))
    path = write_nd2(tmp_path / "wells.nd2", frames, {"P": 3, "Z": 2})
    for series in range(3):
        image = package.read_image(path, series=series)
        np.testing.assert_array_equal(image.data, frames[2 * series : 2 * series + 2, ..., 0])
        assert (image.series_count, image.metadata.name) == (3, f"XYPos:{series}")


def test_the_two_kernels_whose_arguments_changed_still_take_the_first_ones():
    light, ahead = np.float32([1, 1, 1]), np.float32([2, 2, 2])
    correction, coverage = np.float32([3, -9, 3]), np.float32([2, 2, 2])
    imported("engine.kernels.pointwise.lucy_step")(light, ahead, correction, coverage, 0.5, 0, 2)
    np.testing.assert_allclose([light, ahead], [[5, 0.002, 1], [7, 0.0006, 2]], rtol=1e-6)

    x, state, summed = np.float32([1, -2, 3, 4]), np.float32([1, 1, 1, 1]), np.float32(range(16))
    layout, step = ((1, 2, 2), (1, 4, 4), (0, 1, 1)), (1.0, 1.0, 0.0, 9.0, 2.0, 10.0)
    norms = imported("engine.kernels.rows.bound_split")(x, summed, layout, state, step, 0, 1)
    assert (norms, [*x], [*state]) == ((5, 4, 1), [30, 22, 3, 4], [0, -1, 1, 1])
    assert np.flatnonzero(summed == 0).tolist() == [0, 5, 6]


def test_an_experiment_is_still_cut_by_an_index():
    image, mask = np.arange(24.0).reshape(2, 3, 4), np.eye(3, 4, dtype=bool)
    job = imported("pipeline.job.Job")(image, np.ones((3, 3)), Settings(), mask)
    pixels, observed = job.experiment.cut((1, slice(1, 3), slice(None)))
    np.testing.assert_array_equal(pixels, image[1, 1:])
    np.testing.assert_array_equal(observed, mask[1:])
    assert job.experiment.doubts() == []


def test_a_batch_skips_what_it_finished_unless_something_has_changed(tmp_path, monkeypatch):
    source, result = (
        Path(shutil.copy(FOLDER / f"{n}.ome.tif", tmp_path)) for n in ("input", "result")
    )
    recorded = package.read_image(result).provenance["source"]
    monkeypatch.setattr(
        "napari_hessian_deconv.pipeline.destinations.source_name", lambda _: recorded
    )

    def status(recipe):
        return list(package.run_batch(source, result, recipe))[-1].status

    assert status(RECIPE) == "skipped"
    assert status(replace(RECIPE, dtype="float32")) == "failed"
    assert status(replace(RECIPE, settings=replace(RECIPE.settings, tau=0.1))) == "failed"
    os.utime(source, (result.stat().st_mtime + 9,) * 2)
    assert status(RECIPE) == "failed"


def test_its_settings_file_opens_whole():
    assert package.load_recipe(FOLDER / "settings.toml") == RECIPE


@pytest.mark.parametrize("name", ["result.ome.tif", "result.tif", "result.ome.zarr"])
def test_its_results_open_whole(name, capsys):
    image = package.read_image(FOLDER / name)
    pixels, metadata, record = np.asarray(image.data), image.metadata, image.provenance
    assert (pixels.shape, pixels.dtype, pixels.sum()) == ((4, 12, 16), np.uint16, 402891)
    assert (metadata.axes, metadata.steps_um("ZYX")) == ("ZYX", (0.2, 0.08, 0.08))
    assert (metadata.numerical_aperture, metadata.channel(0).emission_nm) == (1.2, 520)
    assert (record["tau"], record["iterations"], len(record["notices"])) == ([0.002], 5, 2)
    assert Settings.from_mapping(record["settings"]) == RECIPE.settings
    assert main(["info", str(FOLDER / name)]) == 0
    assert "0.002" in capsys.readouterr().out


def test_a_piece_is_still_solved_by_its_first_names():
    from napari_hessian_deconv.engine.result import Noise, Tuning
    from napari_hessian_deconv.engine.run import solve
    from napari_hessian_deconv.engine.settings import Settings
    from napari_hessian_deconv.pipeline.pieces import Model, Solve, solve_piece

    image = np.random.default_rng(0).random((12, 12))
    model = Model(np.ones((3, 3)), Settings(max_iter=3), Tuning(0.1, Noise(0.1)))
    expected = solve(image, model.psf, model.settings, model.tuning).image
    run = Solve(image, None, model)
    assert len(list(run)) == 3
    np.testing.assert_array_equal(run.image(), expected)
    np.testing.assert_array_equal(solve_piece(image, None, model).image, expected)
