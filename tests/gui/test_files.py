"""The reader, the writer, other readers' layers, settings files, and copied code."""

import shlex

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QApplication

from napari_hessian_deconv.cli.main import main
from napari_hessian_deconv.gui.dock import Dock
from napari_hessian_deconv.gui.layers.calibration import make_source
from napari_hessian_deconv.gui.layers.origin import channel_layers
from napari_hessian_deconv.io.read import read_all, read_image
from napari_hessian_deconv.optics.samples import SAMPLES
from tests.gui import scenes
from tests.gui.user import PLUGIN, difference

VOXEL = {"Z": 0.25, "Y": 0.08, "X": 0.08}


@pytest.fixture
def user(quick_user, _window):
    """napari has found its plugins once a window has been opened."""
    return quick_user


@pytest.fixture
def calibrated(tmp_path):
    scenes.write_calibrated(tmp_path / "cells.ome.tif")
    return tmp_path / "cells.ome.tif"


@pytest.mark.slow
def test_the_reader_splits_the_channels_and_calibrates_them(user, calibrated):
    layers = user.viewer.open(calibrated, plugin=PLUGIN)
    assert [layer.name for layer in layers] == ["cells DAPI", "cells GFP", "cells Cy5"]
    assert [layer.colormap.name for layer in layers] == ["blue", "green", "magenta"]
    assert tuple(layers[1].scale) == (0.25, 0.08, 0.08) and str(layers[1].units[0]) == "micrometer"
    np.testing.assert_array_equal([layer.data for layer in layers], tifffile.imread(calibrated))
    user.viewer.open(calibrated, plugin=PLUGIN)
    assert channel_layers(layers[1], user.viewer.layers) == layers


@pytest.mark.slow
def test_every_format_opens_as_the_image_that_the_command_reads(user, data_dir):
    paths = sorted((data_dir / "formats").glob("*.[tl]*"))
    assert len(paths) > 5
    for path in paths:
        if path.suffix != ".tsv":
            first = user.viewer.open(path, plugin=PLUGIN)[0]
            source = make_source(channel_layers(first, user.viewer.layers))
            image = read_all(path)[0]
            assert source.sizes == dict(zip(image.metadata.axes, image.data.shape, strict=True))
            assert source.metadata.voxel_size_um == image.metadata.voxel_size_um
            assert (source.path, source.overrides) == (path, {})
            user.viewer.layers.clear()


@pytest.mark.slow
@pytest.mark.parametrize("channel_axis", [None, 0])
def test_a_layer_of_another_reader_takes_its_calibration_from_its_file(
    user, calibrated, channel_axis
):
    user.viewer.open(calibrated, plugin="napari", channel_axis=channel_axis)
    source = user.controller.selection.source
    assert (source.axes, source.metadata.voxel_size_um) == ("CZYX", VOXEL)
    assert source.metadata.optics(2).emission_nm == 670


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"scale": (250, 80, 80), "units": "nm"}, VOXEL),
        ({"scale": (0.25, 0.08, 0.08)}, VOXEL),
        ({"scale": (3, 1, 1)}, {}),
        ({"scale": (1e6, 0.08, 0.08), "units": "µm"}, {"Y": 0.08, "X": 0.08}),
        ({}, {}),
    ],
)
def test_a_layers_scale_is_its_voxel_size_if_that_is_believable(user, options, expected):
    layer = user.viewer.add_image(np.zeros((9, 20, 20)), **options)
    assert make_source([layer]).metadata.voxel_size_um == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_comes_with_its_psf_and_truth(user, name):
    user.viewer.open_sample(PLUGIN, name)
    user.wait()
    chosen = user.read("image"), user.read("psf"), user.read("truth")
    dye = " second dye" * (name == "colours-2d")
    assert chosen == (name + dye, f"{name} PSF", f"{name} truth{dye}")
    assert not user.controller.session.findings.doubts


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.ome.tif", "out.tif", "out.ome.zarr"])
def test_naparis_own_save_writes_the_channels_as_one_file(user, calibrated, name):
    user.viewer.open(calibrated, plugin=PLUGIN)
    user.viewer.layers.save(str(calibrated.with_name(name)), plugin=PLUGIN)
    saved, original = read_image(calibrated.with_name(name)), read_image(calibrated)
    np.testing.assert_array_equal(saved.data, original.data)
    assert (saved.data.dtype, saved.metadata.voxel_size_um) == (np.uint16, VOXEL)


def test_saving_counts_clipped_voxels_and_never_replaces_the_input(user, tmp_path):
    scene = scenes.spots()
    tifffile.imwrite(tmp_path / "cells.tif", scene.image)
    user.viewer.open(tmp_path / "cells.tif", plugin="napari")
    user.viewer.add_image(scene.psf, name="psf")
    user.type("voxel x", 0.1)
    user.type("zoom", 2)
    user.type("tau", 0.01)
    (result,) = user.run()
    user.choose("dtype", "uint8")
    user.answer_dialogs(tmp_path / "cells.tif", tmp_path / "small")
    user.click("save")
    user.wait()
    assert user.controller.session.note.level == "error"
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "cells.tif"), scene.image)
    user.click("save")
    user.wait()
    assert f"{np.sum(result.data >= 255.5)} voxels" in user.read("note")
    assert read_image(tmp_path / "small.ome.tif").metadata.voxel_size_um == {"Y": 0.05, "X": 0.05}


def test_saved_settings_give_the_same_result_in_a_new_dock_and_from_the_command(user, tmp_path):
    scene, image = scenes.spots(), tmp_path / "cells.tif"
    tifffile.imwrite(image, scene.image)
    user.open(scene)
    user.choose("method", "TV")
    user.slide(20)
    user.click("paint")
    user.layers("mask")[0].paint((10, 10), 1)
    (result,) = user.run()
    user.answer_dialogs(tmp_path / "mine", tmp_path / "mine.toml")
    user.click("save settings")
    user.wait()

    output = tmp_path / "out.tif"
    assert (
        main(["restore", str(image), "-o", str(output), "--settings", f"{tmp_path}/mine.toml"]) == 0
    )
    assert difference(tifffile.imread(output), result.data) < 1e-3

    user.viewer.layers.clear()
    user.viewer.add_image(scene.image)
    user.choose("method", "Hessian")
    user.click("load settings")
    assert difference(user.run()[0].data, result.data) < 1e-3


def test_a_misspelt_key_is_named(user, tmp_path):
    (tmp_path / "bad.toml").write_text("format_version = 1\n[restore]\nregulariser = 'tv'\n")
    user.open(scenes.spots())
    user.answer_dialogs(tmp_path / "bad.toml")
    user.click("load settings")
    assert "regulariser" in user.read("note")


def run_copied_python(user):
    user.click("python")
    names = {"viewer": user.viewer}
    exec(QApplication.clipboard().text(), names)
    return names["result"].image


@pytest.mark.slow
def test_copied_code_and_command_reproduce_a_result_from_a_file(user, calibrated):
    user.viewer.open(calibrated, plugin=PLUGIN)
    user.choose("channel", "GFP")
    user.type("emission_nm", 540)
    user.type("voxel z", 0.3)
    user.type("max_iter", 10)
    user.slide(-20)
    user.click("all channels")
    (result,) = user.run()
    assert difference(run_copied_python(user), result.data) < 1e-4
    user.click("command")
    words = shlex.split(QApplication.clipboard().text())
    assert main(words[1:]) == 0
    assert difference(tifffile.imread(words[words.index("-o") + 1]), result.data) < 1e-4


def test_copied_code_reproduces_a_result_from_layers_alone(user):
    user.viewer.add_image(scenes.series(2), channel_axis=0)
    user.viewer.add_image(scenes.spots().psf, name="the user's psf")
    user.choose("method", "Richardson-Lucy")
    user.type("tau", 7)
    user.click("paint")
    user.layers("mask")[0].paint((10, 10), 1)
    results = user.run()
    assert difference(run_copied_python(user), np.stack([one.data for one in results])) < 1e-4
    user.click("command")
    assert "none for the image" in user.read("note")


def test_settings_are_remembered_except_those_that_suit_one_image(user, qtbot):
    user.viewer.add_image(scenes.spots().image)
    user.choose("psf", "Compute from the optics")
    user.choose("method", "TV")
    for name, value in {"numerical_aperture": 1.1, "max_iter": 77, "zoom": 2, "tau": 3}.items():
        user.type(name, value)
    user.dock.close()
    dock = Dock(user.viewer)
    qtbot.addWidget(dock)
    form = dock.controller.form
    assert (form.method, form.values["max_iter"], form.values["zoom"]) == ("tv", 77, 1)
    assert form.usual_optics == {"numerical_aperture": 1.1} and dock.controller.strength.automatic


@pytest.mark.slow
@pytest.mark.parametrize("change", ["strength", "psf"])
def test_a_folder_run_goes_on_but_never_replaces_another(quick_user, tmp_path, change):
    user, scene, output = quick_user, scenes.spots(), tmp_path / "out"
    tifffile.imwrite(tmp_path / "a.tif", scene.image)
    user.open(scene)

    def run_folder():
        return user.confirm(user.list_folder(tmp_path, output))

    assert "1 restored" in run_folder()
    assert "1 finished earlier" in run_folder()
    written = {path: path.read_bytes() for path in output.iterdir()}
    if change == "psf":
        user.viewer.layers["cells PSF"].data = scenes.spots(sigma=1.2).psf
    else:
        user.type("tau", 0.5)
    assert "other settings" in run_folder()
    assert {path: path.read_bytes() for path in output.iterdir()} == written
