import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

from napari_hessian_deconv import __version__
from napari_hessian_deconv.io.image import Channel, Metadata
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.io.write import FORMATS, WriteError, read_provenance, write_image
from napari_hessian_deconv.io.writers import stream
from napari_hessian_deconv.io.writers import tiff as tiff_writer
from tests.io.files import noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
every_format = pytest.mark.parametrize("format", FORMATS)

METADATA = Metadata(
    "TZCYX",
    {"Z": 0.3, "Y": 0.065, "X": 0.0712345678912},
    time_step_s=2.5,
    channels=(Channel("DAPI", 461, 405, "#0000ff"), Channel("GFP", 520, 488, "#00ff00")),
    numerical_aperture=1.4,
    immersion_index=1.515,
    modality="confocal",
    pinhole_au=1.2,
    name="cells",
)
DATA = noise((2, 5, 2, 12, 14), "float32") / 7


def save(folder, format, data=DATA, metadata=METADATA, **options):
    path = folder / f"out{FORMATS[format]}"
    return write_image(path, data, metadata, format=format, overwrite=True, **options)


@every_format
def test_everything_reads_back(tmp_path, format):
    provenance = {"tau": np.float32(0.5), "p": float("inf"), "psf": Path("a"), "bounds": (0, None)}
    path = save(tmp_path, format, provenance=provenance).path
    image = read_image(path)
    assert image.metadata == METADATA
    np.testing.assert_array_equal(image.data, DATA, strict=True)
    assert read_provenance(path) == {"tau": 0.5, "p": "inf", "psf": "a", "bounds": [0, None]}


@pytest.mark.slow
@every_format
@given(data=st.data())
def test_any_axes_read_back(tmp_path_factory, format, data):
    letters = data.draw(st.sets(st.sampled_from("TPCSZ")))
    axes = "".join(data.draw(st.permutations([*sorted(letters), "Y", "X"])))
    shape = [data.draw(st.integers(1, 2 if axis in "TPZ" else 4)) for axis in axes]
    dtype = data.draw(st.sampled_from(["float32", "uint8"]))
    array = noise(shape, dtype)
    source = da.from_array(array, chunks=2) if data.draw(st.booleans()) else array
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stream, "_BLOCK_VOXELS", data.draw(st.sampled_from([20, 10**6])))
        path = save(
            tmp_path_factory.getbasetemp(), format, source, Metadata(axes), dtype=dtype
        ).path
    image = read_image(path, lazy=data.draw(st.booleans()))
    assert image.metadata.axes == axes
    np.testing.assert_array_equal(np.asarray(image.data), array, strict=True)


@pytest.mark.slow
def test_ome_tiff_for_other_readers(tmp_path):
    ome_types = pytest.importorskip("ome_types")
    positions = np.stack([DATA, DATA + 1], axis=1)
    path = save(tmp_path, "ome-tiff", positions, replace(METADATA, axes="TPZCYX")).path
    with tifffile.TiffFile(path) as tiff:
        assert [series.axes for series in tiff.series] == ["TZCYX"] * 2
        np.testing.assert_array_equal(tiff.series[1].asarray(), DATA + 1)
        ome = ome_types.from_xml(tiff.ome_metadata, validate=True)
    pixels = ome.images[1].pixels
    assert (pixels.physical_size_z, pixels.physical_size_z_unit.value) == (0.3, "µm")
    channel = pixels.channels[1]
    assert (channel.name, channel.emission_wavelength) == ("GFP", 520)
    assert channel.color.as_rgb_tuple() == (0, 255, 0)
    assert ome.instruments[0].objectives[0].lens_na == 1.4
    record = json.loads(ome.structured_annotations.comment_annotations[0].value)
    assert (record["version"], record["format_version"]) == (__version__, 1)


def test_imagej_for_other_readers(tmp_path):
    with tifffile.TiffFile(save(tmp_path, "imagej").path) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), DATA)
        values = tiff.imagej_metadata
        assert (values["unit"], values["spacing"], values["finterval"]) == ("micron", 0.3, 2.5)
        assert values["Labels"] == ["DAPI", "GFP"] * 10
        assert values["LUTs"][0][:, -1].tolist() == [0, 0, 255]
        assert tiff.pages.first.resolution == pytest.approx((1 / 0.0712345678912, 1 / 0.065))


def test_ome_zarr_for_other_readers(tmp_path):
    group = zarr.open_group(save(tmp_path, "ome-zarr").path, mode="r")
    (multiscale,) = group.attrs["multiscales"]
    (dataset,) = multiscale["datasets"]
    np.testing.assert_array_equal(group[dataset["path"]][:], DATA.swapaxes(1, 2))
    assert [axis["name"] for axis in multiscale["axes"]] == list("tczyx")
    assert multiscale["axes"][2]["unit"] == "micrometer"
    assert dataset["coordinateTransformations"][0]["scale"][:4] == [2.5, 1, 0.3, 0.065]
    channel = group.attrs["omero"]["channels"][1]
    assert (channel["label"], channel["window"]["end"]) == ("GFP", DATA[:, :, 1].max())


@pytest.mark.parametrize(
    ("axes", "dtype", "format"),
    [
        ("ZCYX", "float32", "imagej"),
        ("YXS", "uint8", "imagej"),
        ("YXS", "float32", "ome-tiff"),
        ("SYX", "float32", "ome-tiff"),
        ("CZYX", "float32", "ome-tiff"),
        ("ZYX", "int16", "ome-tiff"),
    ],
)
def test_a_plain_tif_keeps_its_shape_for_other_readers(tmp_path, axes, dtype, format):
    data = noise([{"Y": 8, "X": 9}.get(axis, 3) for axis in axes], dtype)
    report = write_image(tmp_path / "a.tif", data, Metadata(axes), dtype=dtype)
    assert (report.format, bool(report.notices)) == (format, format != "imagej")
    np.testing.assert_array_equal(tifffile.imread(report.path), data, strict=True)


@every_format
@pytest.mark.parametrize("sizes", [{}, {"Z": 0.5}, {"Z": 1.0, "Y": 1.0, "X": 1.0}])
def test_a_calibration_is_neither_invented_nor_lost(tmp_path, format, sizes):
    path = save(tmp_path, format, noise((5, 8, 8)), Metadata("ZYX", sizes)).path
    assert read_image(path).metadata.voxel_size_um == sizes


def test_edits_in_other_programs_win(tmp_path):
    path = save(tmp_path, "ome-tiff").path
    xml = tifffile.tiffcomment(path)
    xml = xml.replace('SizeZ="0.3"', 'SizeZ="0.9"').replace(
        'Wavelength="520.0"', 'Wavelength="530"'
    )
    tifffile.tiffcomment(path, xml.encode())
    metadata = read_image(path).metadata
    assert (metadata.voxel_size_um["Z"], metadata.channels[1].emission_nm) == (0.9, 530)

    with tifffile.TiffFile(save(tmp_path, "imagej").path) as tiff:
        info = tiff.imagej_metadata["Info"]
    tifffile.imwrite(
        path := tmp_path / "split.tif",
        DATA[0, :, 1],
        imagej=True,
        metadata={"axes": "ZYX", "Info": info},
    )
    metadata = read_image(path).metadata
    assert (metadata.axes, metadata.channels) == ("ZYX", (Channel(),))


HOSTILE = [
    '"/><Image ID="x">&amp;]]><!--',
    '"},\\\n\r\tslices=9\n',
    "µ日本🔬\u2028",
    "\0\x1b\udc80",
]


@pytest.mark.slow
@every_format
@given(name=st.sampled_from(HOSTILE) | st.text(min_size=1))
def test_names_stay_text(tmp_path_factory, format, name):
    metadata = Metadata("CYX", channels=(Channel(name), Channel("b")), name=name)
    folder = tmp_path_factory.getbasetemp()
    path = save(folder, format, noise((2, 5, 5)), metadata, provenance={name: name}).path
    image = read_image(path)
    assert (image.metadata.name, image.metadata.channels) == (name, metadata.channels)
    assert image.provenance == {name: name}


@every_format
def test_integers_are_rounded_and_clipped_but_not_rescaled(tmp_path, format):
    data = np.array([[-3, -0.4, 0.6, 254.5], [255.4, 255.6, np.nan, np.inf]])
    report = save(tmp_path, format, data, Metadata("YX"), dtype="uint8")
    assert report.clipped == 4
    assert read_image(report.path).data.tolist() == [[0, 0, 1, 254], [255, 255, 0, 255]]
    assert data[0, 0] == -3


@pytest.mark.parametrize("dtype", ["uint32", "int32", "float32"])
def test_the_widest_types_do_not_wrap_or_overflow(tmp_path, dtype):
    report = save(
        tmp_path, "ome-tiff", np.array([[1e300, -1e300], [1, 2]]), Metadata("YX"), dtype=dtype
    )
    limits = (np.finfo if dtype == "float32" else np.iinfo)(dtype)
    assert (report.clipped, *tifffile.imread(report.path)[0]) == (2, limits.max, limits.min)


@pytest.mark.parametrize("format", ["ome-tiff", "imagej"])
def test_beyond_the_reach_of_classic_tiff(tmp_path, monkeypatch, format):
    monkeypatch.setattr(tiff_writer, "CLASSIC_BYTES", DATA.nbytes)
    with tifffile.TiffFile(save(tmp_path, format).path) as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages)) == (
            (False, 1) if format == "imagej" else (True, 20)
        )
        np.testing.assert_array_equal(tiff.asarray(), DATA)


@pytest.mark.slow
@every_format
def test_a_lazy_array_is_streamed_and_computed_once(tmp_path, format):
    computed = []

    def chunk(block, block_id):
        computed.append(block_id)
        return block + block_id[2]

    blank = da.zeros((16, 1000, 1000), chunks=(8, 250, 250), dtype="f4")
    lazy = blank.map_blocks(chunk, meta=np.empty((0, 0, 0), "f4"))
    tracemalloc.start()
    path = save(tmp_path, format, lazy, Metadata("ZYX")).path
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < lazy.nbytes / 3
    assert len(computed) == lazy.npartitions
    np.testing.assert_array_equal(np.asarray(read_image(path).data[9, 700]), np.arange(1000) // 250)


@pytest.mark.parametrize(
    ("name", "changes", "match"),
    [
        ("a.png", {}, "suffix"),
        ("a.zarr", {"format": "imagej"}, "suffix"),
        ("a.tif", {"format": "png"}, "unknown"),
        ("a.tif", {"dtype": "complex64"}, "not offered"),
        ("a.tif", {"format": "imagej", "dtype": "int32"}, "ImageJ has no"),
        ("a.tif", {"data": DATA[0]}, "one letter for each"),
        ("a.tif", {"data": DATA * 1j}, "real numbers"),
        ("a.tif", {"metadata": replace(METADATA, voxel_size_um={"X": 0})}, "positive"),
        ("a.tif", {"provenance": {"a": object()}}, "provenance"),
    ],
)
def test_bad_requests(tmp_path, name, changes, match):
    with pytest.raises(WriteError, match=match):
        write_image(tmp_path / name, **{"data": DATA, "metadata": METADATA, **changes})
    assert not list(tmp_path.iterdir())


def test_no_provenance_in_foreign_absent_or_damaged_files(tmp_path):
    tifffile.imwrite(tmp_path / "foreign.tif", noise((8, 8)))
    path = save(tmp_path, "ome-tiff", provenance={"tau": 1}).path
    path.write_bytes(path.read_bytes()[:9000])
    assert [read_provenance(p) for p in (path, tmp_path / "foreign.tif", tmp_path / "no")] == [
        None
    ] * 3
