"""What is on show is what is saved, selected and talked about."""

import threading
import time

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QAbstractButton

from napari_hessian_deconv import read_image
from napari_hessian_deconv.pipeline import _job as job
from tests.gui import scenes
from tests.gui.user import PLUGIN, difference


@pytest.fixture
def user(quick_user, _window):
    """napari has found its plugins once a window has been opened."""
    return quick_user


def run_at(user, tau):
    user.type("tau", tau)
    return user.run()


def test_save_offers_to_run_a_preview_and_never_writes_an_older_result(user, tmp_path):
    user.open(scenes.spots())
    (older,) = run_at(user, 0.1)
    user.type("tau", 0.001)
    user.wait()
    shown = user.layers("preview")[0].data
    user.answer_dialogs(tmp_path / "out.ome.tif")
    user.answer_questions(yes=False)
    user.click("save")
    user.wait()
    assert "a preview" in user.dialogs[0] and not list(tmp_path.iterdir())
    user.answer_questions(yes=True)
    user.click("save")
    user.wait()
    saved = read_image(tmp_path / "out.ome.tif")
    assert saved.provenance["tau"] == [0.001]
    assert difference(saved.data, shown) < 0.05 < difference(saved.data, older.data)
    assert "Saved cells Hessian τ 0.001 as out.ome.tif" in user.read("note")


def test_selecting_a_result_puts_it_on_show_and_that_one_is_saved(user, tmp_path):
    user.open(scenes.spots())
    (first,), (second,) = run_at(user, 0.1), run_at(user, 0.001)
    assert (first.name, second.name) == ("cells Hessian τ 0.1", "cells Hessian τ 0.001")
    assert first.contrast_limits == second.contrast_limits
    second.contrast_limits = (120, 700)
    assert first.contrast_limits == [120, 700]
    user.viewer.layers.selection.active = first
    user.wait()
    assert not second.visible and user.read("status") == "On show: Hessian τ 0.1."
    assert "0.001" not in user.read("note")
    user.answer_dialogs(tmp_path / "out", kind="ImageJ TIFF, 16-bit (*.tif)")
    user.click("save")
    user.wait()
    assert user.dialogs == ["Save cells Hessian τ 0.1"]
    saved = tifffile.imread(tmp_path / "out.tif")
    assert saved.dtype == np.uint16
    np.testing.assert_allclose(saved, first.data, atol=0.5)


def test_neither_an_unfinished_run_nor_another_image_saves_the_finished_result(user):
    user.open(scenes.spots())
    run_at(user, 0.1)
    user.start_endless_run()
    user.click("cancel")
    user.wait()
    user.answer_questions(yes=False)
    user.click("save")
    assert "an unfinished run" in user.dialogs[0] and not user.can_use("python")
    user.viewer.add_image(scenes.spots(seed=1).image, name="other")
    assert not user.can_use("save") and user.read("note") == ""


def test_a_panel_is_blank_for_just_as_long_as_it_says_that_it_waits(user):
    user.open(scenes.spots())
    seen = user.glimpses(
        lambda: [("waiting" in one.name, np.ptp(one.data) == 0) for one in user.layers("panel")]
    )
    user.click("compare")
    # The window is busy until all is solved, so every picture is in its mailbox at once.
    while any(thread.name.startswith("deconvolve-task") for thread in threading.enumerate()):
        time.sleep(0.01)
    user.wait()
    assert all(waits == blank for panels in seen for waits, blank in panels)
    waiting = [sum(waits for waits, _ in panels) for panels in seen if len(panels) == 4]
    assert list(dict.fromkeys(waiting)) == [3, 2, 1, 0]


def test_an_unchanged_run_adds_no_second_layer(user):
    user.open(scenes.spots())
    run_at(user, 0.01)
    user.run()
    assert [layer.name for layer in user.layers("result")] == ["cells Hessian τ 0.01"]


def test_the_preview_stays_on_show_until_the_run_has_finished(user):
    source = user.open(scenes.spots())
    user.type("tau", 0.01)
    user.wait()
    (preview,) = user.layers("preview")

    def top():
        return [layer for layer in user.viewer.layers if layer.visible][-1]

    tops = user.glimpses(top)
    (result,) = user.run()
    assert source not in tops and (tops[0], top()) == (preview, result)
    assert result.contrast_limits == preview.contrast_limits
    assert user.viewer.layers.selection.active is result


def test_a_run_that_ends_under_a_new_preview_is_there_when_that_is_turned_off(user):
    user.open(scenes.spots())
    user.type("tau", 0.01)
    user.wait()
    user.click("run")
    user.type("tau", 0.1)
    user.wait()
    assert user.read("status") == "Preview, τ 0.1: settled."
    user.click("preview")
    assert user.read("status") == "On show: Hessian τ 0.01."


def test_a_large_image_is_sketched_before_it_is_tuned(user, monkeypatch):
    monkeypatch.setattr(job, "_FEWEST_SKETCHED", 0)
    scene, seen = scenes.spots(), []
    user.open(scene)
    user.viewer.layers.events.inserted.connect(lambda e: seen.append((e.value.name, e.value.data)))
    (result,) = user.run()
    ((name, sketch),) = seen
    assert name == "cells sketch" and result.name.startswith("cells Hessian τ ")
    assert 0 < scene.gain_db(sketch) < scene.gain_db(result.data)


def test_a_typed_voxel_size_reaches_the_layers_and_can_be_taken_back(user):
    source = user.open(scenes.spots((6, 24, 24)))
    user.type("max_iter", 3)
    (result,) = run_at(user, 0.01)
    user.viewer.dims.set_point(0, 4)
    user.type("voxel x", 0.13)
    user.type("voxel z", 0.3)
    for layer in (source, result, user.viewer.layers["cells PSF"]):
        assert tuple(layer.scale) == pytest.approx((0.3, 0.13, 0.13))
        assert {str(unit) for unit in layer.units} == {"micrometer"}
    assert user.controller.session.position()["Z"] == 4
    assert tuple(user.run()[0].scale) == pytest.approx((0.3, 0.13, 0.13))
    user.type("voxel z", "")
    user.type("voxel x", "")
    assert tuple(source.scale) == (1, 1, 1) and "unknown" in user.read("image note")


def test_the_preview_finds_the_view_beside_a_layer_in_another_unit(user):
    source = user.open(scenes.spots((120, 120)), scale=(0.1, 0.1), units="µm")
    psf = user.viewer.layers["cells PSF"]
    psf.scale, psf.units = (100, 100), "nm"
    user.viewer.scene.camera.center = (8000, 3000)
    user.viewer.scene.camera.zoom = user.viewer.canvas.viewbox_size(user.viewer.layers)[0] / 2000
    user.type("tau", 0.01)
    user.wait()
    (preview,) = user.layers("preview")
    assert source.world_to_data(preview.translate)[0] == pytest.approx(70, abs=1)


@pytest.mark.slow
def test_a_reopened_result_is_known_and_its_settings_are_a_click_away(user, tmp_path):
    scenes.write_calibrated(tmp_path / "cells.ome.tif")
    user.viewer.open(tmp_path / "cells.ome.tif", plugin=PLUGIN)
    user.choose("method", "TV")
    user.choose("solver", "Richardson-Lucy")
    results = run_at(user, 3)
    user.answer_dialogs(None)
    user.click("save")
    user.wait()
    user.choose("method", "Hessian")
    reopened = user.viewer.open(tmp_path / "cells_restored.ome.tif", plugin=PLUGIN)
    user.wait()
    assert "deconvolved already" in user.yellow() and user.read("note") == ""
    assert [layer for layer in user.viewer.layers if layer.visible] == reopened
    assert not any(layer.visible for layer in results)
    user.answer_questions(yes=True)
    user.click("record")
    assert "was Richardson-Lucy" in user.dialogs[-1] and "after 3 iterations" in user.dialogs[-1]
    assert (user.read("method"), user.read("tau")) == ("Richardson-Lucy", "3")


def test_messages_move_no_button_and_leave_with_their_subject(user):
    def places():
        user.wait()
        user.pause(20)
        buttons = [
            one for one in user.dock.widget().findChildren(QAbstractButton) if one.isVisible()
        ]
        return {one: (one.mapTo(user.dock, one.rect().topLeft()), one.size()) for one in buttons}

    user.dock.resize(380, 720)
    scene = scenes.spots()
    user.open(scene)
    empty = places()
    assert not user.yellow()
    user.type("tau", "strong")
    assert "not a number" in user.read("note") and places() == empty
    scene.image[5:15, 5:15] = 65535
    user.controller.form.set("max_iter", 5)
    clipped = user.viewer.add_image(scene.image, name="clipped")
    (result,) = run_at(user, 0.01)
    assert "saturated" in user.yellow() and "iterations" in user.read("note") and places() == empty
    user.controller.session.say("So many words that the dock has to scroll. " * 40)
    assert places() == empty and user.dock.verticalScrollBar().isVisible()
    user.viewer.layers.remove(result)
    assert user.read("note") == ""
    user.viewer.layers.remove(clipped)
    user.viewer.layers.remove("cells")
    user.viewer.add_image(scenes.spots().image)
    assert places() == empty and not user.yellow()


def test_a_hidden_scene_is_shown_when_it_is_chosen_and_keeps_its_own_strength(user):
    first = user.open(scenes.spots())
    user.type("tau", 0.5)
    second = user.viewer.add_image(scenes.spots(seed=1).image, name="scene 2", visible=False)
    user.choose("image", "cells")
    user.choose("image", "scene 2")
    assert second.visible and not first.visible and user.control("auto").isChecked()
    user.choose("image", "cells")
    assert user.read("tau") == "0.5"
