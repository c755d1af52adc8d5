"""The controls for the optics, the PSF's fit and the corrections."""

import threading
from dataclasses import fields

import numpy as np
import pytest
import tifffile

from napari_hessian_deconv import (
    Channel,
    Metadata,
    Optics,
    load_recipe,
    restore,
    write_image,
)
from napari_hessian_deconv._spec.result import done
from napari_hessian_deconv.optics._fit import fit
from tests.gui import scenes
from tests.gui.user import PLUGIN, difference


@pytest.fixture
def user(quick_user, _window):
    return quick_user


def open_stack(user, shape=(6, 24, 24)):
    scale = (0.2, 0.08, 0.08)[-len(shape) :]
    user.viewer.add_image(scenes.spots(shape).image, name="cells", scale=scale, units="µm")
    user.choose("psf", "Compute from the optics")
    user.type("numerical_aperture", 1.3)
    user.type("emission_nm", 520)
    user.wait()


def given(user):
    return dict(user.controller.session.request().recipe.psf.optics[0])


def test_every_field_of_the_optics_has_a_control(user):
    assert {spec.name for spec in fields(Optics)} <= set(user.dock.controls)


def test_an_assumed_microscope_is_shown_as_such_until_one_is_chosen(user):
    open_stack(user)
    assert user.read("model") == "Widefield (assumed)" and "model" not in given(user)
    assert "widefield is assumed" in user.read("notices") and not user.yellow()
    own = {"sheet_um", "pinhole_spacing_um", "thickness_um"}
    for model, expected in (("Light sheet", "sheet_um"), ("Spinning disk", "pinhole_spacing_um")):
        user.choose("model", model)
        assert set(filter(user.can_use, own)) == {expected}
    user.wait()
    assert "widefield is assumed" not in user.read("notices")


def test_optics_that_are_taken_from_an_earlier_image_are_named(user):
    open_stack(user, (32, 32))
    assert "earlier image" not in user.read("notices")
    user.viewer.add_image(scenes.spots((24, 24)).image, scale=(0.08, 0.08), units="µm")
    user.wait()
    assert "for this one too: NA 1.3, emission 520 nm." in user.read("notices")


def test_the_medium_goes_by_name_with_the_depth_and_the_direction(user):
    open_stack(user)
    user.choose("medium", "ProLong Diamond")
    user.type("depth_um", 8)
    user.choose("direction", "Towards the coverslip")
    assert (user.read("medium"), user.read("sample_index")) == ("ProLong Diamond", "1.47")
    expected = {"sample_index": 1.47, "depth_um": 8, "direction": "towards"}
    assert expected.items() <= given(user).items()
    user.type("sample_index", 1.391)
    assert user.read("medium") == "Another medium"


def test_haze_is_removed_from_a_plane_on_request(user):
    open_stack(user, (48, 48))
    assert not user.can_use("direction")
    user.type("thickness_um", 3)
    user.wait()
    assert "haze" in user.read("psf note") and "3 µm" in user.read("notices")


def test_a_fit_is_previewed_meanwhile_cancelled_shown_and_saved(user, monkeypatch, tmp_path):
    """The fit itself is tested with the optics. This one finds what it is told, when it is told."""
    go_on, fits = threading.Event(), []

    def fit_optics(image, optics, *_, checkpoint, progress, **__):
        while not go_on.wait(0.05):
            progress(0.4)
            checkpoint()
        fits.append({"sample_index": 1.36, "depth_um": 5.0})
        notice = done("psf-refined", "It behaves like index 1.36.")
        return fit.Fit(Optics(**vars(optics) | fits[-1]), fits[-1], notice)

    monkeypatch.setattr(fit, "fit_optics", fit_optics)
    monkeypatch.setattr(fit, "obstacle", lambda *_: None)
    open_stack(user)
    user.type("max_iter", 3)
    for cancel in (True, False):
        user.type("tau", 0.02 if cancel else 0.01)
        user.wait(lambda: user.read("status") == "A first guess. Fitting the PSF: 40%.")
        assert user.layers("preview")
        if cancel:
            user.click("cancel")
            user.wait()
            assert not user.layers("preview")
    go_on.set()
    user.wait()
    assert "index 1.36" in user.read("notices") and "settled" in user.read("status")
    assert user.control("depth_um").placeholderText() == "5 (fitted)"
    picture = user.dock.folds["Optics and PSF"].contents[-1].picture
    assert list(picture.sections) == ["xy", "xz, ideal", "xz, fitted"]
    (result,) = user.run()
    assert len(fits) == 1 and result.metadata["deconvolution"]["psf_fits"][0]["fitted"] == fits[0]
    user.answer_dialogs(tmp_path / "fitted.toml")
    user.click("save settings")
    user.wait()
    recipe = load_recipe(tmp_path / "fitted.toml")
    assert fits[0].items() <= recipe.psf.optics[0].items() and recipe.settings.refine_psf is False


def test_corrections_are_told_and_can_be_chosen_and_a_dark_frame_is_taken(user, tmp_path):
    user.controller.form.prepare_psf = False
    scene = scenes.spots()
    scene.image[20, 30] = 20_000
    user.open(scene)
    user.type("tau", 0.01)
    user.wait()
    assert user.layers("preview")[0].data.max() < 5000 and "hot" in user.read("notices").lower()
    assert user.run()[0].data.max() < 5000 and "hot" in user.read("notices").lower()
    user.choose("corrections", "Only those ticked")
    user.click("hot-pixels")
    user.click("scan-offset")
    assert user.run()[0].data.max() > 5000
    dark = np.random.default_rng(0).normal(100, 9, scene.image.shape).astype(np.float32)
    tifffile.imwrite(tmp_path / "dark.tif", dark)
    user.choose("corrections", "Leave them")
    user.answer_dialogs(tmp_path / "dark.tif")
    user.click("dark")
    expected = restore(scene.image, scene.psf, tau=0.01, corrections=False, dark=dark).image
    assert difference(user.run()[0].data, expected) < 1e-4


def test_what_suited_the_last_image_is_named_and_can_be_taken_off(user, tmp_path):
    user.viewer.add_image(scenes.series(2), axis_labels=tuple("tyx"))
    user.choose("psf", "None: only remove noise")
    user.click("bleach_correction")
    tifffile.imwrite(tmp_path / "flat.tif", np.ones((32, 40), np.float32))
    user.answer_dialogs(tmp_path / "flat.tif")
    user.click("flat")
    user.viewer.add_image(scenes.spots().image)
    user.wait()
    assert "flat field's shape" in user.read("problem") and "flat" not in user.read("psf note")
    for name in ("no flat", "bleach_correction"):
        user.click(name)
    user.wait()
    assert not user.read("problem") and not user.controller.form.changed_names()


def test_transmitted_light_is_left_alone_and_is_not_where_the_dock_starts(user, tmp_path):
    channels = (Channel("GFP", 520), Channel("DIC", transmitted=True))
    metadata = Metadata("CYX", {"Y": 0.08, "X": 0.08}, channels=channels, numerical_aperture=1.2)
    write_image(tmp_path / "cells.ome.tif", scenes.series(2), metadata)
    _, source = user.viewer.open(tmp_path / "cells.ome.tif", plugin=PLUGIN)
    user.wait()
    assert user.read("channel") == "GFP" and "left unchanged" in user.read("notices")
    user.type("tau", 0.01)
    user.choose("channel", "DIC")
    user.wait()
    assert "left unchanged" in user.read("psf note") and user.read("noise note") == ""
    _, result = user.run()
    assert result.name == "cells DIC unchanged"
    np.testing.assert_array_equal(result.data, source.data)
