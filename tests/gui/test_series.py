"""A dim movie and two colours, in a real window."""

import numpy as np
import pytest

from napari_hessian_deconv import read_image, write_image
from napari_hessian_deconv.pipeline.simulation import named_sample_images
from tests.gui.user import PLUGIN


def opened(user, folder, name, image, part=np.s_[:]):
    write_image(
        path := folder / f"{name}.ome.tif", image.data[part], image.metadata, dtype="uint16"
    )
    layers = user.viewer.open(path, plugin=PLUGIN)
    user.wait()
    return layers


def flicker(data):
    return np.diff(np.asarray(data), axis=0).std()


@pytest.mark.slow
def test_a_dim_movie(user, tmp_path):
    opened(user, tmp_path, "movie", named_sample_images("movie-2d")[""], np.s_[:8, :80, :80])
    assert not user.can_use("temporal slider") and not user.can_use("alignment")
    (alone,) = user.run()
    user.screenshot("movie frame by frame")
    user.click("temporal")
    user.wait()
    (whole,) = user.run()
    assert flicker(whole.data) < 0.9 * flicker(alone.data) and whole.name.endswith("as a whole")
    user.screenshot("movie as a whole")

    user.viewer.dims.set_current_step(0, 4)
    user.slide(-40, "temporal slider")
    user.wait()
    loose = np.squeeze(user.layers("preview")[0].data).copy()
    user.click("temporal auto")
    user.wait()
    tied = np.squeeze(user.layers("preview")[0].data)
    assert np.std(tied - whole.data[4]) < 0.5 * np.std(loose - whole.data[4])

    user.click("compare movie")
    user.wait()
    panels = {one.name.split(",")[0]: one for one in user.layers("panel")}
    assert set(panels) == {"Input", "Frame by frame", "As a whole"}
    np.testing.assert_allclose(panels["As a whole"].data, whole.data, rtol=1e-3)
    np.testing.assert_allclose(panels["Frame by frame"].data, alone.data, rtol=1e-3)
    user.viewer.dims.set_current_step(0, 6)
    user.wait()
    assert len(user.layers("panel")) == 3
    user.screenshot("movie compared")
    user.click("compare movie")
    user.wait()
    assert not user.layers("panel")


@pytest.mark.slow
def test_two_colours_to_an_aligned_result(user, tmp_path):
    images = named_sample_images("colours-2d")
    first = {
        name: opened(user, tmp_path, name, images[name])[0].name
        for name in ("beads", "control-0", "control-1")
    }
    opened(user, tmp_path, "cells", images[""])
    assert not user.can_use("temporal")
    user.choose("alignment", first["beads"])
    user.wait()
    assert "nm along x" in user.read("alignment note")
    for dye in (0, 1):
        user.choose(f"control {dye}", first[f"control-{dye}"])
        user.wait()
    assert "of channel 0 in channel 1" in user.read("crosstalk note")
    results = user.run()
    assert [layer for layer in user.viewer.layers if layer.visible] == results
    user.screenshot("colours")
    inner = np.s_[8:-8, 8:-8]
    for layer, truth in zip(results, images["truth"].data, strict=True):
        assert np.corrcoef(layer.data[inner].ravel(), truth[inner].ravel())[0, 1] > 0.9
    user.answer_dialogs(tmp_path / "aligned.ome.tif")
    user.click("save")
    user.wait()
    kinds = read_image(tmp_path / "aligned.ome.tif").provenance["notice_kinds"]
    assert {"aligned", "crosstalk"} <= set(kinds)

    user.answer_dialogs(*[tmp_path / "scope.json"] * 2)
    noted = user.read("alignment note")
    for button, note in (("save colours", noted), ("no colours", ""), ("load colours", noted)):
        user.click(button)
        user.wait()
        assert user.read("alignment note") == note
