"""Each mistake is harmless, or is explained in the dock. An exception in Qt's loop fails a test."""

from concurrent.futures import ThreadPoolExecutor

import napari
import numpy as np
import pytest
from napari.components import ViewerModel

from napari_hessian_deconv.gui.dock import Dock
from napari_hessian_deconv.gui.work import solving
from tests.gui import scenes
from tests.gui.user import PATIENCE_MS, PLUGIN, User


@pytest.mark.slow
def test_nothing_can_be_run_with_nothing_open(user):
    assert not any(map(user.can_use, ("run", "compare", "save", "preview", "flick")))
    assert "Open an image" in user.read("image note")


@pytest.mark.slow
@pytest.mark.parametrize("button", ["run", "compare", "preview"])
def test_no_psf(user, button):
    user.viewer.add_image(scenes.spots().image)
    user.click(button)
    assert "Choose a PSF" in user.read("note")
    assert len(user.viewer.layers) == 1 and not user.control("preview").isChecked()


@pytest.mark.slow
def test_image_and_psf_swapped(user):
    scene = scenes.spots()
    user.viewer.add_image(scene.psf, name="one")
    user.viewer.add_image(scene.image, name="other")
    user.choose("psf", "other")
    user.wait()
    assert user.read("image") == "one" and "swapped" in user.yellow()
    user.click("swap")
    assert scene.gain_db(user.run()[0].data) > 2
    assert not user.can_use("swap")


@pytest.mark.slow
def test_a_labels_layer_is_selected(user):
    user.open(scenes.spots())
    user.viewer.add_labels(np.ones((48, 56), np.uint8), name="nuclei")
    user.wait()
    assert "nuclei is a Labels layer" in user.read("image note")
    assert user.run()[0].name.startswith("cells Hessian τ ")


@pytest.mark.slow
def test_layers_are_renamed_and_the_source_deleted_in_mid_run(user):
    user.open(scenes.spots())
    result = user.start_endless_run()
    result.name, user.viewer.layers["cells"].name = "mine", "other"
    assert user.read("image") == "other"
    user.viewer.layers.remove("other")
    user.viewer.layers.remove("cells PSF")
    shown = result.data
    user.wait(lambda: result.data is not shown)
    user.click("cancel")
    assert result.name == "mine (unfinished)" and "Cancelled" in user.read("note")
    assert not user.can_use("save")


@pytest.mark.slow
def test_the_result_is_deleted_in_mid_run(user):
    user.open(scenes.spots())
    user.viewer.layers.remove(user.start_endless_run())
    user.wait()
    assert "was deleted" in user.read("note") and len(user.viewer.layers) == 2
    user.type("max_iter", 3)
    assert len(user.run()) == 1


@pytest.mark.slow
def test_run_is_pressed_twice(user):
    user.open(scenes.spots())
    user.click("run")
    assert not user.can_use("run")
    user.control("run").click()
    user.wait()
    assert len(user.layers("result")) == 1


@pytest.mark.slow
def test_the_dock_is_closed_in_mid_run(user):
    user.open(scenes.spots())
    result = user.start_endless_run()
    user.click("preview")
    user.wait(lambda: bool(user.layers("preview")))
    user.dock.parent().destroyOnClose()
    user.wait()
    assert result.name.endswith("(unfinished)") and not user.layers("preview")


@pytest.mark.slow
@pytest.mark.parametrize("by_its_button", [False, True])
def test_the_viewer_is_closed_in_mid_run(qtbot, monkeypatch, by_its_button):
    viewer = napari.Viewer()
    user = User(viewer, viewer.window.add_plugin_dock_widget(PLUGIN)[1], qtbot, monkeypatch)
    user.open(scenes.spots())
    user.start_endless_run()
    user.click("preview")
    assert user.controller.session.activity.busy
    (user.dock.window() if by_its_button else viewer).close()
    user.wait()
    user.pause(100)
    assert not user.controller.session.activity.busy


def test_a_worker_can_finish_its_call_to_a_dock_that_is_destroyed_meanwhile(qtbot):
    dock = Dock(ViewerModel())
    controller, wake = dock.controller, dock.controller.session.mailbox.wake
    dock.deleteLater()
    qtbot.waitUntil(lambda: controller.closed and controller.at_rest, timeout=PATIENCE_MS)
    with ThreadPoolExecutor(1) as worker:
        assert worker.submit(wake).exception() is None


@pytest.mark.slow
def test_the_3d_display_is_switched_on(user):
    scene = scenes.spots((16, 32, 32))
    user.open(scene)
    user.start_endless_run()
    user.viewer.dims.ndisplay = 3
    user.viewer.scene.camera.zoom /= 8  # Without a graphics card, each pixel of a volume is slow.
    user.pause(300)
    user.click("cancel")
    user.type("max_iter", 5)
    user.click("preview")
    user.wait()
    assert user.layers("preview")[0].data.shape == scene.image.shape
    user.click("profile")
    assert "3-D display" in user.read("note")
    user.click("compare")
    user.wait()
    assert len(user.layers("panel")) == 4


@pytest.mark.slow
def test_a_panel_is_deleted(user):
    user.open(scenes.spots())
    user.click("compare")
    user.wait(lambda: len(user.layers("panel")) == 4)
    user.viewer.layers.remove(user.layers("panel")[1])
    user.wait()
    assert [layer.name for layer in user.viewer.layers] == ["cells", "cells PSF"]
    assert user.viewer.layers["cells"].visible and not user.viewer.canvas.grid.enabled


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "text", "words"),
    [
        ("tau", "-1", "0 or more"),
        ("tau", "strong", "not a number"),
        ("zoom", "1.5", "whole number"),
        ("p", "0.5", "1 or more"),
        ("axes", "ZYX", "2 letters"),
        ("voxel x", "-3", "positive"),
        ("budget", "plenty", "4GB"),
    ],
)
def test_a_bad_value_is_explained_and_not_taken(quick_user, control, text, words):
    quick_user.open(scenes.spots())
    before = quick_user.read(control)
    quick_user.type(control, text)
    assert words in quick_user.read("note")
    assert quick_user.read(control) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("image", "psf"),
    [(np.ones((20, 20)), np.full((5, 5), np.nan)), (np.full((20, 20), np.nan), np.ones((3, 3)))],
    ids=["psf", "image"],
)
@pytest.mark.parametrize("button", ["run", "compare"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bad_pixels_are_explained(quick_user, image, psf, button):
    quick_user.open(scenes.Scene(image, psf, image))
    quick_user.click(button)
    quick_user.wait()
    assert quick_user.controller.session.note.level == "error"
    assert len(quick_user.viewer.layers) == 2 and quick_user.can_use("run")


@pytest.mark.slow
def test_a_failure_in_the_worker_leaves_the_dock_usable(quick_user, monkeypatch):
    def fail(*_):
        raise RuntimeError("the disk caught fire")

    quick_user.open(scenes.spots())
    with monkeypatch.context() as patch:
        patch.setattr(solving, "watch", fail)
        quick_user.click("run")
        quick_user.wait()
    assert "the disk caught fire" in quick_user.read("note")
    assert len(quick_user.run()) == 1


def test_an_error_goes_once_what_was_missing_is_opened(quick_user):
    quick_user.viewer.add_image(scenes.spots().image)
    quick_user.click("run")
    assert "Choose a PSF" in quick_user.read("note")
    quick_user.viewer.add_image(scenes.spots().psf, name="PSF")
    assert quick_user.read("note") == ""
