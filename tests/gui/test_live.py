"""The live preview, alone and in a comparison."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_hessian_deconv._estimate import channel as tuning
from napari_hessian_deconv.gui.work.regions import overlap, region_around, volume, widest_region
from tests.gui import scenes
from tests.gui.user import difference, part_under


def previewed(user):
    user.wait()
    (layer,) = user.layers("preview")
    return layer


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 220), (48, 90, 100)])
def test_only_the_view_is_solved_and_it_agrees_with_the_full_run(quick_user, shape):
    user = quick_user
    source = user.open(scenes.spots(shape), scale=(0.1,) * len(shape), translate=(3,) * len(shape))
    user.type("tau", 0.02)
    (full,) = user.run()
    user.look_at(source, (45, 50), 20)
    user.click("preview")
    for centre, plane in (((45, 50), 24), ((46, 52), 25), ((70, 30), 35)):
        user.look_at(source, centre, 20)
        if len(shape) == 3:
            user.viewer.dims.set_point(0, 3 + 0.1 * plane)
        preview = previewed(user)
        assert preview.data.size < source.data.size / 4
        assert preview.get_value(source.data_to_world((plane, *centre)[-len(shape) :]), world=True)
        assert difference(preview.data, part_under(preview, full)) < 0.05


def test_it_lies_over_a_rotated_and_zoomed_source(quick_user):
    user = quick_user
    source = user.open(scenes.spots((120, 120)), scale=(2, 2), translate=(9, 4), rotate=20)
    user.type("tau", 0.02)
    user.type("zoom", 2)
    (full,) = user.run()
    user.look_at(source, (60, 60), 20)
    user.click("preview")
    preview = previewed(user)
    assert preview.data.size < full.data.size / 4
    assert difference(preview.data, part_under(preview, full)) < 0.1


def test_the_latest_request_wins_and_a_moving_slider_still_gets_pictures(quick_user):
    user = quick_user
    user.open(scenes.spots())
    user.click("preview")
    preview, pictures = previewed(user), []
    preview.events.data.connect(lambda event: pictures.append(event.value))
    step = 0
    while len(pictures) < 3:
        step += 1
        assert step < 20_000, "The preview does not answer a slider that keeps moving."
        user.slide(-60 + step % 40)
        user.pause(1)
    user.choose("method", "TV")
    user.slide(30)
    shown, (full,) = previewed(user).data, user.run()
    assert difference(shown, full.data) < difference(pictures[2], full.data) / 2


def test_it_follows_the_time_point_and_the_channel(quick_user):
    user, data = quick_user, scenes.series(3, 2)
    user.open(scenes.Scene(data, scenes.spots().psf, data), axis_labels=tuple("tcyx"))
    (full,) = user.run()
    user.click("preview")
    for frame in ((0, 0), (2, 0), (2, 1)):
        user.viewer.dims.set_point((0, 1), frame)
        preview = previewed(user)
        assert tuple(preview.translate[:2]) == frame
        assert difference(preview.data[0, 0], full.data[frame]) < 0.01


def test_a_drawn_rectangle_takes_the_place_of_the_view(quick_user):
    user = quick_user
    user.open(scenes.spots((120, 120)))
    user.viewer.reset_view()
    user.click("region")
    (drawn,) = user.layers("drawing")
    drawn.add_rectangles(np.array([[40, 50], [60, 80]]))
    preview = previewed(user)
    assert (tuple(preview.translate), preview.data.shape) == ((40, 50), (21, 31))
    user.click("region")
    assert previewed(user).data.shape == (120, 120)


def test_it_covers_a_canvas_that_grows(quick_user):
    user = quick_user
    user.look_at(user.open(scenes.spots((120, 120))), (60, 60), 20)
    user.type("tau", 0.01)
    rows = len(previewed(user).data)
    user.viewer.canvas.size = tuple(2 * side for side in user.viewer.canvas.size)
    assert len(previewed(user).data) == pytest.approx(2 * rows, abs=2)


def test_it_moves_to_another_image_and_ends_when_its_layer_is_deleted(quick_user):
    user = quick_user
    user.open(scenes.spots())
    user.click("preview")
    previewed(user)
    user.viewer.add_image(scenes.spots((30, 30)).image, name="second")
    assert previewed(user).data.shape == (30, 30)
    user.viewer.layers.remove(previewed(user))
    assert not user.control("preview").isChecked()


@pytest.mark.slow
def test_a_comparison_answers_in_the_view_first_and_then_everywhere(quick_user):
    user = quick_user
    source = user.open(scenes.spots((120, 120)))
    user.click("compare")
    user.wait()
    user.look_at(source, (60, 60), 20)
    tv = user.controller.comparison.panels["tv"].layer
    user.viewer.layers.selection.active = tv
    assert user.read("method") == "TV"
    before, changed = tv.data.copy(), []
    user.controller.comparison.redrawn.connect(lambda: changed.append(np.mean(tv.data != before)))
    user.slide(50)
    user.wait()
    assert 0 < changed[0] < 0.2 and changed[-1] > 0.8


@pytest.mark.slow
def test_a_comparison_follows_the_time_point_and_keeping_runs_them_all(quick_user):
    user, data = quick_user, scenes.series(3)
    user.open(scenes.Scene(data, scenes.spots().psf, data), axis_labels=tuple("tyx"))
    user.click("compare")
    user.wait()
    user.viewer.dims.set_point(0, 2)
    user.wait()
    hessian, *_, shown = user.layers("panel")
    np.testing.assert_array_equal(shown.data[0], data[2])
    user.click("keep")
    user.wait()
    (kept,) = user.layers("result")
    assert kept.data.shape == data.shape
    assert difference(hessian.data, part_under(hessian, kept)) < 1e-4


@given(st.data())
def test_a_region_shows_what_is_wanted_and_solves_a_margin_around_it(data):
    sizes = {axis: data.draw(st.integers(1, 600)) for axis in "ZYX"}
    margins = {axis: data.draw(st.integers(1, 20)) for axis in "ZYX"}
    starts = {axis: data.draw(st.integers(0, size - 1)) for axis, size in sizes.items()}
    wanted = {
        a: (start, data.draw(st.integers(start + 1, sizes[a]))) for a, start in starts.items()
    }
    region = region_around(wanted, sizes, margins, 10**6)
    assert volume(region.solved) <= 10**6
    assert region.reduced or overlap(region.shown, wanted) == wanted
    for axis, (start, stop) in region.shown.items():
        margin = margins[axis]
        assert region.solved[axis] == (max(start - margin, 0), min(stop + margin, sizes[axis]))


@pytest.mark.parametrize(
    ("side", "view", "solved"),
    [(1000, 20, 100), (1000, 160, 200), (130, 20, 130)],
    ids=["wide", "as the limit allows", "the whole frame"],
)
def test_a_hazy_stack_gets_a_wider_margin_but_never_a_smaller_view(side, view, solved):
    sizes, margins = {"Z": 10, "Y": side, "X": side}, dict.fromkeys("ZYX", 10)
    wanted = {"Z": (0, 10)} | dict.fromkeys("YX", ((side - view) // 2, (side + view) // 2))
    region = widest_region(wanted, sizes, margins, 40, 10 * 200**2)
    assert volume(region.solved) == 10 * solved**2 and overlap(region.shown, wanted) == wanted


def test_a_first_guess_shows_while_the_automatic_strength_is_being_found(quick_user, monkeypatch):
    user, go_on, search = quick_user, threading.Event(), tuning.choose_tau

    def slow_search(crops, psf, settings, tuning, checkpoint):
        while not go_on.wait(0.05):
            checkpoint()
        return search(crops, psf, settings, tuning, checkpoint)

    monkeypatch.setattr(tuning, "choose_tau", slow_search)
    scene = scenes.spots()
    user.open(scene)
    user.click("preview")
    user.wait(lambda: "first guess" in user.read("status") and bool(user.layers("preview")))
    user.wait(lambda: scene.gain_db(user.layers("preview")[0].data) > 2)
    assert user.read("tau") == ""
    guess = user.layers("preview")[0].data
    go_on.set()
    shown = previewed(user).data
    assert user.read("status").endswith("settled.")
    (full,) = user.run()
    assert difference(shown, full.data) < difference(guess, full.data) / 2


@pytest.mark.slow
def test_a_comparison_that_turns_to_a_dim_channel_shows_it(quick_user):
    user, scene = quick_user, scenes.spots()
    both = np.stack([scene.image / 50, scene.image])
    user.viewer.add_image(both, channel_axis=0, name=["dim", "bright"], colormap=["red", "blue"])
    user.viewer.add_image(scene.psf, name="PSF", visible=False)
    user.click("compare")
    user.wait()
    user.choose("channel", "dim")
    user.wait()
    for panel in user.layers("panel"):
        assert panel.colormap.name == "gray"
        assert panel.contrast_limits[0] < panel.data.mean() < panel.contrast_limits[1] < 100
