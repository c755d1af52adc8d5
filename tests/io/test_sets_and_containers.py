"""MetaMorph's .nd sets, plain HDF5 and OME-Zarr 0.6."""

import json
import pickle

import h5py
import numpy as np
import pytest
import zarr

from napari_hessian_deconv.cli.main import main
from napari_hessian_deconv.io.read import ReadError, read_all, read_image
from napari_hessian_deconv.pipeline.destinations import find_inputs
from napari_hessian_deconv.pipeline.recipe import Recipe
from tests.io.files import noise, said
from tests.io.vendor_files import write_metaseries, write_stk

DATA = noise((2, 3, 2, 4, 8, 9))
"""Position, time, wavelength and depth."""


def write_nd(path, **values):
    lines = ['"NDInfoFile", Version 2.0', '"Description", Two lines,\r\nof text']
    lines += [f'"{key}", {value}' for key, value in values.items()]
    path.write_bytes("\r\n".join([*lines, '"EndFile"']).encode())
    return path


@pytest.fixture
def nd(tmp_path):
    for at, time, wave in np.ndindex(DATA.shape[:3]):
        name = f"a_w{wave + 1}{('488', 'CSU-561')[wave]}_s{at + 1}_t{time + 1}.STK"
        write_stk(tmp_path / name, DATA[at, time, wave], 0, 30_000 * time, _MagNA_=1.4)
    values = {"DoTimelapse": "TRUE", "NTimePoints": 3, "DoStage": "TRUE", "NStagePositions": 2}
    values |= {"Stage1": '"B2"', "Stage2": '"C3"', "DoWave": "TRUE", "NWavelengths": 2}
    values |= {"WaveName1": '"488"', "WaveName2": '"CSU_561"', "WaveInFileName": "TRUE"}
    return write_nd(tmp_path / "a.nd", **values, DoZSeries="TRUE", NZSteps=4, ZStepSize="-0,5")


def test_each_position_of_a_set_is_a_series(nd):
    images = read_all(nd, lazy=True)
    np.testing.assert_array_equal([pickle.loads(pickle.dumps(one.data)) for one in images], DATA)
    found = images[1].metadata
    assert (found.axes, found.name, found.time_step_s) == ("TCZYX", "C3", 30)
    assert (found.steps_um("ZYX"), found.direction) == ((0.5, 0.065, 0.065), "towards")
    assert [channel.name for channel in found.channels] == ["488", "CSU_561"]
    assert (found.numerical_aperture, len(images[1].files), found.notices) == (1.4, 7, ())


def test_a_set_that_was_stopped(nd):
    (nd.parent / "a_w2CSU-561_s2_t3.STK").unlink()
    image = read_image(nd, series=1)
    np.testing.assert_array_equal(image.data, DATA[1, :2])
    assert said(image, "part-read")


def test_a_wavelength_with_one_plane_at_every_second_time_is_a_series(nd):
    for path in nd.parent.glob("a_w2*"):
        write_stk(path, DATA[0, 0, 0, :1]) if "_t2" not in path.name else path.unlink()
    found = [(one.metadata.axes, one.data.shape) for one in read_all(nd)]
    assert found == [("TZYX", (3, 4, 8, 9)), ("TYX", (2, 8, 9))] * 2


def test_a_set_of_tiffs_without_names_or_loops(tmp_path):
    path = write_nd(
        tmp_path / "a.nd", DoTimelapse="FALSE", NTimePoints=9, DoWave="TRUE", NWavelengths=2
    )
    with pytest.raises(ReadError, match=r"STK or TIFF files .* beside it"):
        read_image(path)
    for wave, nm in enumerate((520, 610)):
        write_metaseries(tmp_path / f"a_w{wave + 1}.TIF", DATA[0, 0, wave, :1], {"wavelength": nm})
    image = read_image(path)
    np.testing.assert_array_equal(image.data, DATA[0, 0, :, 0])
    assert [channel.emission_nm for channel in image.metadata.channels] == [520, 610]


def test_a_folder_restores_a_set_once(nd):
    write_stk(nd.parent / "a_w1488_s1_thumb_t1.tif", DATA[0, 0, 0, :1])
    other = write_stk(nd.parent / "a_other.stk", DATA[0, 0, 0])
    assert find_inputs([nd.parent], Recipe()) == [nd, other]


@pytest.fixture
def hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["notes"], file["points"] = "text", np.ones((50, 3))
        file["t10/raw"], file["t2/raw"] = DATA[0, 0], noise((5, 16, 16))
        file["t2/raw"].attrs["element_size_um"] = np.float32([0.3, 0.1, 0.1])
        file["t10/raw"].attrs["axistags"] = json.dumps({"axes": [{"key": a} for a in "tcyx"]})
    return tmp_path / "a.h5"


def test_each_image_in_an_hdf5_file_is_a_series(hdf5):
    first, second = read_all(hdf5, lazy=True)
    assert (first.metadata.name, first.metadata.steps_um("ZYX")) == ("t2/raw", (0.3, 0.1, 0.1))
    assert (second.metadata.name, second.metadata.axes) == ("t10/raw", "TCYX")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(second.data)), DATA[0, 0])


def test_the_command_lists_and_chooses_datasets(hdf5, capsys):
    assert main(["info", str(hdf5)]) == 0
    assert "t10/raw" in capsys.readouterr().out
    output = hdf5.with_name("out.ome.tif")
    options = ["--series", "0", "--no-psf", "--tau", "0.1", "--max-iter", "2"]
    assert main(["restore", str(hdf5), "-o", str(output), *options]) == 0
    assert read_image(output).data.shape == (5, 16, 16)


def test_an_hdf5_file_with_no_image(tmp_path):
    h5py.File(tmp_path / "a.h5", "w").close()
    with pytest.raises(ReadError, match="no image in it"):
        read_image(tmp_path / "a.h5")


def system(name, unit):
    return {"name": name, "axes": [{"name": a, "type": "space", "unit": unit} for a in "zyx"]}


def zarr_06(path, step, systems, version="0.6", **more):
    group = zarr.create_group(path / "a.ome.zarr", zarr_format=3)
    group.create_array("s0", data=DATA[0, 0, 0])
    step = step | {"input": {"path": "s0"}, "output": {"name": "own"}}
    datasets = [{"path": "s0", "coordinateTransformations": [step]}]
    image = {"coordinateSystems": systems, "datasets": datasets, **more}
    group.attrs["ome"] = {"version": version, "multiscales": [image]}
    return read_image(path / "a.ome.zarr")


SCALE = {"type": "scale", "scale": [0.3, 0.1, 0.1]}
ONWARDS = {"input": {"name": "own"}, "output": {"name": "other"}}


def test_zarr_06_is_read_in_the_system_that_its_levels_name(tmp_path):
    shift = {"type": "translation", "translation": [0, 2, 5]}
    image = zarr_06(
        tmp_path,
        {"type": "sequence", "transformations": [SCALE, shift]},
        [system("other", "millimeter"), system("own", "micrometer")],
        coordinateTransformations=[SCALE | ONWARDS],
    )
    np.testing.assert_array_equal(image.data, DATA[0, 0, 0])
    assert image.metadata.steps_um("ZYX") == (0.3, 0.1, 0.1)
    assert image.metadata.origin_um == {"Y": 2, "X": 5}
    assert said(image, "transform-ignored")


def test_zarr_06_whose_units_are_one_step_further(tmp_path):
    systems = [system("own", None), system("other", "micrometer")]
    image = zarr_06(
        tmp_path, {"type": "identity"}, systems, coordinateTransformations=[SCALE | ONWARDS]
    )
    assert image.metadata.steps_um("ZYX") == (0.3, 0.1, 0.1)


def test_a_later_zarr_is_refused_for_its_version(tmp_path):
    with pytest.raises(ReadError, match=r"OME-Zarr 1\.0"):
        zarr_06(tmp_path, SCALE, [], "1.0")
