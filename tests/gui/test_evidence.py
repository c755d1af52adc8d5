"""What is real, the report, the strength and the modes, in a real window."""

import csv

import numpy as np
import pytest
from scipy import ndimage

from napari_hessian_deconv import read_image, write_image
from napari_hessian_deconv.gui._modes import RESULTS
from tests.experiment import FIELD, FILES, METADATA, Page, write_experiment
from tests.gui import scenes
from tests.gui.user import PLUGIN


def open_spots(user, folder):
    """Returns the spots' places."""
    light, places, _ = FIELD.light(0)
    image = FIELD.record(2 * light - FIELD.background, 0)
    write_image(folder / "spots.ome.tif", image, METADATA, dtype="uint16")
    user.viewer.open(folder / "spots.ome.tif", plugin=PLUGIN)
    user.wait()
    return places


@pytest.mark.slow
def test_the_real_spots_are_outlined_and_reported_and_an_overfit_is_doubted(user, tmp_path):
    places = open_spots(user, tmp_path)
    assert not user.can_use("real") and not user.can_use("report")
    user.clicks = 0
    user.run()
    assert user.clicks == 1 and user.read("strength") == "1" and not user.yellow()
    automatic = float(user.read("tau"))

    user.type("strength", 0.1)
    user.wait()
    assert float(user.read("tau")) == pytest.approx(0.1 * automatic, rel=0.02)
    assert "too low" in user.read("noise note")
    (result,) = user.run()
    user.click("real")
    user.wait()
    (outlines,) = user.layers("evidence")
    real = ndimage.binary_dilation(outlines.data == 1, iterations=2)
    assert real[tuple(places.T)].all() and not real[:, 66:].any()
    assert outlines.data_to_world((5, 9)) == pytest.approx(result.data_to_world((5, 9)))
    assert "Resolution before" in user.read("note")
    user.screenshot("what is real")

    user.answer_dialogs(None)
    user.click("report")
    user.wait()
    (page,) = map(Page, tmp_path.glob("*_report.html"))
    assert "too low" in page.text and "0.1 times the value" in page.text

    user.click("residual")
    user.wait()
    assert "explains" not in user.read("note")
    user.click("auto")
    user.wait()
    assert "too low" not in user.read("noise note") and not user.layers("evidence")


@pytest.mark.slow
def test_control_and_treated_folders_go_to_one_report(user, tmp_path):
    raw, output = write_experiment(tmp_path / "raw"), tmp_path / "restored"
    user.viewer.open(raw / f"{FILES[0]}.ome.tif", plugin=PLUGIN)
    user.wait()
    listing = user.list_folder(raw, output)
    listing.comparable.click()
    listing.report.click()
    user.screenshot("folders listed", listing)
    note = user.confirm(listing)
    user.screenshot("folders restored")
    assert "4 restored" in note and "deconvolution-report.html" in note
    results = [read_image(output / f"{name}_restored.ome.tif") for name in FILES]
    assert len({one.provenance["tau"][0] for one in results}) == 1
    page = Page(output / "deconvolution-report.html")
    assert page.headings == [f"{FILES[n]}.ome.tif" for n in (3, 0, 1, 2)]
    assert "One calibration" in page.text


@pytest.mark.slow
def test_one_mode_owns_the_canvas(quick_user):
    user, modes = quick_user, quick_user.controller.modes
    user.open(scenes.spots())
    user.type("tau", 0.02)
    user.run()
    own = list(user.viewer.layers)
    for control, mode, role in (
        ("real", "evidence", "evidence"),
        ("preview", "preview", "preview"),
        ("sweep", "sweep", "sweep"),
        ("compare", "compare", "panel"),
        ("leave", RESULTS, None),
    ):
        user.click(control)
        user.wait()
        passing = [layer for layer in user.viewer.layers if layer not in own]
        assert modes.current == mode and bool(passing) == bool(role)
        assert passing == (user.layers(role) if role else [])


def test_the_convergence_plot_belongs_to_the_current_image(quick_user):
    user, activity = quick_user, quick_user.controller.session.activity
    first = user.open(scenes.spots())
    user.type("tau", 0.02)
    user.run()
    changes = dict(activity.curves)
    user.viewer.add_image(scenes.spots(seed=1).image, name="other")
    user.wait()
    assert changes and not activity.curves
    user.choose("image", first.name)
    assert activity.curves == changes


def test_a_profile_gives_a_fwhm_and_is_exported(quick_user, tmp_path):
    user = quick_user
    bell = np.exp(-np.square(np.arange(48) - 24) / (2 * 3**2)) * np.ones((32, 1))
    user.viewer.add_image(100 + 50 * bell, name="=line", scale=(0.1, 0.1), units="µm")
    user.click("profile")
    line = user.controller.profile.line
    line.add_lines([[line.world_to_data((1.6, x)) for x in (0.2, 4.6)]])
    user.wait()
    assert float(user.read("widths").split()[1]) == pytest.approx(2.355 * 0.3, rel=0.02)
    user.answer_dialogs(tmp_path / "line.csv")
    user.click("export profile")
    with (tmp_path / "line.csv").open(encoding="utf-8-sig") as file:
        headings, *rows = csv.reader(file)
    assert headings[0] == "distance (µm)" and headings[1].startswith("'=line (FWHM 0.7")
    peak = max((list(map(float, row)) for row in rows), key=lambda row: row[1])
    assert peak == pytest.approx([2.2, 150], rel=0.02)
