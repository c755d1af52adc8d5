import numpy as np
import pytest

from napari_hessian_deconv import restore
from tests.corrections.recordings import CAMERA, exposed, gaussian, kinds, specimen
from tests.engine.scenes import isnr, record

PSF = gaussian(1.6, 1.6)
FADING = np.array([1, 0.8, 0.2, 0.03])[:, None, None]


@pytest.fixture(scope="module")
def movie():
    truth, photons = exposed(specimen("cells", (96, 96)), PSF, 400)
    return 100 + (truth - 100) * FADING, record(photons * FADING, CAMERA)


def test_dim_frames_keep_their_level_and_are_restored_as_well_as_alone(movie):
    truth, image = movie
    result = restore(image, PSF, axes="TYX")
    np.testing.assert_allclose(result.image.mean(axis=(1, 2)), truth.mean(axis=(1, 2)), rtol=0.005)
    alone = restore(image[3], PSF).image
    assert isnr(result.image[3], image[3], truth[3]) > isnr(alone, image[3], truth[3]) - 0.3
    assert result.notices == ()
    np.testing.assert_array_equal(
        restore(image, PSF, axes="TYX", tau=result.tau).image, result.image
    )


@pytest.mark.parametrize(
    "keywords", [{"tau": 0.002}, {"tau": 1, "noise": "gaussian", "bounds": None}]
)
def test_evening_out_the_fading_only_scales_each_result(movie, keywords):
    image = movie[1][:3]
    plain = restore(image, PSF, **keywords).image
    even = restore(image, PSF, bleach_correction=True, **keywords)
    np.testing.assert_allclose(even.image.mean(axis=(1, 2)), plain[0].mean(), rtol=0.003)
    assert np.corrcoef(even.image[2].ravel(), plain[2].ravel())[0, 1] > 0.9999
    assert even.image[2].std() == pytest.approx(plain[0].std(), rel=0.15)
    assert "fading" in kinds(even)


def test_each_position_and_channel_fades_on_its_own(movie):
    image = np.stack([movie[1][:3], movie[1][1:]], axis=1)
    for axes in ("TPYX", "TCYX"):
        even = restore(image, PSF, axes=axes, bleach_correction=True, tau=0.002)
        means = even.image.mean(axis=(2, 3))
        np.testing.assert_allclose(means, np.tile(image[0].mean(axis=(1, 2)), (3, 1)), rtol=0.02)


def test_a_still_image_has_no_fading(movie):
    with pytest.warns(UserWarning, match="no axis of time"):
        restore(movie[1][0], PSF, bleach_correction=True, tau=0.002, max_iter=2)
