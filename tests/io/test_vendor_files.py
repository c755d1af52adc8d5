"""Files as microscopes saved them, against the table that comes with them and their libraries."""

import ast
import csv
import pickle
import shutil

import numpy as np
import pytest

from napari_hessian_deconv.io.read import ReadError, can_read, read_all, read_image
from napari_hessian_deconv.io.readers import vendors

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

MODELS = {
    "Airyscan": "confocal",
    "spinning disk": "spinning-disk",
    "lattice light sheet": "light-sheet",
}


@pytest.fixture(scope="module")
def folder(data_dir):
    return data_dir / "vendor"


@pytest.fixture(scope="module")
def rows(folder):
    with open(folder / "EXPECTED.tsv", encoding="utf-8") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert rows
    return rows


def kinds(image):
    return {notice.kind for notice in image.metadata.notices}


def test_every_file_matches_its_table(folder, rows):
    for row in rows:
        name = row["file"]
        assert can_read(folder / name)
        image = read_image(folder / name, series=int(row["series"]))
        metadata = image.metadata
        sizes = [(a, n) for a, n in zip(metadata.axes, image.data.shape, strict=True) if n > 1]
        axes = row["axes"].replace("H", "P")
        assert sizes == list(zip(axes, ast.literal_eval(row["shape"]), strict=True)), name
        assert image.data.dtype == row["dtype"], name
        assert image.data.sum(dtype=float) == pytest.approx(float(row["sum of all pixels"]), 1e-9)
        for axis, size in (entry.split("=") for entry in row["voxel size um"].split()):
            assert metadata.voxel_size_um[axis] == pytest.approx(float(size), 1e-5), name
        assert bool(metadata.voxel_size_um) == bool(row["voxel size um"]), name
        assert metadata.numerical_aperture == (float(row["NA"]) if row["NA"] else None), name
        if row["immersion index"]:
            assert metadata.immersion_index == pytest.approx(float(row["immersion index"]), 1e-5)
        columns = {"emission nm": "emission_nm", "excitation nm": "excitation_nm"}
        for column, field in (columns | {"pinhole AU": "pinhole_au"}).items():
            for channel, value in enumerate(row[column].split(",")):
                if value:
                    found = getattr(metadata.optics(channel), field)
                    assert found == pytest.approx(float(value), 1e-5), (name, field, channel)
        for channel, kind in enumerate(row["microscope type"].split(",")):
            found = metadata.channel(channel).modality or metadata.modality
            assert found == (MODELS.get(kind, kind) or None), name


@pytest.mark.slow
def test_lazy_arrays_pickle_and_give_the_same_pixels_in_any_block(folder, rows):
    for name in dict.fromkeys(row["file"] for row in rows):
        whole, lazy = (read_all(folder / name, lazy=lazy)[-1].data for lazy in (False, True))
        block = tuple(slice(n // 3, n // 2 + 1) for n in whole.shape)
        copy = pickle.loads(pickle.dumps(lazy.rechunk(tuple(-(-n // 2) for n in whole.shape))))
        np.testing.assert_array_equal(copy[block].compute(), whole[block], name, strict=True)


def test_pixels_lie_where_the_formats_own_libraries_put_them(folder):
    import h5py
    import liffile
    import mrc
    import nd2
    import oiffile

    with h5py.File(folder / "ptk2.ims") as file:
        stacks = [one["Data"][:] for one in file["DataSet/ResolutionLevel 0/TimePoint 0"].values()]
    with mrc.DVFile(folder / "toxo.dv") as file:
        expected = {"toxo.dv": file.asarray()[..., ::-1, :], "ptk2.ims": np.array(stacks)}
    expected |= {name: nd2.imread(folder / name) for name in ("multichannel.nd2", "zstack.nd2")}
    expected |= {name: liffile.imread(folder / name) for name in ("pr2729.lif", "xz_plane.lif")}
    expected["fv1000.oib"] = oiffile.imread(folder / "fv1000.oib")
    for name, pixels in expected.items():
        np.testing.assert_array_equal(read_image(folder / name).data.squeeze(), pixels, name)
    colours = read_image(folder / "rgb_multichannel.czi").data.sum(axis=(0, 1, 2))
    assert colours.tolist() == [5760059, 6327227, 6190551]


def test_a_file_cut_short_is_refused_at_once_or_has_lost_no_pixel(folder, rows, tmp_path):
    shutil.copy(folder / "chromo3d.ics", tmp_path)
    names = {row["file"].replace(".ics", ".ids") for row in rows if ".ome." not in row["file"]}
    for name in sorted(names):
        content, whole = (folder / name).read_bytes(), read_all(folder / name)
        for share in (0.0001, 0.01, 0.3, 0.6, 0.9, 0.999):
            (tmp_path / name).write_bytes(content[: int(share * len(content))])
            try:
                images = read_all(tmp_path / name, lazy=True)
            except ReadError as error:
                assert "\n" not in str(error)
            else:
                for image, expected in zip(images, whole, strict=True):
                    np.testing.assert_array_equal(np.asarray(image.data), expected.data, name)


@pytest.mark.parametrize(
    ("name", "transmitted"),
    [
        ("tiles_z.czi", [1]),
        ("rgb_multichannel.czi", list(range(7))),
        ("cerevisiae.nd2", [0]),
        ("fv1000.oib", [2]),
        ("bioformats_fv1000.ome.tif", [2]),
        ("toxo.dv", []),
    ],
)
def test_transmitted_light_is_told_from_fluorescence(folder, name, transmitted):
    channels = read_image(folder / name).metadata.channels
    assert [i for i, channel in enumerate(channels) if channel.transmitted] == transmitted


def test_what_the_table_has_in_its_notes(folder):
    tiles = read_image(folder / "pr2729.lif").metadata
    assert (tiles.optics().direction, tiles.time_step_s) == ("towards", 8.271)
    with pytest.raises(ReadError, match="--only P=2"):
        read_image(folder / "pr2729.lif", series=2)
    converted = read_image(folder / "bioformats_pr2729.ome.tif").metadata
    assert converted.pinhole_au == pytest.approx(tiles.pinhole_au, 1e-3)
    movie = read_image(folder / "xz_plane.lif", series=1).metadata
    assert (movie.direction, movie.time_step_s) == ("away", pytest.approx(0.545, 1e-3))
    disk = read_image(folder / "cerevisiae.nd2").metadata
    # 50 µm and 500 µm at the disk, behind 40 × 1.5; an Airy unit is 1.22 × 0.512 µm / 0.95.
    found = disk.optics(1).pinhole_au, disk.optics(1).pinhole_spacing_um
    assert found == pytest.approx((1.267, 8.333), 1e-3)
    assert disk.channel(0).excitation_nm is None
    placeholders = read_image(folder / "ptk2.ims")
    assert {one.emission_nm for one in placeholders.metadata.channels} == {None}
    for name in ("fv1000.oib", "bioformats_fv1000.ome.tif"):
        assert read_image(folder / name).metadata.channel(0).emission_nm == 515
    assert [c.name for c in read_image(folder / "v3_NDTiffStack.tif").metadata.channels] == [
        "DAPI",
        "FITC",
    ]


@pytest.mark.parametrize(
    ("name", "technique", "kind"),
    [
        ("vendor/airyscan_2scenes.czi", "Airyscan", "no-psf-model"),
        ("real/neubias_golgi_airyscan_zyx.tif", "Airyscan", "no-psf-model"),
        ("vendor/lls7.czi", "lattice light sheet", "no-psf-model"),
        ("vendor/generated_h3.czi", "raw SIM or Airyscan", "raw-technique"),
        ("vendor/tiles_z.czi", None, None),
        ("vendor/xz_plane.lif", None, "xz-section"),
        ("real/neubias_dna_confocal_widefield_zcyx.tif", None, None),
    ],
)
def test_methods_without_a_model_are_recognised(data_dir, name, technique, kind):
    image = read_image(data_dir / name, lazy=True)
    assert image.metadata.channel(0).technique == technique
    assert kind in kinds(image) if kind else "no-psf-model" not in kinds(image)


def test_an_oif_is_read_like_its_oib_and_a_lost_plane_is_told(folder, tmp_path):
    import oiffile

    with oiffile.OibFileSystem(folder / "fv1000.oib") as packed:
        for name in packed.files():
            place = tmp_path / ("a.oif" if name.endswith(".oif") else f"a.oif.files/{name[13:]}")
            place.parent.mkdir(exist_ok=True)
            place.write_bytes(packed.open_file(name).read())
    image, packed = read_image(tmp_path / "a.oif"), read_image(folder / "fv1000.oib")
    np.testing.assert_array_equal(image.data, packed.data)
    assert image.metadata.optics(1) == packed.metadata.optics(1)
    (tmp_path / "a.oif.files/s_C001.tif").unlink()
    part = read_image(tmp_path / "a.oif")
    assert "part-read" in kinds(part)
    assert part.metadata.channels == packed.metadata.channels[1:]
    shutil.rmtree(tmp_path / "a.oif.files")
    with pytest.raises(ReadError, match=r"a\.oif\.files"):
        read_image(tmp_path / "a.oif")


def test_an_nd2_that_was_stopped_is_not_filled_with_zeros(folder, tmp_path):
    content = (folder / "zstack.nd2").read_bytes()
    (tmp_path / "a.nd2").write_bytes(content.replace(b"ImageDataSeq|10!", b"ImageLostSeq|10!"))
    image = read_image(tmp_path / "a.nd2")
    np.testing.assert_array_equal(image.data, read_image(folder / "zstack.nd2").data[:10])
    assert "part-read" in kinds(image)
    (tmp_path / "a.nd2").write_bytes(content.replace(b"ImageDataSeq|4!", b"ImageLostSeq|4!"))
    with pytest.raises(ReadError, match="10 of its 11 planes"):
        read_image(tmp_path / "a.nd2")


@pytest.mark.parametrize("suffix", [".nd2", ".LIF", ".czi", ".dv", ".ims", ".oib"])
def test_a_missing_library_is_named(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(vendors, "find_spec", lambda name: None)
    (tmp_path / f"a{suffix}").write_bytes(b"vendor data")
    with pytest.raises(ReadError, match=r"pip install .*\[formats\]"):
        read_image(tmp_path / f"a{suffix}")


@pytest.mark.parametrize("suffix", [s for one in vendors.FORMATS for s in one.suffixes])
def test_a_file_that_only_has_the_name_is_refused(tmp_path, suffix):
    (tmp_path / f"a{suffix}").write_bytes(b"some other data\n" * 200)
    with pytest.raises(ReadError, match="Cannot read"):
        read_image(tmp_path / f"a{suffix}")
