"""Images that were deconvolved already, and raw SIM, give a warning; others give none."""

from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

from napari_hessian_deconv._spec.result import doubts
from napari_hessian_deconv.io.image import Metadata
from napari_hessian_deconv.io.read import read_all, read_image
from napari_hessian_deconv.io.readers import ome_xml
from napari_hessian_deconv.io.readers.vendors import nd2
from napari_hessian_deconv.io.readers.vendors.czi_xml import czi_metadata
from napari_hessian_deconv.io.record import KEY
from napari_hessian_deconv.io.write import write_image
from napari_hessian_deconv.pipeline.recipe import Recipe
from napari_hessian_deconv.pipeline.suitability import look_at
from tests.io.files import noise, original_metadata, pixels_xml, said, write_ome
from tests.io.vendor_files import (
    lif_image,
    patched,
    tag,
    write_ics,
    write_imaris,
    write_lif,
    write_plain_deltavision,
)

PLANE = noise((8, 9))


def warned(metadata):
    return [one for one in doubts(metadata.notices) if "deconvolved" in one]


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *((name, 1) for name in ("a_R3D_D3D", "a_cmle_ch00", "Series013_Lng_LVCC", "a_decon")),
        *((name, 1) for name in ("a - Deconvolved 20 iterations", "a-Deconvolution-01")),
        *((name, 0) for name in ("a_R3D", "not_deconvolved", "a_for_decon", "decon_test", "a_ICC")),
    ],
)
def test_the_names_of_results(tmp_path, name, count):
    tifffile.imwrite(path := tmp_path / f"{name}.tif", PLANE)
    assert len(warned(read_image(path).metadata)) == count


def test_only_the_deconvolved_series_of_a_project(tmp_path):
    images = (lif_image(name, PLANE, [2, 1]) for name in ("Series001", "Series001_Lng"))
    found = read_all(write_lif(tmp_path / "a.lif", *images))
    assert [len(warned(image.metadata)) for image in found] == [0, 1]


@pytest.mark.parametrize(("step", "count"), [("DeconvolutionApplication", 1), ("Stitching", 0)])
def test_zens_audit_trail(step, count):
    trail = tag("CustomAttributes", tag("AuditTrail", f"&lt;{step} ID='1'/&gt;"))
    root = ome_xml.parse(tag("ImageDocument", tag("Metadata", trail)))
    assert len(warned(czi_metadata(root, None, [0], 1))) == count


def test_softworx_titles_warn_once_and_in_a_folders_list(tmp_path):
    for name in ("a.dv", "a_D3D.dv"):
        path = write_plain_deltavision(tmp_path / name, noise((2, 8, 9)))
        image = read_image(patched(path, 304, "12s", b"DECON3D:  4 "))
        (warning,) = warned(image.metadata)
        assert "softWoRx" in warning and warning in look_at(path, Recipe(), image).flags


@pytest.mark.parametrize(
    ("line", "count"),
    [("history cmle psf -it 40", 1), ("history software SVI Huygens deconvolution", 0)],
)
def test_an_ics_history(tmp_path, line, count):
    assert len(warned(read_image(write_ics(tmp_path / "a.ics", PLANE, line)).metadata)) == count


@pytest.mark.parametrize(("text", "count"), [("Deconvolved, RL", 1), ("Deconvolution: OFF", 0)])
def test_descriptions(tmp_path, text, count):
    image = tag("Description", text) + pixels_xml((1, 1, 1, 8, 9))
    log = {"Log": {"Entry0": text}}
    found = [
        nd2._processing(SimpleNamespace(text_info={"description": text})),
        read_image(write_ome(tmp_path / "a.ome.tif", PLANE, image)).metadata,
        read_image(write_imaris(tmp_path / "a.ims", noise((1, 1, 2, 8, 9)), log)).metadata,
    ]
    assert [len(warned(metadata)) for metadata in found] == [count] * 3


def test_what_bioformats_copied_from_a_deconvolved_file(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", PLANE, imagej=True, metadata={"Info": "Title #03 = DECON3D:  4"}
    )
    notes = original_metadata({"Title #03": "DECON3D:  4"})
    write_ome(tmp_path / "a.ome.tif", PLANE, pixels_xml((1, 1, 1, 8, 9)), after=notes)
    for name in ("a.tif", "a.ome.tif"):
        assert "softWoRx" in said(read_image(tmp_path / name), "processed")


def test_our_own_result(tmp_path):
    write_image(path := tmp_path / "a.tif", PLANE, Metadata(), provenance={"software": KEY})
    assert len(warned(read_image(path).metadata)) == 1


def test_of_the_acquired_files_only_one_is_deconvolved(data_dir):
    paths = [path for path in (data_dir / "vendor").iterdir() if path.suffix != ".tsv"]
    assert [one.name for one in paths if warned(read_image(one).metadata)] == ["toxo.dv"]


@pytest.mark.parametrize(
    ("name", "technique"),
    [("488 SIM", "SIM"), ("3D-SIM_561", "SIM"), ("SIM1-GFP", None), ("simple", None)],
)
def test_sim_in_a_channels_name(tmp_path, name, technique):
    image = pixels_xml((1, 1, 1, 8, 9), tag("Channel", Name=name) + "<TiffData/>")
    found = read_image(write_ome(tmp_path / "a.ome.tif", PLANE, image))
    assert found.metadata.channel(0).technique == technique
    assert ("Raw SIM" in said(found, "no-psf-model")) == bool(technique)


def test_the_phases_of_an_ome_tiff(tmp_path):
    metadata = {"axes": "TPYX", "Channel": {"AcquisitionMode": "StructuredIllumination"}}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", noise((2, 5, 8, 9)), metadata=metadata)
    assert "raw SIM" in said(read_image(path), "raw-technique")


def striped(depths, degrees, contrast):
    """Spots under stripes of 5 pixels, as (angle, depth, phase, y, x), blurred and counted."""
    rng = np.random.default_rng(0)
    spots = rng.random((depths, 1, 96, 96)) < 0.03
    y, x = np.mgrid[:96, :96]
    along = np.array([np.sin(a) * y + np.cos(a) * x for a in np.radians(degrees)])
    waves = np.cos(2 * np.pi * (along[:, None, None] + np.arange(5)[:, None, None]) / 5)
    light = gaussian_filter(spots * (1 + contrast * waves), (0, 1, 0, 1.2, 1.2))
    return 100 + rng.poisson(1000 * light)


@pytest.mark.parametrize("depths", [1, 9])
@pytest.mark.parametrize(
    ("degrees", "contrast", "raw"),
    [((-15, 45, 105), 0.4, True), ((-15, 45, 105), 0, False), ((45, 45, 45), 0.4, False)],
)
def test_raw_sim_with_no_notes_is_told_by_its_stripes(tmp_path, depths, degrees, contrast, raw):
    data = striped(depths, degrees, contrast)
    image = read_image(write_plain_deltavision(tmp_path / "a.dv", data.reshape(-1, 96, 96)))
    assert bool(said(image, "raw-technique")) == raw
    assert len(image.data) == (15 if raw else 15 * depths)


def test_acquired_stacks_have_no_such_stripes(data_dir, tmp_path):
    for name in ("toxo.dv", "ptk2.ims"):
        for stack in read_image(data_dir / "vendor" / name).data:
            path = write_plain_deltavision(tmp_path / "a.dv", stack[:15])
            assert read_image(path).metadata.axes == "ZYX"


def test_acquired_sim_frames_have_them(data_dir, tmp_path):
    frames = read_image(data_dir / "acquired" / "dlsim_mt_frames_high.tif").data
    assert said(read_image(write_plain_deltavision(tmp_path / "a.dv", frames)), "raw-technique")
