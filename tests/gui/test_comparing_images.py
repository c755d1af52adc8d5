"""Saving a calibration in the dock, using it, and a folder that shares one."""

import numpy as np
import tifffile

from napari_hessian_deconv import Calibration, read_image
from tests.gui import scenes


def test_a_saved_calibration_serves_the_next_image_until_it_is_dropped(quick_user, tmp_path):
    user, scene = quick_user, scenes.spots()
    user.open(scene)
    user.answer_dialogs(path := tmp_path / "scope.json", path)
    user.click("save calibration")
    user.wait()
    user.viewer.add_image(100 + 4 * (scenes.spots(seed=1).image - 100), name="treated")
    user.click("calibration")
    assert user.read("calibration") == "Drop scope"
    (tau,) = Calibration.load(path).tau
    assert np.ravel(user.run()[0].metadata["deconvolution"]["tau"])[0] == tau
    user.click("calibration")
    user.run()
    assert np.ravel(user.layers("result")[-1].metadata["deconvolution"]["tau"])[0] != tau


def test_a_folder_can_be_calibrated_once(quick_user, tmp_path):
    user, inputs = quick_user, tmp_path / "in"
    inputs.mkdir()
    for seed in (1, 2):
        tifffile.imwrite(inputs / f"{seed}.tif", 100 + seed * (scenes.spots(seed=seed).image - 100))
    user.open(scenes.spots())
    listing = user.list_folder(inputs, tmp_path / "out")
    listing.comparable.setChecked(True)
    user.confirm(listing)
    first, second = (
        read_image(path).provenance["tau"] for path in (tmp_path / "out").glob("*_restored*")
    )
    assert first == second
