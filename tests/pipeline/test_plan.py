"""From a recipe and a calibrated image to the arguments of `restore`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_hessian_deconv import Settings, restore
from napari_hessian_deconv.io.image import Channel, ImageData, Metadata
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.optics.width import fwhm
from napari_hessian_deconv.pipeline._prepare import restore_image
from napari_hessian_deconv.pipeline.plan import make_plan
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe
from tests.pipeline.scenes import QUICK, acquire, gaussian, save

STEPS = {"Z": 0.2, "Y": 0.05, "X": 0.05}
GIVEN = PsfSource("file", prepare=False)


def picture(data, axes, steps=STEPS, **more):
    return ImageData(data, Metadata(axes, {k: v for k, v in steps.items() if k in axes}, **more))


def two_colours(axes="CYX", shape=(2, 64, 64)):
    channels = (Channel(emission_nm=450), Channel(emission_nm=675))
    return picture(np.zeros(shape), axes, channels=channels, numerical_aperture=1.0)


def width_um(psf):
    return fwhm(psf)[-1] * STEPS["X"]


def test_each_channel_gets_the_airy_disc_of_its_wavelength():
    # Polarisation widens the disc from 0.514 wavelengths / NA to about 0.55 at these apertures.
    psfs = make_plan(two_colours(), Recipe()).psfs
    assert_allclose([width_um(psf) for psf in psfs], 0.55 * np.array([0.45, 0.675]), rtol=0.03)


def test_given_optics_override_only_what_they_name():
    psfs = make_plan(two_colours(), Recipe(psf=PsfSource(optics={"numerical_aperture": 0.8}))).psfs
    assert_allclose(list(map(width_um, psfs)), 0.55 * np.array([0.45, 0.675]) / 0.8, rtol=0.03)


def test_a_width_alone_means_a_gaussian():
    plan = make_plan(
        picture(np.zeros((64, 64)), "YX"), Recipe(psf=PsfSource(optics={"fwhm_um": 0.3}))
    )
    assert width_um(plan.psfs[0]) == pytest.approx(0.3, rel=0.03)


def test_a_projection_is_broader_than_the_focal_plane():
    focal, projected = (
        make_plan(two_colours(), Recipe(psf=PsfSource(plane=plane))).psfs[0]
        for plane in ("focal", "projection")
    )
    assert projected.ndim == 2 and projected.max() < 0.5 * focal.max()


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match=r"numerical aperture, emission .*, z step"):
        make_plan(picture(np.zeros((4, 9, 9)), "ZYX", {"Y": 0.1, "X": 0.1}), Recipe())


def test_a_zoomed_result_and_its_psf_are_on_the_finer_grid():
    image = two_colours("CZYX", (2, 3, 64, 64))
    plan = make_plan(image, Recipe(Settings(zoom=2), plane_by_plane=True))
    assert plan.metadata.voxel_size_um == {"Z": 0.2, "Y": 0.025, "X": 0.025}
    assert width_um(plan.psfs[0]) / 2 == pytest.approx(0.55 * 0.45, rel=0.03)


def test_a_psf_is_prepared_unless_that_is_turned_off():
    raw = np.roll(np.pad(gaussian(2, 2, radius=8), 6), 3, axis=1) * 1e5 + 100
    psfs = [picture(raw, "YX", {"Y": 0.025, "X": 0.025})]
    image = picture(np.zeros((64, 64)), "YX")
    plan = make_plan(image, Recipe(psf=PsfSource("file")), psf_images=psfs)
    assert fwhm(plan.psfs[0])[1] == pytest.approx(2.355, rel=0.1)
    assert all(word in " ".join(plan.notices) for word in ("background", "Centred", "Resampled"))
    assert_array_equal(make_plan(image, Recipe(psf=GIVEN), psf_images=psfs).psfs[0], raw)


def test_one_channel_takes_its_own_psf_and_tau():
    image = picture(acquire((2, 3, 16, 16)), "TCYX")
    psfs = [picture(np.stack([gaussian(s, s) for s in (1, 1.5, 2)]), "CYX")]
    recipe = Recipe(Settings(**{**QUICK, "tau": (1, 2, 3)}), GIVEN, only={"C": 2, "T": 1})
    expected = restore(image.data[1, 2], gaussian(2, 2), **{**QUICK, "tau": 3})
    assert_allclose(restore_image(image, recipe, psf_images=psfs).image, expected.image, atol=0.05)
    with pytest.raises(ValueError, match="no index 3 along C"):
        make_plan(image, Recipe(only={"C": 3}))
    with pytest.raises(ValueError, match="2 PSFs for 3 channels"):
        make_plan(image, Recipe(psf=GIVEN), psf_images=[picture(gaussian(1, 1), "YX")] * 2)


@pytest.mark.parametrize("axes", ["ZYX", "TYX", "CYX"])
def test_a_psf_stack_is_3d_whatever_its_planes_are_called(axes):
    psf = gaussian(2, 1, 1)
    plan = make_plan(
        picture(np.zeros((8, 9, 9)), "ZYX"), Recipe(psf=GIVEN), psf_images=[picture(psf, axes)]
    )
    assert_array_equal(plan.psfs, [psf])


def test_the_psf_and_the_voxel_size_follow_the_order_of_the_axes():
    psf = gaussian(2, 1, 0.5)
    plan = make_plan(
        picture(np.zeros((9, 9, 8)), "YXZ"), Recipe(psf=GIVEN), psf_images=[picture(psf, "ZYX")]
    )
    assert_array_equal(plan.psfs[0], np.moveaxis(psf, 0, 2))
    assert plan.settings.voxel_size == (0.05, 0.05, 0.2)


def test_an_uncalibrated_stack_takes_the_shape_of_the_psfs_voxels():
    image, psf = picture(np.zeros((8, 9, 9)), "ZYX", {}), picture(gaussian(1, 1, 1), "ZYX")
    plan = make_plan(image, Recipe(psf=GIVEN), psf_images=[psf])
    assert plan.settings.voxel_size == (0.2, 0.05, 0.05) and not plan.metadata.voxel_size_um


def test_plane_by_plane_denoising_keeps_planes_apart():
    data = acquire((3, 16, 16))
    recipe = Recipe(Settings(**QUICK), PsfSource("none"), plane_by_plane=True)
    found = restore_image(picture(data, "ZYX"), recipe).image
    assert_allclose(found[1], restore(data[1], None, **QUICK).image, atol=0.05)


def test_the_user_is_not_asked_for_what_they_gave(tmp_path):
    image = read_image(save(tmp_path / "plain.tif", acquire((6, 16, 16))))
    asked = " ".join(make_plan(image, Recipe(psf=PsfSource("none"))).notices)
    assert "axes" in asked and "unknown" in asked
    plan = make_plan(image, Recipe(Settings(axes="ZYX", voxel_size=(3, 1, 1)), PsfSource("none")))
    assert plan.notices == () and plan.metadata.voxel_size_um == {"Z": 3, "Y": 1, "X": 1}


def test_a_voxel_size_that_contradicts_the_file_is_mentioned():
    plan = make_plan(two_colours(), Recipe(Settings(voxel_size=(0.1, 0.1))))
    assert "though the image says y 0.05" in plan.notices[0]


def test_the_result_keeps_the_optics_that_the_user_gave():
    given = [{"numerical_aperture": 0.8, "emission_nm": nm} for nm in (500, None)]
    metadata = make_plan(two_colours(), Recipe(psf=PsfSource(optics=given))).metadata
    assert [metadata.optics(c).emission_nm for c in (0, 1)] == [500, 675]
    assert metadata.numerical_aperture == 0.8


def test_sampling_is_judged_on_the_images_own_voxels_whatever_the_zoom():
    assert make_plan(two_colours(), Recipe(Settings(zoom=4))).warnings == ()
