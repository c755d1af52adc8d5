"""A run beside what is on screen."""

import numpy as np
import pytest

from napari_hessian_deconv import restore
from napari_hessian_deconv.gui.work.methods import Strength
from tests.gui import scenes
from tests.gui.user import difference


@pytest.fixture
def user(quick_user):
    """These tests compare with `restore`, which takes the PSF as it is."""
    quick_user.controller.form.prepare_psf = False
    return quick_user


def test_a_run_after_previews_of_other_strengths_gives_what_restore_gives(user):
    scene = scenes.spots()
    user.open(scene)
    user.click("preview")
    for step in (40, 0):
        user.slide(step)
        user.wait()
    (result,) = user.run()
    assert difference(result.data, restore(scene.image, scene.psf).image) < 1e-4


def test_a_run_shows_around_a_preview_of_a_part(user):
    source = user.open(scenes.spots((120, 120)))
    user.look_at(source, (60, 60), 20)
    user.type("tau", 0.01)
    user.wait()
    (preview,) = user.layers("preview")
    user.controller.form.values |= {"tol": 0, "max_iter": 10**7}
    user.click("run")
    user.wait(lambda: bool(user.layers("result")))
    seen = [layer for layer in user.viewer.layers if layer.visible]
    assert seen == [source, *user.layers("result"), preview]


def test_a_channel_that_waits_its_turn_does_not_go_black(user):
    data = scenes.series(2)
    user.viewer.add_image(data, channel_axis=0, name=["DAPI", "GFP"])
    user.viewer.add_image(scenes.spots().psf, name="PSF", visible=False)
    user.controller.form.values |= {"tol": 0, "max_iter": 10**7}
    for channel in (0, 1):
        user.controller.form.set_strength("hessian", channel, Strength(value=0.01))
    user.click("run")
    user.wait(lambda: len(user.layers("result")) == 2)
    first, second = user.layers("result")
    assert first.data.std() > data[0].std() and second.name == "GFP waiting"
    np.testing.assert_array_equal(second.data, data[1])
