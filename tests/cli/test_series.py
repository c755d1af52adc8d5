"""The built-in movie and colours, by the command."""

import json

import numpy as np
import pytest

from napari_hessian_deconv import read_image
from napari_hessian_deconv.optics import _series


def error(path, truth):
    inner = np.s_[..., 8:-8, 8:-8]
    return np.std(read_image(path, lazy=False).data[inner] - read_image(truth).data[inner])


@pytest.mark.slow
def test_a_two_colour_image_to_an_aligned_and_unmixed_result(run, tmp_path):
    run("sample colours-2d")
    assert "nm along x" in run("align colours-2d_beads.ome.tif -o scope.json").out
    run("crosstalk colours-2d_control-0.ome.tif colours-2d_control-1.ome.tif -o scope.json")
    kept = json.loads((tmp_path / "scope.json").read_text())
    np.testing.assert_allclose(kept["crosstalk"], _series.CROSSTALK, atol=0.02)
    shift = np.divide(kept["alignment"]["shifts_um"][1], 0.08)
    np.testing.assert_allclose(shift, _series.SHIFT, atol=0.05)
    line = "restore colours-2d.ome.tif --tau 0.01"
    plain = run(f"{line} -o plain.ome.tif --beads colours-2d_beads.ome.tif")
    assert "--align" in plain.out + plain.err
    run(f"{line} -o both.ome.tif --align scope.json --crosstalk scope.json --save-settings s.toml")
    truth = "colours-2d_truth.ome.tif"
    assert error("both.ome.tif", truth) < 0.6 * error("plain.ome.tif", truth)
    run("restore colours-2d.ome.tif --settings s.toml -o again.ome.tif")
    np.testing.assert_allclose(*(read_image(f"{n}.ome.tif").data for n in ("both", "again")), 1e-4)
    assert "only one is chosen" in run(f"{line} -o c.tif --only C=1 --crosstalk scope.json", 1).err
    assert "one channel" in run("align colours-2d_psf.ome.tif", 1).err


@pytest.mark.slow
def test_the_demo_restores_the_movie_as_a_whole(run, tmp_path):
    assert "restored together" in run("demo --sample movie-2d -o .").out
    record = read_image("movie-2d_restored.ome.tif").provenance
    path = np.outer(range(_series.FRAMES), _series.DRIFT)
    np.testing.assert_allclose(record["drift"], path, atol=0.8)
    assert (tmp_path / "movie-2d_before_after.png").exists()
