"""Every reader names planes beyond a header's count, and refuses a header that claims too much."""

import gzip
import json
import struct
import tracemalloc
import zlib

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile

from napari_hessian_deconv.io.read import ReadError, read_image
from tests.io.files import noise, pixels_xml, said, set_tags, write_ome
from tests.io.vendor_files import (
    lif_image,
    patched,
    write_czi,
    write_ics,
    write_imaris,
    write_lif,
    write_nd2,
    write_plain_deltavision,
    write_stk,
)

DATA = noise((4, 8, 9))


def described(path, text, **options):
    tifffile.imwrite(
        path / "a.tif", DATA, description=text, metadata=None, photometric="minisblack", **options
    )
    return path / "a.tif"


# Each holds DATA, under a header that claims z planes of 8 rows and x columns.
def ome(path, z, x):
    return write_ome(path / "a.tif", DATA, pixels_xml((1, 1, z, 8, x)))


def imagej(path, z, x, **options):
    set_tags(
        path := described(path, f"ImageJ=1.53\nimages={max(z, 4)}\nslices={z}\n", **options),
        ImageWidth=x,
    )
    return path


def imagej_compressed(path, z, x):
    return imagej(path, z, x, compression="zlib")


def imagej_of_one_page(path, z, x):
    path = imagej(path, z, x)
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages.first.offset + 2 + 12 * len(tiff.pages.first.tags)
    return patched(path, end, "<I", 0)


def shaped(path, z, x):
    return described(path, json.dumps({"shape": [z, 8, x]}))


def deltavision(path, z, x):
    return patched(write_plain_deltavision(path / "a.dv", DATA), 0, "<3i", x, 8, z)


def ics(path, z, x):
    return write_ics(path / "a.ics", DATA, f"layout sizes 16 {x} 8 {z}")


def ics_compressed(path, z, x):
    lines = f"layout sizes 16 {x} 8 {z}", "representation compression gzip"
    return write_ics(path / "a.ics", DATA, *lines, pixels=gzip.compress(DATA.tobytes()))


def lif(path, z, x):
    name, xml, pixels = lif_image("a", DATA, [3, 2, 1])
    xml = xml.replace('Elements="4"', f'Elements="{z}"').replace('Elements="9"', f'Elements="{x}"')
    return write_lif(path / "a.lif", (name, xml, pixels))


def imaris(path, z, x):
    with h5py.File(write_imaris(path / "a.ims", DATA[None, None], {}), "a") as file:
        group = file["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0"]
        group.attrs.update(ImageSizeZ=str(z), ImageSizeX=str(x))
    return path / "a.ims"


def nd2(path, z, x, compressed=False):
    path = write_nd2(path / "a.nd2", DATA[..., None], {"T": z}, compressed=compressed)
    key = "uiWidth\0".encode("utf-16-le")
    return patched(path, path.read_bytes().index(key) + len(key), "<i", x)


def nd2_compressed(path, z, x):
    return nd2(path, z, x, compressed=True)


def npy(path, z, x):
    with open(path / "a.npy", "wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (z, 8, x)}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(DATA.tobytes())
    return path / "a.npy"


FILES = [ome, imagej, imagej_compressed, imagej_of_one_page, shaped, deltavision, ics]
FILES += [ics_compressed, lif, imaris, nd2, nd2_compressed, npy]


@pytest.mark.parametrize("write", FILES)
def test_planes_beyond_the_header_are_read_or_named(tmp_path, write):
    assert not said(read_image(write(tmp_path, 4, 9)), "part-read")
    image = read_image(write(tmp_path, 3, 9))
    assert len(image.data) == 4 or said(image, "part-read")


def assert_refused_cheaply(path):
    tracemalloc.start()
    try:
        for lazy in (False, True):
            with pytest.raises(ReadError, match=r"claims|damaged"):
                read_image(path, lazy=lazy)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("write", FILES)
@pytest.mark.parametrize("claim", [(4, 10**7), (4, 10**9), (4 * 10**6, 9), (10**9, 9)])
def test_too_many_planes_or_columns(tmp_path, write, claim):
    path = write(tmp_path, *claim)
    if write is lif and claim[0] > 4:  # That is how a scan that was stopped early looks.
        assert "only 4" in said(read_image(path), "part-read")
    else:
        assert_refused_cheaply(path)


def test_metadata_that_are_longer_than_their_file(tmp_path):
    assert_refused_cheaply(patched(deltavision(tmp_path, 4, 9), 92, "<i", 10**9))
    assert_refused_cheaply(patched(lif(tmp_path, 4, 9), 9, "<I", 10**9))


@pytest.mark.parametrize("side", [10**4, 10**6])
def test_a_czi_whose_tile_is_too_large(tmp_path, side):
    path = write_czi(tmp_path / "a.czi", [(DATA[0, ..., None], {}, 0, (0, 0))])
    content = path.read_bytes()
    for axis, length in ((b"X", 9), (b"Y", 8)):
        true, false = (struct.pack("<4siifi", axis, 0, n, 0, n) for n in (length, side))
        assert true in content
        content = content.replace(true, false)
    path.write_bytes(content)
    assert_refused_cheaply(path)


@pytest.mark.parametrize("chunks", [None, (1, 64, 64)])
def test_an_hdf5_dataset_that_was_never_written(tmp_path, chunks):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (100, 2000, 2000), "u2", chunks=chunks)
    assert_refused_cheaply(tmp_path / "a.h5")


def test_a_png_that_is_too_large(tmp_path):
    (path := tmp_path / "a.png").write_bytes(imagecodecs.png_encode(DATA[0]))
    patched(path, 16, ">2I", 9000, 9000)
    patched(path, 29, ">I", zlib.crc32(path.read_bytes()[12:29]))
    with pytest.raises(ReadError, match="claims more than it holds"):
        read_image(path)


def test_sets_of_files_that_plan_too_much(tmp_path):
    write_stk(tmp_path / "a_t1.stk", DATA)
    text = '"NDInfoFile", Version 2.0\n"DoTimelapse", TRUE\n"NTimePoints", 100000000\n'
    (tmp_path / "a.nd").write_text(text)
    assert_refused_cheaply(tmp_path / "a.nd")

    (folder := tmp_path / "a.oif.files").mkdir()
    tifffile.imwrite(folder / "s_C001Z001.tif", DATA[0])
    text = '[ProfileSaveInfo]\r\nName="COFAImages"\r\nVersion="2"\r\n'
    text += '[Axis 3 Parameters Common]\r\nAxisCode="Z"\r\nMaxSize='
    (tmp_path / "a.oif").write_bytes(f"{text}100000000".encode("utf-16"))
    assert_refused_cheaply(tmp_path / "a.oif")
    (tmp_path / "a.oif").write_bytes(f"{text}1".encode("utf-16"))
    set_tags(folder / "s_C001Z001.tif", ImageWidth=10**7)
    assert_refused_cheaply(tmp_path / "a.oif")


def test_a_micromanager_set_that_plans_too_much(data_dir, tmp_path):
    content = (data_dir / "formats/181003_multi_pos_time_course_1_MMStack.ome.tif").read_bytes()
    length = struct.unpack_from("<I", content, 36)[0]
    summary = {"MicroManagerVersion": "2", "Frames": 10**7, "Prefix": "a"}
    text = json.dumps(summary).encode().ljust(length)
    for name in ("a_MMStack.ome.tif", "a_MMStack_1.ome.tif"):
        (tmp_path / name).write_bytes(content[:40] + text + content[40 + length :])
    assert_refused_cheaply(tmp_path / name)
