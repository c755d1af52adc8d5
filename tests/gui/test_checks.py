"""The pictures that let people trust a result, and simulation with its scores."""

import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from scipy import ndimage

from napari_hessian_deconv.gui.tools.sweep import SWEEP_FACTORS
from tests.gui import scenes
from tests.gui.user import difference


@pytest.mark.slow
def test_a_line_dragged_in_a_comparison_is_plotted_through_every_panel(user, qtbot):
    user.open(scenes.spots(), scale=(0.1, 0.1), units="µm")
    user.viewer.layers["cells PSF"].units = "µm"
    user.click("compare")
    user.wait()
    user.click("profile")
    user.pause(200)
    canvas = user.dock.window().findChild(QOpenGLWidget)
    for y in (150, 200):
        qtbot.mousePress(canvas, Qt.MouseButton.LeftButton, pos=QPoint(120, y))
        for x in (160, 200):
            qtbot.mouseMove(canvas, QPoint(x, y))
            user.pause(50)
        qtbot.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=QPoint(200, y))
        user.pause(500)
    user.wait()
    assert [layer.nshapes for layer in user.layers("drawing")] == [1] * 4
    curves, (line,) = user.dock.checking.profile_plot.curves, user.controller.profile.line.data
    assert list(curves) == [panel.name for panel in user.layers("panel")[::-1]]
    for panel in user.layers("panel"):
        distance, values = curves[panel.name]
        points = np.linspace(*line, len(values)).T
        np.testing.assert_allclose(
            values, ndimage.map_coordinates(panel.data, points, order=1), 1e-3
        )
        assert distance[-1] == pytest.approx(0.1 * np.linalg.norm(line[1] - line[0]), rel=1e-3)
    user.click("leave")
    assert len(user.viewer.layers) == 2


def test_the_residual_is_noise_unless_the_result_is_too_smooth(quick_user):
    user, scene = quick_user, scenes.spots()
    user.open(scene)
    (result,) = user.run()
    user.click("residual")
    user.wait()
    assert "like noise" in user.read("note").lower()
    expected = scene.image - ndimage.convolve(result.data, scene.psf / scene.psf.sum())
    assert difference(user.layers("residual")[0].data[5:-5, 5:-5], expected[5:-5, 5:-5]) < 0.1
    user.slide(100)
    user.run()
    user.click("residual")
    user.wait()
    assert "Structure remains" in user.read("note")


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(48, 56), (6, 24, 24)])
def test_a_sweep_is_a_stack_with_the_automatic_choice_marked(quick_user, shape):
    user = quick_user
    source = user.open(scenes.spots(shape), scale=(2,) * len(shape), rotate=10)
    user.click("sweep")
    user.wait()
    (sweep,) = user.layers("sweep")
    assert sweep.data.shape == (len(SWEEP_FACTORS), *shape) and "(automatic)" in sweep.name
    roughness = [np.abs(ndimage.laplace(image)).mean() for image in sweep.data]
    assert roughness == sorted(roughness, reverse=True)
    point = (3, 4, 5)[: len(shape)]
    np.testing.assert_allclose(sweep.data_to_world((0, *point))[1:], source.data_to_world(point))
    user.viewer.dims.set_point(0, 6)
    assert "(automatic)" not in sweep.name
    user.click("use sweep")
    assert not user.layers("sweep")
    (result,) = user.run()
    assert difference(sweep.data[6], result.data) < 1e-4
    user.click("sweep")
    user.wait()
    assert not user.can_use("save")
    user.run()
    assert not user.layers("sweep")


def test_the_psf_is_shown_as_prepared_with_its_width_and_what_was_done(quick_user):
    user, scene = quick_user, scenes.spots((12, 32, 32))
    scene.psf = np.pad(scene.psf, [(2, 8), (3, 9), (7, 5)]) + 0.1 * scene.psf.max()
    user.open(scene, scale=(0.2, 0.1, 0.1), units="µm")
    user.wait()
    assert "Background removed, centred" in user.read("psf note")
    assert "Centred the PSF" in user.read("psf account")
    view = user.controller.session.findings.psf
    widths = [float(word) for word in view.width.split()[1:6:2]]
    assert widths == pytest.approx(2.355 * 1.5 * np.array([0.2, 0.1, 0.1]), rel=0.05)
    for section in (view.xy, view.xz):
        assert section[section.shape[0] // 2, section.shape[1] // 2] == section.max()


def test_the_optics_form_asks_for_what_is_missing(quick_user):
    user = quick_user
    user.viewer.add_image(scenes.spots().image)
    user.choose("psf", "Compute from the optics")
    user.wait()
    assert "numerical aperture, emission wavelength and voxel size" in user.read("psf note")
    assert user.dock.folds["Optics and PSF"].is_open and not user.can_use("pinhole_au")
    for name, value in {"numerical_aperture": 1.2, "emission_nm": 600, "voxel x": 0.05}.items():
        user.type(name, value)
    user.wait()
    # At this aperture polarisation widens the spot by about a tenth beyond the scalar 0.51 λ / NA.
    assert float(user.read("psf note").split()[1]) == pytest.approx(0.57 * 0.6 / 1.2, rel=0.05)
    user.choose("model", "Gaussian")
    user.type("sigma_um", 0.1)
    user.wait()
    assert float(user.read("psf note").split()[1]) == pytest.approx(0.2355, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Peak photons", "BSNR, dB"])
def test_a_simulated_image_is_restored_and_scored(quick_user, kind):
    user, scene = quick_user, scenes.spots()
    scene.image = scene.truth
    user.open(scene)
    user.choose("kind", kind)
    user.type("level", 30 if "BSNR" in kind else 2000)
    user.click("simulate")
    user.wait()
    assert (user.read("image"), user.read("truth")) == ("cells simulated", "cells")
    scene.image = user.viewer.layers["cells simulated"].data
    (result,) = user.run()
    assert f"ISNR {scene.gain_db(result.data):.2f} dB" in user.read("scores")
    assert scene.gain_db(result.data) > 2


def test_the_beads_that_were_used_and_the_optics_that_were_assumed_are_named(quick_user):
    user = quick_user
    image = user.viewer.add_image(scenes.spots((10, 40, 40)).image, scale=(0.2, 0.1, 0.1))
    user.viewer.add_image(scenes.beads(), name="beads")
    user.choose("psf", "Measure from beads")
    user.wait()
    assert "Averaged 4 of 4 beads" in user.read("psf account")
    assert user.viewer.layers.selection.active is image

    user.choose("psf", "Compute from the optics")
    user.type("numerical_aperture", 1.2)
    user.type("emission_nm", 600)
    user.wait()
    assert "Assumed water immersion" in user.read("notices")
    assert "optics assumed" in user.read("psf note")


@pytest.mark.slow
def test_ending_a_profile_leaves_the_comparison_as_it_was(quick_user):
    user, viewer = quick_user, quick_user.viewer
    source = user.open(scenes.spots())
    user.click("compare")
    user.wait()
    user.look_at(source, (20, 30), 25)

    def state():
        view = np.round([*viewer.scene.camera.center, viewer.scene.camera.zoom], 6).tolist()
        return (
            list(viewer.layers),
            viewer.layers.selection.active,
            viewer.canvas.grid.model_dump(),
            view,
        )

    before = state()
    user.click("profile")
    assert state()[-1] == before[-1]
    user.click("profile")
    user.wait()
    assert state() == before
