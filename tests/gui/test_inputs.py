"""The dock works on the image that is seen, whichever layer of a file napari selects."""

import pytest
import tifffile

from napari_hessian_deconv import Channel, Metadata, write_image
from napari_hessian_deconv.gui.dock import Dock
from tests.gui import scenes
from tests.gui.user import PLUGIN


@pytest.fixture
def user(quick_user, _window):
    """napari has found its plugins once a window has been opened."""
    return quick_user


def image_of_a_new_dock(viewer, qtbot, selected):
    viewer.layers.selection.active = selected
    dock = Dock(viewer)
    qtbot.addWidget(dock)
    return dock.controller.selection.image


def test_the_scene_on_show_is_the_image_and_selecting_another_shows_that(user, tmp_path, qtbot):
    with tifffile.TiffWriter(tmp_path / "wells.ome.tif", ome=True) as file:
        for scene in scenes.series(3, 2):
            file.write(scene, metadata={"axes": "CYX"})
    layers = user.viewer.open(tmp_path / "wells.ome.tif", plugin=PLUGIN)
    user.wait()
    assert user.controller.selection.channels == layers[:2]
    assert user.viewer.layers.selection.active in layers[:2]
    for layer in layers[2:4]:
        layer.translate = (5000, 0)
    user.viewer.layers.selection.active = layers[3]
    user.wait()
    assert user.viewer.scene.camera.center[-2:] == (5015.5, 19.5)
    assert [layer for layer in layers if layer.visible] == layers[2:4]
    assert user.controller.selection.image is layers[3]
    user.dock.close()
    assert image_of_a_new_dock(user.viewer, qtbot, layers[-1]) is layers[2]


@pytest.mark.slow
@pytest.mark.parametrize("plain", [Channel("Mono"), Channel("DIC", transmitted=True)])
def test_a_channel_that_is_no_dye_is_grey_and_does_not_hide_the_optics(
    user, tmp_path, qtbot, plain
):
    channels = (plain, Channel("GFP", 520), plain)
    metadata = Metadata("CYX", {"Y": 0.08, "X": 0.08}, channels=channels, numerical_aperture=1.2)
    write_image(tmp_path / "cells.ome.tif", scenes.series(3), metadata)
    layers = user.viewer.open(tmp_path / "cells.ome.tif", plugin=PLUGIN)
    user.wait()
    assert [layer.colormap.name for layer in layers] == ["gray", "green", "gray"]
    assert (user.read("channel"), user.read("psf")) == ("GFP", "Compute from the optics")
    user.dock.close()
    assert image_of_a_new_dock(user.viewer, qtbot, layers[-1]) is layers[1]


def test_beads_may_be_opened_after_they_were_asked_for(user):
    user.viewer.add_image(scenes.spots((6, 24, 24)).image, name="cells")
    user.choose("psf", "Measure from beads")
    user.viewer.add_image(scenes.beads(), name="beads")
    user.wait()
    assert (user.read("image"), user.read("beads")) == ("cells", "beads")
    assert user.read("psf note").startswith("FWHM")
