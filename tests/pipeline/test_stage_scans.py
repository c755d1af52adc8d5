"""Stage-scanned stacks. They come from the benchmarks' microscope, and not from the model."""

from dataclasses import replace
from functools import cache
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
from scipy import ndimage

from benchmarks._instruments import Scan, camera, gain_db
from napari_hessian_deconv import (
    Metadata,
    calibrate,
    prepare_psf,
    psf_from_beads,
    psf_from_optics,
    read_image,
    restore,
    write_image,
)
from napari_hessian_deconv._solve.psf import cut_to
from napari_hessian_deconv.cli.main import main
from napari_hessian_deconv.io.readers.vendors.czi_xml import czi_metadata
from napari_hessian_deconv.optics._stage import StageScan
from napari_hessian_deconv.optics.width import fwhm
from napari_hessian_deconv.pipeline import _deskew
from napari_hessian_deconv.pipeline._deskew import Deskewed, UprightGrid

SCAN = Scan(sheet=0.8)
OTHERS = [Scan(30, "-y", 0.3, sheet=0.8), Scan(50, "+x", 0.3, sheet=0.8), Scan(38, "+y", 0.4)]
QUICK = {"tau": 0.02, "max_iter": 3, "noise": (2, 100, 1.5), "corrections": False}


@cache
def recorded():
    return SCAN.record((12, 32, 48))


def modelled(scan=SCAN, zoom=1):
    return psf_from_optics(scan.optics, np.divide(scan.voxel, zoom), image_shape=(12, 32, 48))


def misfit(psf, scan):
    """From the PSF that the benchmarks' microscope has on the stack's grid."""
    true = scan.scanned(np.pad(scan.psf(), ((0, 0), (40, 40), (40, 40))), 81)
    made, true = (cut_to(one, (4, 14, 14)) for one in (psf, true))
    return np.linalg.norm(made / made.sum() - true / true.sum()) / np.linalg.norm(true / true.sum())


def kinds(result):
    return [one.kind for one in result.notices]


@pytest.mark.parametrize("scan", OTHERS)
def test_a_psf_is_sheared_as_the_stack_is_whatever_it_is_made_from(scan):
    assert misfit(modelled(scan).data, scan) < 0.15
    stage = {"sheet_angle_deg": scan.angle, "scan": scan.scan, "image_voxel_size_um": scan.voxel}
    upright = prepare_psf(scan.psf(0.1), image_ndim=3, psf_voxel_size_um=(0.1,) * 3, **stage)
    assert misfit(upright.data, scan) < 0.07
    finer = replace(scan, step=0.2)
    bead = finer.scanned(np.pad(finer.psf(), ((0, 0), (30, 30), (30, 30))), 71)
    sheared = prepare_psf(bead, image_ndim=3, psf_voxel_size_um=finer.voxel, **stage)
    assert misfit(sheared.data, scan) < 0.07 and "psf-stood-upright" in kinds(sheared)


def test_scanned_beads_are_stood_upright_and_marked_where_they_were_recorded():
    scan, beads = replace(SCAN, step=0.2), np.zeros((30, 72, 160))
    beads[14, 18, 66] = beads[17, 52, 96] = 1
    light = scan.scanned(ndimage.convolve(beads, cut_to(scan.psf(), (8, 7, 7))), 96)
    stack = camera(2000 * light / light.max(), np.random.default_rng(0))
    psf = psf_from_beads(stack, scan.voxel, sheet_angle_deg=scan.angle, scan=scan.scan)
    assert psf.voxel_size_um == pytest.approx(scan.upright_voxel)
    assert fwhm(psf.data) == pytest.approx(fwhm(scan.psf()), rel=0.06)
    places = [(14, 18, 34 - scan.shear), (17, 52, 64 + 2 * scan.shear)]
    np.testing.assert_allclose(sorted(b.centre for b in psf.beads if b.used), places, atol=0.3)
    with pytest.raises(ValueError, match="neither upright nor sheared as stated"):
        psf_from_beads(stack, scan.voxel, sheet_angle_deg=scan.angle, scan="+x")


@pytest.mark.slow
def test_smoothing_along_the_optical_axis_restores_better_than_along_the_stacks():
    (image, truth), psf = recorded(), modelled()
    how = QUICK | {"max_iter": None}
    along_stack = restore(image, psf.data, voxel_size=SCAN.upright_voxel, **how).image
    along_axis = restore(image, psf, **how).image
    assert gain_db(along_axis, image, truth) > max(gain_db(along_stack, image, truth) + 0.5, 4)


@pytest.mark.parametrize("frame", ["objective", "coverslip"])
@pytest.mark.parametrize("way", ["+x", "-x", "+y", "-y"])
def test_deskewing_keeps_shapes_and_lays_the_stages_motion_flat(way, frame, monkeypatch):
    """Two balls lie 1.5 µm apart along the stage's motion, and so in one pixel of two planes."""
    monkeypatch.setattr(_deskew, "_BLOCK_VOXELS", 9000)
    scan, stack = Scan(35, way, 0.25), 0
    plane, y, x = np.indices((24, 40, 40))
    for first in (8, 14):
        offsets = {
            "z": (plane - first) * scan.upright_voxel[0],
            "y": 0.1 * (y - 20),
            "x": 0.1 * (x - 20),
        }
        offsets[way[1]] -= 0.1 * scan.shear * (plane - first)
        stack += np.exp(-sum(one**2 for one in offsets.values()) / (2 * 0.18**2))
    grid = UprightGrid(StageScan(35, way, scan.voxel), frame, stack.shape)
    lazy = Deskewed(stack, (0, 1, 2), grid, (0, 0, 0))
    upright = np.concatenate([lazy[z : z + 2, :, :] for z in range(0, lazy.shape[0], 2)])
    places = np.moveaxis(np.indices(upright.shape), 0, -1) * grid.voxel_size_um + grid.origin_um()
    balls, count = ndimage.label(upright > 0.3)
    centres = [np.average(places[balls == n], 0, upright[balls == n]) for n in (1, count)]
    expected = sum(np.exp(-((places - at) ** 2).sum(-1) / (2 * 0.18**2)) for at in centres)
    np.testing.assert_allclose(upright, expected, atol=0.04)
    assert upright.min() >= 0
    assert np.linalg.norm(centres[1] - centres[0]) == pytest.approx(1.5, abs=0.02)
    rise = 0 if frame == "coverslip" else 1.5 * np.sin(np.radians(35))
    assert abs(centres[1][0] - centres[0][0]) == pytest.approx(rise, abs=0.02)
    assert np.linalg.det(_deskew.frame_matrix(grid.stage, frame)) > 0


@pytest.mark.slow
def test_channels_movies_other_axes_and_calibrations_give_the_same_upright_stack(tmp_path):
    image, psf = recorded()[0], modelled()
    one = restore(image, psf, deskew="coverslip", **QUICK)
    assert one.voxel_size_um == pytest.approx((0.1, 0.1, 0.1)) and "deskewed" in kinds(one)
    movie = np.broadcast_to(image, (2, 2, *image.shape)).transpose(0, 3, 1, 4, 2)
    calibrate(movie, [psf, psf], axes="TYCXZ", **QUICK).save(tmp_path / "c.json")
    many = restore(
        movie, psf, axes="TYCXZ", deskew="coverslip", calibration=tmp_path / "c.json", **QUICK
    )
    np.testing.assert_allclose(many.image[1, :, 1].transpose(2, 0, 1), one.image, atol=1)


@pytest.mark.slow
def test_a_device_gives_the_same_result():
    pytest.importorskip("torch")
    here, there = (
        restore(recorded()[0], modelled(), deskew="objective", device=device, **QUICK).image
        for device in ("cpu", "torch-cpu")
    )
    np.testing.assert_allclose(there, here, atol=0.002 * here.max())


@pytest.mark.slow
def test_a_zoomed_result_lies_where_the_plain_one_does():
    image = recorded()[0][:8, :16, :32]
    plain = restore(image, modelled(), deskew="objective", **QUICK)
    fine = restore(image, modelled(zoom=2), deskew="objective", zoom=2, **QUICK)
    assert fine.voxel_size_um == pytest.approx(np.divide(plain.voxel_size_um, 2))
    seen = ndimage.binary_erosion(plain.image > 0, np.ones((1, 1, 3)))
    coarse = fine.image[::2, ::2, ::2][..., : seen.shape[2]]
    assert np.corrcoef(coarse[seen], plain.image[seen])[0, 1] > 0.93


def test_a_shear_that_the_data_contradict_is_a_warning():
    image, how = recorded()[0], QUICK | {"max_iter": 1}
    assert "shear-mismatch" not in kinds(restore(image, modelled(), **how))
    for psf in (modelled(replace(SCAN, scan="+x")), modelled(replace(SCAN, angle=75)), SCAN.psf()):
        with pytest.warns(UserWarning, match="detail moves [23].* along -x"):
            restore(image, psf, **how)


def test_a_cameras_pattern_or_spots_that_pass_through_the_focus_are_no_shear():
    rng, how = np.random.default_rng(0), QUICK | {"max_iter": 1}
    patterned = recorded()[0] + rng.uniform(0, 100, (32, 48))
    assert "shear-mismatch" not in kinds(restore(patterned, modelled(), **how))
    spots = ndimage.convolve(
        1.0 * (rng.random((12, 48, 48)) < 0.004), cut_to(SCAN.psf(0.4), (2, 5, 5))
    )
    assert "shear-mismatch" not in kinds(restore(camera(3000 * spots, rng), SCAN.psf(0.4), **how))


def test_what_cannot_be_deskewed_is_refused():
    image = recorded()[0]
    with pytest.raises(ValueError, match="not known to be one"):
        restore(image, SCAN.psf(), deskew="objective")
    with pytest.raises(ValueError, match="the PSF is sheared for"):
        restore(image, modelled(), voxel_size=SCAN.upright_voxel)
    with pytest.raises(ValueError, match="different stage scans"):
        restore(np.stack([image] * 2), [modelled(), modelled(OTHERS[0])], axes="CZYX")
    with pytest.raises(ValueError, match="needs scan"):
        modelled(replace(SCAN, scan=None))


def test_a_sheet_gives_true_depths_whatever_the_medium():
    watery = replace(SCAN.optics, sample_index=1.45, depth_um=10)
    assert "axial-scale" not in kinds(psf_from_optics(watery, SCAN.voxel))


@pytest.mark.parametrize(
    ("word", "stated", "said"),
    [
        ("Skew60", (30, "-y"), []),
        ("Shift60", (None, None), []),
        ("Skew45", (None, None), ["sheared"]),
    ],
)
def test_a_zeiss_lattice_states_its_geometry(word, stated, said):
    tags = ["Document", "Metadata", "Information", "Image", "Dimensions", "Z", "ZAxisShear"]
    xml = "".join(f"<{t}>" for t in tags) + word + "".join(f"</{t}>" for t in tags[::-1])
    metadata = czi_metadata(fromstring(xml), None, [0], 1)
    assert ((metadata.sheet_angle_deg, metadata.scan), kinds(metadata)) == (stated, said)


@pytest.mark.slow
def test_the_command_takes_a_lattice_stack_and_its_bead_to_an_upright_file(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    image, truth = SCAN.record((12, 120, 48))
    write_image("cell.tif", image, Metadata("ZYX", dict(zip("ZYX", SCAN.voxel, strict=True))))
    write_image("bead.tif", SCAN.psf(0.1), Metadata("ZYX", dict.fromkeys("ZYX", 0.1)))
    line = "restore cell.tif --psf bead.tif --tau 0.02 --sheet-angle-deg 32.8 --deskew coverslip"
    assert main([*line.split(), "-o", "no.tif"]) and "Give --scan." in capsys.readouterr().err
    assert main([*line.split(), "--scan", "-x", "--memory", "22MB", "-o", "a.ome.tif"]) == 0
    saved = read_image("a.ome.tif")
    assert max(saved.provenance["tiles"]) > 1 and saved.metadata.scan is None
    assert saved.metadata.voxel_size_um == pytest.approx(dict.fromkeys("ZYX", 0.1))
    grid = UprightGrid(StageScan(32.8, "-x", SCAN.voxel), "coverslip", image.shape)
    before, sharp = (Deskewed(1.0 * x, (0, 1, 2), grid, (0, 0, 0))[:, :, :] for x in (image, truth))
    assert gain_db(*(np.asarray(one)[before > 0] for one in (saved.data, before, sharp))) > 4


def test_an_acquired_lattice_stack_shows_the_shear_of_its_geometry(data_dir):
    from napari_hessian_deconv._estimate.slant import measure_slant

    stack = read_image(data_dir / "acquired/lls_cell_skewed_zyx.tif").data[20:44, 96:224, 64:192]
    stage = StageScan(31.5, "-x", (0.3, 0.1019, 0.1019))
    assert measure_slant(np.asarray(stack)).shift == pytest.approx(stage.slant, abs=0.2)
