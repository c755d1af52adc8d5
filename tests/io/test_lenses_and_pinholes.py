"""Immersions, pinholes and steps that files give in words, as radii, or with a sign."""

import pytest

from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.io.readers.objectives import immersion_index
from napari_hessian_deconv.optics.media import index_of
from tests.io.files import noise, original_metadata, pixels_xml, said, write_ome
from tests.io.vendor_files import (
    patched,
    tag,
    write_ics,
    write_metaseries,
    write_nd2,
    write_plain_deltavision,
    write_stk,
)


def ome(path, channel, objective, after=""):
    image = pixels_xml((1, 1, 1, 8, 9), tag("Channel", **channel) + "<TiffData/>")
    instrument = tag("Instrument", tag("Objective", **objective))
    return read_image(write_ome(path / "a.ome.tif", noise((8, 9)), image, instrument, after))


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("40X/0.60 w/Corr. Collar", None),
        ("20x w/ correction ring, dry", 1),
        ("UPLSAPO60XW", 1.333),
        ("C-Apochromat 40x/1.2 W Korr", 1.333),
        ("HC PL APO 93x/1.30 GLYC", 1.45),
    ],
)
def test_the_immersion_in_an_objectives_name(name, index):
    assert immersion_index(name) == index


def test_every_dry_deltavision_lens_is_dry(tmp_path):
    from mrc.lenses import D as LENSES

    dry = [number for number, lens in LENSES.items() if lens.get("immersion") == "Air"]
    assert {10212, 10215, 10414} <= set(dry)
    path = write_plain_deltavision(tmp_path / "a.dv", noise((2, 8, 9)))
    for number in dry:
        metadata = read_image(patched(path, 162, "<h", number)).metadata
        assert metadata.immersion_index == 1 or metadata.numerical_aperture >= 1, number


def test_a_glycerol_lens_is_built_for_a_mixture(tmp_path):
    image = ome(tmp_path, {}, {"LensNA": 1.3, "Immersion": "Glycerol"})
    assert image.metadata.immersion_index == index_of("glycerol", immersion=True) == 1.45
    assert index_of("glycerol") == 1.47


def test_an_impossible_index_gives_way_to_the_objectives_name(tmp_path):
    lens = {"dObjectiveNA": 1.2, "dRefractIndex1": 1.0, "wsObjectiveName": "Plan Apo VC 60x WI"}
    for image in (
        read_image(write_nd2(tmp_path / "a.nd2", noise((1, 8, 9, 1)), {}, **lens)),
        ome(tmp_path, {}, {"LensNA": 1.2, "Immersion": "Air", "Model": "60x WI"}),
    ):
        assert image.metadata.immersion_index == 1.333
        assert "1.333" in said(image, "optics-ignored")


@pytest.mark.parametrize("radius", [0.25, 250])
def test_a_radius_gives_one_pinhole_as_ics_and_through_bioformats(tmp_path, radius):
    values = {"NumAperture": 1.4, "LambdaEm": 520, "PinholeRadius": radius}
    lines = [f"sensor s_params {key} {value}" for key, value in values.items()]
    own = read_image(write_ics(tmp_path / "a.ics", noise((8, 9)), "sensor type confocal", *lines))
    note = original_metadata({"sensor s_params PinholeRadius": radius})
    copy = ome(tmp_path, {"EmissionWavelength": 520, "PinholeSize": radius}, {"LensNA": 1.4}, note)
    assert own.metadata.pinhole_au == copy.metadata.pinhole_au == 1.103


@pytest.mark.parametrize(
    ("disk", "pinhole"), [("IN - 60 um pinhole - Running", 3.441), ("IN - 50 um slit", None)]
)
def test_the_pinhole_in_a_disks_name(tmp_path, disk, pinhole):
    values = {"IXConfocal Module Disk": disk, "_MagSetting_": "20X Plan Apo Lambda"}
    values |= {"wavelength": 536, "_MagNA_": 0.75}
    image = read_image(write_metaseries(tmp_path / "a.tif", noise((1, 8, 9)), values))
    assert (image.metadata.modality, image.metadata.pinhole_au) == ("spinning-disk", pinhole)
    assert bool(said(image, "pinhole-unknown")) == (pinhole is None)


@pytest.mark.parametrize(("step", "direction"), [(300, None), (-300, "towards")])
def test_an_stk_has_optics_and_a_signed_step(tmp_path, step, direction):
    values = {"_MagNA_": 1.4, "_MagRI_": 1.515, "_IllumSetting_": "GFP"}
    found = read_image(write_stk(tmp_path / "a.stk", noise((3, 8, 9)), step, **values)).metadata
    assert (found.axes, found.direction) == ("ZYX", direction)
    assert found.voxel_size_um == {"Z": 0.3, "Y": 0.065, "X": 0.065}
    assert (found.numerical_aperture, found.immersion_index) == (1.4, 1.515)
    assert found.channel(0).name == "GFP"


def test_metamorph_movies_have_their_time_step(tmp_path):
    planes = [{"z-position": 7, "acquisition-time-local": f"20240422 09:57:3{i}.0"} for i in "024"]
    stk = read_image(write_stk(tmp_path / "a.stk", noise((3, 8, 9)))).metadata
    tiff = read_image(write_metaseries(tmp_path / "a.tif", noise((3, 8, 9)), *planes)).metadata
    assert (stk.axes, stk.time_step_s, tiff.axes, tiff.time_step_s) == ("TYX", 0.5, "TYX", 2)
