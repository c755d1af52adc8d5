"""Files from real microscopes, against tifffile and the table that comes with them."""

import ast
import csv

import numpy as np
import pytest
import tifffile

from napari_hessian_deconv.io.read import ReadError, read_all, read_image

MICROMETRES = {"\\u00B5m": 1, "µm": 1, "um": 1, "micron": 1, "nm": 1e-3, "m": 1e6}

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def files(folder, pattern):
    found = sorted(folder.glob(pattern))
    assert found, f"{folder} holds no {pattern}"
    return found


def test_formats_match_their_table(data_dir):
    with open(data_dir / "formats/EXPECTED.tsv", encoding="utf-8") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert rows
    for row in rows:
        images = read_all(data_dir / "formats" / row["file"])
        if row["series"] == "1" and not row["unit"]:
            assert len(images) == 1, "a thumbnail is not a series"
            continue
        image = images[int(row["series"])]
        metadata = image.metadata
        assert metadata.axes == row["axes"].replace("R", "P").replace("I", "Z")
        assert (image.data.shape, image.data.dtype) == (
            ast.literal_eval(row["shape"]),
            row["dtype"],
        )
        assert len(image.levels) == int(row["levels"])
        sizes = {
            axis: float(size) * MICROMETRES[row["unit"]]
            for axis in "ZYX"
            if (size := row[f"size_{axis.lower()}"])
            and row["unit"] in MICROMETRES
            and axis in metadata.axes
        }
        assert metadata.voxel_size_um == pytest.approx(sizes, rel=1e-5), row["file"]
        if row["emission_nm"]:
            assert [c.emission_nm for c in metadata.channels] == [
                *map(float, row["emission_nm"].split(","))
            ]
        if row["NA"]:
            assert metadata.numerical_aperture == float(row["NA"])


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_pixels_match_tifffile(data_dir, lazy):
    for path in files(data_dir, "formats/*.[tl][is][fm]") + files(data_dir, "real/*"):
        for image in read_all(path, lazy=lazy):
            for index, level in enumerate(image.levels):
                expected = tifffile.imread(path, series=image.series, level=index)
                np.testing.assert_array_equal(np.asarray(level), expected, strict=True)


@pytest.mark.parametrize(
    ("name", "channel", "expected"),
    [
        ("real/widefield_actin_3ch.ome.tiff", 1, ("widefield", 1.4, 1.515, 520, 499, None)),
        ("formats/zeiss_cyx.lsm", 1, ("confocal", 1.3, 1.515, 521, 488, None)),
        ("formats/metaseries_imagexpress.tif", 0, ("spinning-disk", 0.2, 1, 536, None, 4.588)),
        (
            "real/neubias_dna_confocal_widefield_zcyx.tif",
            0,
            ("confocal", 1.2, 1.333, 455, 405, 1.24),
        ),
        (
            "real/neubias_dna_confocal_widefield_zcyx.tif",
            1,
            ("widefield", 1.2, 1.333, 455, 405, None),
        ),
    ],
)
def test_optics(data_dir, name, channel, expected):
    optics = read_image(data_dir / name).metadata.optics(channel)
    found = (optics.numerical_aperture, optics.immersion_index)
    found += (optics.emission_nm, optics.excitation_nm, optics.pinhole_au)
    assert optics.model == expected[0]
    assert found == tuple(value and pytest.approx(value, rel=1e-3) for value in expected[1:])


def test_a_file_cut_short_is_refused_or_has_lost_no_pixel(data_dir, tmp_path):
    for path in files(data_dir, "formats/*.[tl][is][fm]"):
        whole, content = read_image(path), path.read_bytes()
        for share in (0.001, 0.3, 0.6, 0.9, 0.999):
            cut = tmp_path / path.name
            cut.write_bytes(content[: int(share * len(content))])
            try:
                image = read_image(cut, lazy=True)
            except ReadError as error:
                assert "\n" not in str(error)
            else:
                assert share > 0.99, path.name
                np.testing.assert_array_equal(np.asarray(image.data), whole.data)
