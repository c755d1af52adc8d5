"""The copied text is executed, and must give the same image."""

import math
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from napari_hessian_deconv import Camera, Settings, restore
from napari_hessian_deconv.cli.main import main
from napari_hessian_deconv.io.image import Channel, Metadata
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.pipeline import plan
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe
from napari_hessian_deconv.pipeline.settings_file import load_recipe
from napari_hessian_deconv.pipeline.snippets import InMemory, as_command, as_python
from tests.pipeline.recipes import recipes
from tests.pipeline.scenes import QUICK, acquire, calibrated, gaussian, save

KEYWORDS = {"p": math.inf, "noise": Camera(2, 100, 1), "bounds": (-5, None), "max_iter": 3}


@pytest.fixture
def case(tmp_path):
    folder, data, psfs = (
        tmp_path / "it's $µ & co",
        acquire((2, 2, 20, 22)),
        [gaussian(1, 1), gaussian(1, 2)],
    )
    files = [save(folder / f"psf {i}.tif", psf) for i, psf in enumerate(psfs)]
    mask = np.random.default_rng(0).random((20, 22)) > 0.2
    recipe = Recipe(
        Settings(**KEYWORDS, tau=(0.01, 1 / 300)),
        PsfSource("file", files, prepare=False),
        only={"T": 1},
        mask=save(folder / "mask.tif", mask.astype(np.uint8)),
    )
    expected = restore(data[1], psfs, mask=mask, axes="CYX", settings=recipe.settings).image
    return recipe, calibrated(folder / "in.ome.tif", data, "TCYX", (460, 610)), expected


def test_the_python_reproduces_a_files_result(case):
    recipe, source, expected = case
    exec(as_python(recipe, source), names := {})
    assert_allclose(names["result"].image, expected, atol=0.05)


@pytest.mark.slow
def test_the_command_reproduces_it_in_a_shell(case, tmp_path):
    recipe, source, expected = case
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = as_command(recipe, source, tmp_path / "out.ome.tif")
    subprocess.run(command, shell=True, check=True, env={**os.environ, "PATH": path})
    assert_allclose(read_image(tmp_path / "out.ome.tif").data, expected, atol=0.05)


def test_the_python_reproduces_a_result_from_arrays():
    names = {"layers": {"cells": acquire((20, 22)), "psf": gaussian(1, 2)}}
    image = InMemory('layers["cells"]', Metadata("YX", channels=(Channel('a "b"\n', 520.0),)))
    psf = InMemory('layers["psf"]', Metadata("YX", {"Y": np.float64(0.1), "X": 0.1}))
    recipe = Recipe(Settings(**QUICK), PsfSource("file", prepare=False))
    exec(as_python(recipe, image, psf_images=[psf], mask_code='layers["cells"] < 900'), names)
    cells = names["layers"]["cells"]
    expected = restore(cells, gaussian(1, 2), mask=cells < 900, **QUICK)
    assert_allclose(names["result"].image, expected.image, atol=0.05)
    with pytest.raises(ValueError, match="Save the PSF"):
        as_command(recipe, "in.tif", "out.tif")


@given(recipes)
def test_no_part_of_a_recipe_is_lost(tmp_path_factory, recipe):
    script = as_python(recipe, InMemory("0", Metadata("YX")))
    exec(script.split("result =")[0], names := {})
    assert names["recipe"] == recipe and names["restore_image"] is plan.restore_image

    saved = tmp_path_factory.mktemp("flags") / "settings.toml"
    flags = shlex.split(as_command(recipe, "in.tif", "out.tif", windows=False))[5:]
    assert main(["restore", "-q", *flags, "--save-settings", str(saved)]) == 0
    assert load_recipe(saved) == recipe
