"""DeltaVision and Huygens images are the same way up as in Fiji, and so are their results."""

import json
import pickle

import numpy as np
import pytest

from napari_hessian_deconv.io.image import Metadata
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.io.record import KEY, Record
from napari_hessian_deconv.io.write import write_image
from tests.io.files import noise, said
from tests.io.vendor_files import write_ics, write_plain_deltavision

DATA = noise((3, 8, 9))
HUYGENS = ("history software SVI-Huygens 23.04", "history software libics")


def test_the_last_stored_row_of_a_deltavision_plane_is_the_top(tmp_path):
    path = write_plain_deltavision(tmp_path / "a.dv", DATA)
    image = read_image(path)
    assert image.data[-1, 0].tobytes() == path.read_bytes()[-18:]
    assert "Fiji" in said(image, "rows-turned")


@pytest.mark.parametrize(("lines", "step"), [(HUYGENS, -1), (["history software DIPlib"], 1)])
def test_only_an_ics_from_huygens_is_turned(tmp_path, lines, step):
    image = read_image(write_ics(tmp_path / "a.ics", DATA, *lines), lazy=True)
    part = pickle.loads(pickle.dumps(image.data))[1:, 1:4, 2:]
    np.testing.assert_array_equal(part, DATA[:, ::step][1:, 1:4, 2:])
    assert bool(said(image, "rows-turned")) == (step == -1)


def test_a_tall_image_is_turned_across_its_chunks(tmp_path):
    data = noise((1500, 1100))
    image = read_image(write_ics(tmp_path / "a.ics", data, *HUYGENS), lazy=True)
    assert image.data.numblocks[0] > 1
    np.testing.assert_array_equal(image.data, data[::-1])


@pytest.fixture
def earlier_result(monkeypatch):
    """Writes what releases up to 0.2.0 did: the stored rows, and a record with no word of them."""
    to_json = Record.to_json

    def without_rows(record):
        values = json.loads(to_json(record))
        del values["top_row_first"]
        return json.dumps(values)

    def write(path, source):
        with monkeypatch.context() as patch:
            patch.setattr(Record, "to_json", without_rows)
            made = {"software": KEY, "source": str(source)}
            return write_image(path, DATA, Metadata("ZYX"), provenance=made).path

    return write


@pytest.mark.parametrize("name", ["r.ome.tif", "r.tif", "r.ome.zarr"])
@pytest.mark.parametrize("source", ["a.dv", "huygens.ics", "other.ics"])
def test_earlier_results_match_their_inputs_also_when_saved_again(
    tmp_path, earlier_result, source, name
):
    write_plain_deltavision(tmp_path / "a.dv", DATA[:, ::-1])
    write_ics(tmp_path / "huygens.ics", DATA, *HUYGENS)
    write_ics(tmp_path / "other.ics", DATA)
    result = read_image(earlier_result(tmp_path / name, tmp_path / source))
    np.testing.assert_array_equal(result.data, read_image(tmp_path / source).data)
    assert bool(said(result, "rows-turned")) == (source != "other.ics")
    again = tmp_path / f"again_{name}"
    write_image(again, result.data, result.metadata, provenance=result.provenance)
    np.testing.assert_array_equal(read_image(again).data, result.data)


def test_an_earlier_result_whose_ics_has_moved(tmp_path, earlier_result):
    path = earlier_result(tmp_path / "r.ome.tif", r"D:\cells\moved.ics")
    assert "moved.ics" in said(read_image(path), "rows-unknown")
    write_ics(tmp_path / "moved.ics", DATA, *HUYGENS)
    np.testing.assert_array_equal(read_image(path).data, DATA[:, ::-1])
