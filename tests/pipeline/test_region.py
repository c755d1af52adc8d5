"""A part of an image, restored with the light around it."""

import numpy as np
import pytest

from napari_hessian_deconv import Metadata, iterate, read_image, restore, write_image
from napari_hessian_deconv.cli.main import main
from napari_hessian_deconv.optics.samples import make_sample

HOW = {"tau": 0.05, "noise": (2, 100, 1.5)}
REGION = np.s_[60:100, 70:120]


@pytest.fixture(scope="module")
def sample():
    made = make_sample("filaments-2d")
    return made.observed[100:260, 100:280], made.psf


def error(image, reference):
    return np.sqrt(np.mean((image - reference) ** 2)) / reference.std()


def test_a_region_is_that_part_of_the_whole_result_and_a_crop_is_not(sample):
    image, psf = sample
    whole, part = (
        restore(image, psf, **HOW).image[REGION],
        restore(image, psf, region=REGION, **HOW),
    )
    assert (
        error(part.image, whole)
        < 0.02
        < 0.05
        < error(restore(image[REGION], psf, **HOW).image, whole)
    )
    assert "region" in [one.kind for one in part.notices]
    *_, last = iterate(image, psf, region=REGION, **HOW)
    np.testing.assert_allclose(last.image, part.image, rtol=1e-4)


def test_it_follows_the_images_axes_and_a_zoom():
    image = np.random.default_rng(0).random((30, 2, 26, 20))
    how = {"axes": "XCZY", "zoom": 2, "tau": 0.01, "max_iter": 1, "noise": "gaussian"}
    whole = restore(image, None, **how).image
    part = restore(image, None, region=np.s_[-8:, 14:19, :5], **how).image
    np.testing.assert_allclose(part, whole[-16:, :, 28:38, :10], atol=0.05)
    assert restore(image, None, region=np.s_[:5, 3:9], **how).image.shape == (12, 2, 52, 10)


@pytest.mark.parametrize(
    ("region", "words"), [("200:300,:", "within 0:160"), (":,9:3", "along x"), (":,:,:", "in 2-D")]
)
def test_a_region_outside_the_image_is_refused(sample, region, words):
    with pytest.raises(ValueError, match=words):
        restore(*sample, region=region)


def test_the_command_saves_a_tiled_region_at_its_place(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, psf = sample
    sizes = dict.fromkeys("YX", 0.05)
    write_image("cell.ome.tif", image, Metadata("YX", sizes, origin_um={"Y": 10, "X": 20}))
    write_image("psf.tif", psf[1:-1, 1:-1], Metadata("YX", sizes))
    line = "restore cell.ome.tif --psf psf.tif --tau 0.05 --noise 2,100,1.5"
    assert main(f"{line} -o all.ome.tif".split()) == 0
    assert main(f"{line} --region 50:,60:170 --memory 2MB -o part.ome.tif".split()) == 0
    whole, part = read_image("all.ome.tif"), read_image("part.ome.tif")
    assert max(part.provenance["tiles"]) > 1
    assert error(part.data, whole.data[50:, 60:170]) < 0.03
    assert part.metadata.origin_um == pytest.approx({"Y": 12.5, "X": 23})
