"""What a microscopist does in the first hour, in a real window."""

import csv

import numpy as np
import pytest
import tifffile
from napari.layers import Image
from qtpy.QtCore import QPoint, Qt

from napari_hessian_deconv import Metadata, read_image, write_image
from tests.gui import scenes
from tests.gui.user import PLUGIN, difference, part_under


@pytest.mark.slow
def test_a_calibrated_file_is_restored_and_saved_in_a_few_clicks(user, tmp_path):
    scenes.write_calibrated(tmp_path / "cells.ome.tif")
    sources = user.viewer.open(tmp_path / "cells.ome.tif", plugin=PLUGIN)
    assert user.read("psf") == "Compute from the optics"

    results = user.run()
    user.answer_dialogs(None)
    user.click("save")
    user.wait()

    # Opening the file and the dock are the other two.
    assert user.clicks <= 3
    (path,) = set(tmp_path.iterdir()) - {tmp_path / "cells.ome.tif"}
    saved = read_image(path)
    assert saved.metadata.axes == "CZYX"
    assert saved.metadata.voxel_size_um == {"Z": 0.25, "Y": 0.08, "X": 0.08}
    assert [channel.name for channel in saved.metadata.channels] == ["DAPI", "GFP", "Cy5"]
    assert len(saved.provenance["tau"]) == 3
    np.testing.assert_array_equal(tifffile.imread(path), [layer.data for layer in results])
    for source, result in zip(sources, results, strict=True):
        assert result.colormap.name == source.colormap.name
        assert result.visible and not source.visible
    for nm, result in zip((460, 520, 670), results, strict=True):
        assert scenes.widefield(nm).gain_db(result.data) > 3.5
    assert "Saved cells DAPI Hessian τ" in user.read("note") and not user.yellow()
    user.screenshot("saved")


@pytest.mark.slow
def test_a_stack_is_judged_from_the_side(user):
    scene, viewer = scenes.spots((12, 40, 56)), user.viewer
    source = user.open(scene, scale=(0.3, 0.1, 0.1), units="µm")
    user.type("max_iter", 10)
    user.wait()
    user.pause(100)
    viewer.reset_view()
    height = user.canvas.height()
    user.click("side views")
    user.wait(lambda: user.canvas.height() < height - 100)
    user.wait()
    assert 0.9 < 40 * 0.1 * viewer.scene.camera.zoom / user.canvas.height() < 1
    user.type("tau", 0.01)
    (result,) = user.run()
    user.click_at(user.canvas, user.point_at(source, (0, 11, 42)))
    views, picture = user.controller.side_views, user.dock.side_views.picture

    def shown(row, name, layer, expected):
        (tile,) = views.sections.rows[row][name]
        levels = np.clip(
            (expected - layer.contrast_limits[0]) / np.ptp(layer.contrast_limits), 0, 1
        )
        np.testing.assert_allclose(tile.rgb[..., 0], 255 * levels, atol=1.5)

    for row, layer in (("Input", source), ("Result", result)):
        shown(row, "xz", layer, layer.data[:, 11].astype(float))
        shown(row, "yz", layer, layer.data[:, :, 42].astype(float))
        shown(row, "xy", layer, layer.data.max(axis=0).astype(float))
    user.pause(100)
    cell = picture.cells["Result", "xz"]
    assert cell.height() / cell.width() == pytest.approx(12 * 0.3 / (56 * 0.1))
    user.click_at(
        picture, QPoint(round(cell.center().x()), round(cell.top() + cell.height() * 9.5 / 12))
    )
    assert viewer.dims.current_step[0] == 9
    user.click("project")
    user.wait()
    shown("Result", "xz", result, result.data.max(axis=1))
    window = user.dock.window()
    assert window.height() <= 768 and window.width() <= 1366
    assert user.dock.height() > 650 and user.canvas.height() > 350 and cell.height() > 80
    user.screenshot("side views")

    user.press(Qt.Key.Key_B)
    assert not result.visible and viewer.layers.selection.active is source
    assert user.read("status").startswith("Before")
    user.press(Qt.Key.Key_B, user.control("method"))
    assert result.visible and viewer.layers.selection.active is result
    picture.parentWidget().parentWidget().destroyOnClose()
    user.wait(lambda: not user.control("side views").isChecked())


@pytest.mark.slow
def test_run_and_then_drag_the_strength(user):
    user.open(scenes.spots())
    (first,) = user.run()
    tau = float(user.read("tau"))
    user.drag_slider(0.3)
    user.wait()
    (preview,) = user.layers("preview")
    assert float(user.read("tau")) > 5 * tau and preview.data.std() < 0.97 * first.data.std()
    assert user.read("status") == f"Preview, τ {user.read('tau')}: settled."
    assert user.viewer.layers.selection.active is preview
    assert preview.contrast_limits == first.contrast_limits
    user.screenshot("tuned")
    (second,) = user.run()
    assert difference(preview.data, second.data) < 0.03
    assert second.name == f"cells Hessian τ {user.read('tau')}"


@pytest.mark.slow
def test_three_channels_are_previewed_together_and_tuned_one_by_one(user):
    names, scene = ["DAPI", "GFP", "Cy5"], scenes.spots()
    data = scenes.series(3)
    data[1, :6, :6] = 65535
    sources = user.viewer.add_image(
        data, channel_axis=0, name=names, contrast_limits=[[100, 2000]] * 3
    )
    user.viewer.add_image(scene.psf, name="PSF", visible=False)
    user.choose("channel", "GFP")
    user.click("preview")
    user.wait()
    previews = user.layers("preview")
    assert [one.colormap.name for one in previews] == [one.colormap.name for one in sources]
    assert [one.blending for one in previews] == ["translucent_no_depth", "additive", "additive"]
    assert user.viewer.layers.selection.active is previews[1] and "GFP: " in user.yellow()
    before = [one.data for one in previews]
    user.drag_slider(0.3)
    user.wait()
    assert [one.data is not old for one, old in zip(previews, before, strict=True)] == [0, 1, 0]
    user.screenshot("channels")
    results = user.run()
    assert user.read("channel") == "GFP" and "GFP: " in user.yellow()
    for shown in (sources, results):
        user.click("flick")
        assert [layer for layer in user.viewer.layers if layer.visible] == shown


@pytest.mark.slow
def test_a_psf_from_beads_with_one_left_out_is_opened_and_saved(user, tmp_path):
    place = {"scale": (0.1, 0.1, 0.1), "units": "µm"}
    image = user.viewer.add_image(scenes.spots((10, 40, 40)).image, name="cells", **place)
    user.viewer.add_image(scenes.beads(), name="beads", **place)
    user.choose("psf", "Measure from beads")
    user.wait()
    user.click("show beads")
    user.wait()
    projection, rings = user.layers("beads")
    assert sorted(np.rint(rings.data).tolist()) == [[16, 16], [16, 47], [47, 16], [47, 47]]
    user.click_at(user.canvas, user.point_at(projection, (47, 16)))
    assert "Averaged 3 of 4" in user.read("psf account") and "3 beads" in user.read("status")
    assert len(np.unique(rings.border_color, axis=0)) == 2
    user.screenshot("beads")
    user.click("show beads")
    assert image.visible and not user.layers("beads")

    wide = user.controller.session.findings.width
    user.type("bead_um", 0.25)
    user.wait()
    assert user.controller.session.findings.width < 0.95 * wide
    user.click("psf layer")
    user.answer_dialogs(tmp_path / "measured")
    user.click("save psf")
    user.wait()
    (layer,), saved = user.layers("psf"), read_image(tmp_path / "measured.ome.tif")
    np.testing.assert_array_equal(saved.data, layer.data)
    assert saved.metadata.steps_um("ZYX") == (0.1, 0.1, 0.1)
    assert (user.read("image"), user.read("psf")) == ("cells", "Measure from beads")
    user.screenshot("psf")


@pytest.mark.slow
def test_a_folder_is_listed_flagged_run_and_tabulated(user, tmp_path):
    scene, raw, output = scenes.spots(), tmp_path / "raw", tmp_path / "restored"
    raw.mkdir()
    clipped = scene.image.copy()
    clipped[:8, :8] = 65535
    files = {"a": (scene.image, 0.1), "=clipped": (clipped, 0.1), "coarse": (scene.image, 0.3)}
    for name, (data, step) in files.items():
        write_image(raw / f"{name}.ome.tif", data, Metadata("YX", {"Y": step, "X": step}))
    user.viewer.open(raw / "a.ome.tif", plugin=PLUGIN)
    user.viewer.add_image(scene.psf, name="PSF")
    user.type("tau", 0.01)
    listing = user.list_folder(raw, output)
    assert not output.exists() and listing.go.text() == "Restore 2 files"
    flags = {listing.table.item(n, 0).text(): listing.table.item(n, 2).text() for n in range(3)}
    assert flags["a.ome.tif"] == "" and "pixels are 0.3 µm" in flags["coarse.ome.tif"]
    user.screenshot("folder list", listing)
    said = user.confirm(listing)
    assert "2 restored, 1 left out" in said and "warnings for =clipped.ome.tif" in said
    with (output / "deconvolution-results.csv").open(encoding="utf-8-sig") as file:
        rows = {row["file"]: row for row in csv.DictReader(file)}
    assert (rows["a.ome.tif"]["tau"], rows["a.ome.tif"]["warnings"]) == ("0.01", "")
    assert "saturated" in rows["'=clipped.ome.tif"]["warnings"]
    assert rows["coarse.ome.tif"]["status"] == "left out"
    user.screenshot("folder")


@pytest.mark.slow
def test_from_beads_to_a_folder(user, tmp_path):
    folder, output = tmp_path / "day one", tmp_path / "restored"
    folder.mkdir()
    scene = scenes.spots((10, 40, 40))
    tifffile.imwrite(folder / "a.tif", scene.image)
    tifffile.imwrite(folder / "b.tif", scenes.spots((10, 40, 40), seed=1).image)
    (folder / "broken.tif").write_text("not an image")
    tifffile.imwrite(tmp_path / "green.tif", scenes.beads())
    user.viewer.open([folder / "a.tif", tmp_path / "green.tif"], plugin="napari")

    user.choose("psf", "Measure from beads")
    user.choose("beads", "green")
    assert user.read("image") == "a"
    assert user.dock.folds["Voxel size and axes"].is_open
    user.type("voxel x", "0,1")
    user.type("voxel z", "0.1")
    user.wait()
    assert user.read("psf note").startswith("FWHM 0.3")

    user.click("preview")
    user.wait()
    (preview,) = user.layers("preview")
    automatic, tau = preview.data.copy(), float(user.read("tau"))
    user.slide(25)
    user.wait()
    assert float(user.read("tau")) == pytest.approx(tau * 10**0.5, rel=0.01)
    assert preview.data.std() < automatic.std()

    (result,) = user.run()
    assert difference(preview.data, part_under(preview, result)) < 0.08
    assert not user.layers("preview")

    user.answer_dialogs(tmp_path / "settings.toml")
    user.click("save settings")
    user.wait()
    assert "green.tif" in (tmp_path / "settings.toml").read_text(encoding="utf-8")
    assert "2 restored, 1 left out" in user.confirm(user.list_folder(folder, output))
    restored = read_image(next(output.glob("a*.tif")))
    assert restored.metadata.voxel_size_um == {"Z": 0.1, "Y": 0.1, "X": 0.1}
    assert difference(restored.data, result.data) < 1e-4


def viewer_state(viewer, layers):
    camera, grid = viewer.scene.camera, viewer.canvas.grid
    looks = [
        (layer.name, layer.visible, layer.contrast_limits, layer.gamma, layer.name_overlay.visible)
        for layer in layers
    ]
    return looks, grid.model_dump(), np.round([*camera.center, camera.zoom], 6).tolist()


@pytest.mark.slow
def test_compare_tune_each_and_keep_one(user):
    scene, viewer = scenes.spots(), user.viewer
    user.open(scene, colormap="green")
    user.look_at(viewer.layers["cells"], (20, 30), 40)
    layers = list(viewer.layers)
    before = viewer_state(viewer, layers)

    user.click("compare")
    user.wait()
    panels = user.layers("panel")[::-1]
    assert [p.name.split(",")[0] for p in panels] == ["Input", "Richardson-Lucy", "TV", "Hessian"]
    cells = [viewer.canvas.grid.position(viewer.layers.index(p), viewer.layers) for p in panels]
    assert cells == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert all(panel.name_overlay.visible for panel in panels)
    np.testing.assert_array_equal(panels[0].data, scene.image)
    assert all(scene.gain_db(panel.data) > 2 for panel in panels[1:])
    panels[2].contrast_limits = (120, 900)
    assert [panel.contrast_limits == [120, 900] for panel in panels] == [False, True, True, True]

    for number, method in enumerate(("Richardson-Lucy", "Hessian", "TV")):
        user.choose("method", method)
        images = {panel: panel.data.copy() for panel in panels}
        user.slide(60 + number)
        user.wait()
        (changed,) = (p for p in panels if not np.array_equal(p.data, images[p]))
        assert changed.name.startswith(method) and changed.data.std() < images[changed].std()

    tv, tau = panels[2].data.copy(), float(user.read("tau"))
    user.click("keep")
    user.wait()
    assert viewer_state(viewer, layers) == before
    (kept,) = set(viewer.layers) - set(layers)
    assert kept.name == f"cells TV τ {tau:.3g}" and not kept.name_overlay.visible
    assert kept.metadata["deconvolution"]["tau"] == [pytest.approx(tau, rel=0.01)]
    np.testing.assert_array_equal(kept.data, tv)
    np.testing.assert_allclose(user.run()[0].data, tv, rtol=1e-4)


@pytest.mark.slow
def test_a_click_chooses_a_panel_and_several_are_saved_and_kept(user, qtbot, tmp_path):
    source = user.open(scenes.spots())
    user.click("compare")
    user.wait()
    _, tv, lucy, _ = panels = user.layers("panel")
    size = user.canvas.size()
    for panel, (x, y), label in ((lucy, (3, 1), "Iterations"), (tv, (1, 3), "TV's τ")):
        user.click_at(user.canvas, QPoint(x * size.width() // 4, y * size.height() // 4))
        assert [one for one in panels if one.name_overlay.box_color is not None] == [panel]
        assert user.label_of("tau") == label and panel.name.startswith(user.read("method"))
    qtbot.mouseMove(user.canvas, QPoint(3 * size.width() // 4, size.height() // 4))
    user.pause(100)
    assert tv.get_status((9, 9), world=True) == Image.get_status(lucy, (9, 9), world=True)
    user.screenshot("compare")

    user.answer_dialogs(tmp_path / "tv.ome.tif")
    user.click("save")
    user.wait()
    saved = read_image(tmp_path / "tv.ome.tif")
    np.testing.assert_array_equal(saved.data, tv.data)
    assert saved.provenance["settings"]["regularizer"] == "tv"
    menu = user.dock.running.also
    menu.aboutToShow.emit()
    next(action for action in menu.actions() if action.text() == "Hessian").trigger()
    user.click("keep")
    user.wait()
    kept = user.layers("result")
    assert [layer.name.split()[1] for layer in kept] == ["Hessian", "TV"]
    assert kept[0].contrast_limits == kept[1].contrast_limits and source.visible


@pytest.mark.slow
def test_leaving_a_comparison_before_it_is_done_changes_nothing(user):
    user.open(scenes.spots())
    layers = list(user.viewer.layers)
    before = viewer_state(user.viewer, layers)
    user.click("compare")
    user.wait(lambda: len(user.layers("panel")) >= 2)
    user.choose("method", "Richardson-Lucy")
    user.click("leave")
    user.wait()
    assert user.read("method") == "Hessian"
    assert list(user.viewer.layers) == layers
    assert viewer_state(user.viewer, layers) == before
