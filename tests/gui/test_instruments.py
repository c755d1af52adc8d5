"""A stage-scanned light sheet, STED and a region, in a real window."""

import numpy as np
import pytest
from qtpy.QtCore import Qt

from benchmarks._instruments import Scan, record_sted, sted_psf
from napari_hessian_deconv import Metadata, read_image, write_image
from napari_hessian_deconv.io.image import Channel
from tests.gui import scenes
from tests.gui.user import PLUGIN, difference, part_under


@pytest.mark.slow
def test_a_lattice_stack_to_an_upright_result(user, tmp_path):
    scan, viewer = Scan(sheet=0.8), user.viewer
    sizes = dict(zip("ZYX", scan.voxel, strict=True))
    metadata = Metadata(
        "ZYX", sizes, None, (Channel(emission_nm=525),), 1.0, modality="light-sheet"
    )
    write_image(tmp_path / "cell.ome.tif", scan.record((16, 40, 56))[0], metadata)
    (source,) = viewer.open(tmp_path / "cell.ome.tif", plugin=PLUGIN)
    user.wait()
    assert "along -x" in user.yellow() and not user.can_use("deskew")
    user.screenshot("lattice unstated")
    user.type("sheet_angle_deg", scan.angle)
    user.choose("scan", "Along -x")
    user.type("sheet_um", 0.8)
    user.type("tau", 0.02)
    user.wait()
    assert not user.yellow()

    # A still feature is at one place, whichever plane shows it.
    viewer.dims.ndisplay = 3
    (sheared,) = user.run()
    for layer in (source, sheared):
        first, later = (layer.data_to_world((z, 5, 40 + z * scan.shear)) for z in (0, 10))
        assert np.subtract(later, first) == pytest.approx((10 * scan.upright_voxel[0], 0, 0))
    user.screenshot("lattice in 3-D")
    viewer.dims.ndisplay = 2
    assert not source.affine.shear.any() and not sheared.affine.shear.any()

    user.choose("deskew", "Upright, as the objective sees it")
    user.click("side views")
    (upright,) = user.run()
    user.wait()
    (tile,) = user.controller.side_views.sections.rows["Result"]["xy"]
    assert np.corrcoef(tile.rgb[..., 0].ravel(), upright.data.max(axis=0).ravel())[0, 1] > 0.95
    user.screenshot("lattice from the side")

    user.choose("deskew", "Upright, on the coverslip")
    (flat,) = user.run()
    assert flat.name == "cell Hessian τ 0.02, on the coverslip"
    assert flat.scale == pytest.approx((0.1, 0.1, 0.1))
    user.screenshot("lattice on the coverslip")
    user.answer_dialogs(tmp_path / "upright.ome.tif")
    user.click("save")
    user.wait()
    saved = read_image(tmp_path / "upright.ome.tif")
    np.testing.assert_array_equal(saved.data, flat.data)
    assert saved.metadata.voxel_size_um == pytest.approx(dict.fromkeys("ZYX", 0.1))
    assert [saved.metadata.origin_um[axis] for axis in "ZYX"] == pytest.approx(flat.translate)
    viewer.dims.ndisplay = 3
    brightest = (
        one.data_to_world(np.unravel_index(one.data.argmax(), one.data.shape))
        for one in (sheared, flat)
    )
    assert np.linalg.norm(np.subtract(*brightest)) < 0.2


@pytest.mark.slow
def test_a_sted_image_has_its_saturation_fitted(user, tmp_path):
    channel = Channel("STAR RED_STED", 670, 640)
    metadata = Metadata("YX", dict.fromkeys("YX", 0.02), None, (channel,), 1.4)
    write_image(tmp_path / "sted.ome.tif", record_sted(sted_psf(20), 96)[0], metadata)
    user.viewer.open(tmp_path / "sted.ome.tif", plugin=PLUGIN)
    user.run()
    assert user.read("model") == "STED"
    assert user.control("saturation_factor").placeholderText().endswith("(fitted)")
    assert not any(map(user.can_use, ("z_doughnut_share", "sheet_angle_deg", "deskew")))
    user.screenshot("sted")


@pytest.mark.slow
def test_a_rectangle_limits_the_run_to_its_part_of_one_image(user, qtbot, tmp_path):
    source = user.open(scenes.spots((96, 96)), scale=(0.1, 0.1), units="µm")
    user.type("tau", 0.02)
    (whole,) = user.run()
    user.click("draw region")
    user.pause(100)
    start, end = (user.point_at(source, corner) for corner in ((19.5, 29.5), (49.5, 69.5)))
    qtbot.mousePress(user.canvas, Qt.MouseButton.LeftButton, pos=start)
    for point in (start + (end - start) / 2, end):
        qtbot.mouseMove(user.canvas, point)
        user.pause(50)
    qtbot.mouseRelease(user.canvas, Qt.MouseButton.LeftButton, pos=end)
    user.wait()
    assert user.read("run region") == "20:50, 30:70"
    user.type("run region", "24:50, 30:")
    (outline,) = user.controller.inputs.region.layer.data
    np.testing.assert_allclose([outline.min(0), outline.max(0)], [(23.5, 29.5), (49.5, 95.5)], 1e-5)
    (part,) = user.run()
    assert part.data.shape == (26, 66) and difference(part.data, part_under(part, whole)) < 0.03
    user.screenshot("region")
    user.answer_dialogs(tmp_path / "part.ome.tif")
    user.click("save")
    user.wait()
    origin = read_image(tmp_path / "part.ome.tif").metadata.origin_um
    assert origin == pytest.approx({"Y": 2.4, "X": 3.0})
    other = user.viewer.add_image(scenes.spots((32, 32)).image, scale=(0.1, 0.1), units="µm")
    user.wait()
    assert (
        user.read("image") == other.name
        and not user.read("run region")
        and not user.layers("drawing")
    )


@pytest.mark.slow
def test_a_comparison_shows_every_method_from_the_side(user):
    user.open(scenes.spots((12, 24, 40)), scale=(0.2, 0.1, 0.1), units="µm")
    user.click("side views")
    user.click("compare")
    user.wait()
    user.pause(100)
    rows, cells = user.controller.side_views.sections.rows, user.dock.side_views.picture.cells
    assert list(cells) == [(row, "xz") for row in ("Input", "Richardson-Lucy", "TV", "Hessian")]
    assert min(cell.width() for cell in cells.values()) > 140
    assert not np.array_equal(rows["TV"]["xz"][0].rgb, rows["Hessian"]["xz"][0].rgb)
    recorded = user.layers("panel")[-1]
    assert recorded.contrast_limits[1] <= recorded.data.max()
    user.screenshot("compared from the side")


def test_the_last_plane_can_be_reached_after_typing_a_z_step(user):
    """Six steps of 0.35 come to a hair under 2.1, and napari counts whole steps."""
    user.viewer.add_image(np.zeros((7, 8, 8)))
    user.type("voxel z", 0.35)
    user.viewer.dims.set_current_step(0, 6)
    assert user.viewer.dims.nsteps[0] == 7 and user.controller.session.position()["Z"] == 6
