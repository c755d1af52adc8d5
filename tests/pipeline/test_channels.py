"""Channels that are left alone, what is assumed of the microscope, and what a batch passes over."""

from dataclasses import replace

import numpy as np
import pytest

from napari_hessian_deconv import Settings
from napari_hessian_deconv.io.image import Channel, ImageData, Metadata
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.io.write import write_image
from napari_hessian_deconv.pipeline._prepare import restore_image
from napari_hessian_deconv.pipeline.batch import FileNotice, Outcome, run_batch
from napari_hessian_deconv.pipeline.channels import channel_optics
from napari_hessian_deconv.pipeline.plan import make_plan
from napari_hessian_deconv.pipeline.psfs import MissingOptics
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe
from napari_hessian_deconv.pipeline.snippets import as_command
from tests.io.files import noise
from tests.io.vendor_files import lif_image, write_lif
from tests.pipeline.scenes import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK = Settings(tau=0.01, max_iter=2, threads=1, refine_psf=False)
DIC, MONO, GFP, RFP = (
    Channel("DIC", transmitted=True),
    Channel("Mono"),
    Channel("GFP", 520.0),
    Channel("RFP", 600.0),
)
PSF = ImageData(gaussian(1.3, 1.3), Metadata())


def picture(*channels, **more):
    known = {"numerical_aperture": 1.2, "modality": "widefield"} | more
    metadata = Metadata("CYX", {"Y": 0.1, "X": 0.1}, channels=channels, **known)
    return ImageData(noise((len(channels), 24, 28)), metadata)


def with_optics(*optics, settings=QUICK):
    return Recipe(settings, PsfSource(optics=optics))


def said(plan, kind):
    return [notice for notice in plan.notices if notice.kind == kind]


@pytest.mark.parametrize("zoom", [1, 2])
def test_channels_without_a_psf_come_out_as_they_went_in(zoom):
    image = picture(DIC, GFP, MONO)
    image.data[0, 5, 5] = 60000  # It would be taken for a hot pixel.
    result = restore_image(image, Recipe(replace(QUICK, zoom=zoom)))
    same = [
        np.array_equal(a[::zoom, ::zoom], b) for a, b in zip(result.image, image.data, strict=True)
    ]
    assert same == [True, False, True]
    first, second = said(result, "passed-through")
    assert ("DIC" in first, first.level, "Mono" in second, second.level) == (
        True,
        "done",
        True,
        "doubtful",
    )


@pytest.mark.parametrize(
    ("channels", "psfs", "passed"),
    [
        ((DIC, GFP, MONO), 1, (0,)),
        ((DIC, GFP, MONO), 3, (0,)),
        ((DIC, GFP, MONO), 2, (0,)),
        ((GFP, MONO, RFP), 2, (1,)),
        ((DIC, DIC), 1, ()),
    ],
)
def test_measured_psfs_are_for_all_channels_or_for_those_that_are_restored(channels, psfs, passed):
    plan = make_plan(picture(*channels), Recipe(QUICK, PsfSource("file")), psf_images=[PSF] * psfs)
    assert plan.passed_through == passed
    assert tuple(c for c, psf in enumerate(plan.frames().psfs) if psf is None) == passed


def test_with_no_wavelength_at_all_one_is_asked_for_unless_the_light_is_transmitted():
    with pytest.raises(MissingOptics, match="emission"):
        make_plan(picture(DIC, MONO), Recipe())
    image = picture(DIC, DIC)
    result = restore_image(image, Recipe())
    np.testing.assert_array_equal(result.image, image.data)
    assert [notice.level for notice in said(result, "passed-through")] == ["doubtful"]
    assert make_plan(image, with_optics({"emission_nm": 550})).passed_through == ()


def test_a_value_fills_what_is_missing_or_is_told_to_replace():
    plan = make_plan(picture(MONO, GFP, RFP), with_optics({"emission_nm": 550}))
    assert [channel.emission_nm for channel in plan.metadata.channels] == [550, 520, 600]
    assert said(plan, "optics-filled") and not said(plan, "optics-set") and not plan.passed_through
    plan = make_plan(picture(GFP, RFP), with_optics({"emission_nm": 520, "numerical_aperture": 1}))
    assert [channel.emission_nm for channel in plan.metadata.channels] == [520, 520]
    aperture, emission = said(plan, "optics-set")
    assert "1.2" in aperture and emission.startswith("RFP: ") and "600 nm" in emission


def test_an_unknown_kind_of_microscope_is_an_assumption():
    unknown = picture(GFP, RFP, modality=None)
    (notice,) = said(make_plan(unknown, Recipe()), "model-assumed")
    assert notice.level == "assumed" and "widefield" in notice
    assert not said(make_plan(unknown, with_optics({"model": "widefield"})), "model-assumed")
    assert not said(make_plan(picture(GFP), Recipe()), "model-assumed")


def test_an_airyscans_open_pinhole_is_not_taken_for_a_confocals():
    image = picture(replace(GFP, technique="Airyscan"), modality="confocal", pinhole_au=8.7)
    assert channel_optics(image.metadata, 0, {}).pinhole_au == 0.2
    assert "Airyscan" in said(make_plan(image, Recipe()), "model-assumed")[0]


@pytest.mark.parametrize(
    ("size", "own", "aperture", "unit"),
    [
        (65, None, 1.2, "nm"),
        (65, 0.065, None, "nm"),
        (6.5e-5, None, None, "mm"),
        (6.5e-8, None, None, "metres"),
        (0.065, 65, None, "PSF's .* nm"),
        (0.065, 6.5e-5, None, "PSF's .* mm"),
    ],
)
def test_a_unit_slip_is_refused_with_a_measured_psf_too(size, own, aperture, unit):
    source = PsfSource("file", voxel_size_um=own and (own, own))
    recipe = Recipe(Settings(voxel_size=(size, size)), source)
    with pytest.raises(ValueError, match=rf"{unit}\. Give it in µm: 0.065 × 0.065"):
        make_plan(picture(GFP, numerical_aperture=aperture), recipe, psf_images=[PSF])


def test_an_xz_section_is_blurred_along_z_and_x():
    known = {"channels": (GFP,), "numerical_aperture": 1.2, "modality": "confocal"}
    section = ImageData(noise((1, 24, 28)), Metadata("YZX", dict.fromkeys("ZYX", 0.1), **known))
    frames = make_plan(section, Recipe(QUICK)).frames()
    assert frames.layout.frame_shape == (24, 1, 28)


def test_a_batch_lists_what_it_passes_over_and_does_every_series_it_can(tmp_path):
    raw = tmp_path / "raw"
    raw.mkdir()
    for name in ("notes.txt", "slide.vsi", ".DS_Store"):
        (raw / name).write_text("no image")
    write_image(raw / "psf.tif", PSF.data, PSF.metadata)
    images = [lif_image("line", noise((5, 9)), [4, 1])]
    images += [lif_image("cell", noise((20, 22 + n)), [2, 1]) for n in range(2)]
    write_lif(raw / "a.lif", *images)
    (raw / "b.ics").write_text(
        "\t\nics_version\t1.0\nlayout\torder\tbits\tx\ty\nlayout\tsizes\t16\t22\t20\n"
    )
    noise((20, 22)).tofile(raw / "b.ids")
    recipe = Recipe(QUICK, PsfSource("file", raw / "psf.tif", prepare=False))
    events = list(run_batch(raw, tmp_path / "out", recipe))
    notices = [event.notice for event in events if isinstance(event, FileNotice)]
    listed = [notice.rpartition(": ")[2] for notice in notices if notice.kind == "passed-over"]
    assert listed == ["notes.txt, slide.vsi.", "psf.tif."]
    failed, *others = [event for event in events if isinstance(event, Outcome)]
    assert failed.message.startswith("Series 0: ") and "line" in failed.message
    assert [read_image(one.output).data.shape[1] for one in others] == [22, 23, 22]


@pytest.mark.parametrize("name", ["R&D.tif", "well(1).tif", "a b.tif", "a^b;c,d.tif", "it's@1.tif"])
def test_a_command_for_windows_quotes_what_its_shells_would_act_on(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path.anchor)
    words = as_command(Recipe(Settings(tau=0.5)), name, "plain.tif", windows=True)
    root = tmp_path.anchor
    assert words == f'hessian-deconv restore "{root}{name}" -o {root}plain.tif --tau 0.5'


def test_one_channel_takes_its_own_of_the_psfs_that_skip_transmitted_light():
    wide = ImageData(gaussian(2, 2), Metadata())
    recipe = Recipe(QUICK, PsfSource("file", prepare=False), only={"C": 2})
    (psf,) = make_plan(picture(DIC, GFP, RFP), recipe, psf_images=[PSF, wide]).psfs
    np.testing.assert_array_equal(psf, wide.data)


@pytest.mark.parametrize(
    ("given", "count"),
    [
        ({"pinhole_au": 1, "sheet_um": 2, "thickness_um": 3}, 2),
        ({"pinhole_au": 1, "model": "confocal"}, 0),
    ],
)
def test_a_value_that_the_model_does_not_heed_is_told(given, count):
    assert len(said(make_plan(picture(GFP), with_optics(given)), "optics-unused")) == count
