"""Images and PSFs as people really bring them: very dim, clipped, mixed up or half processed."""

import numpy as np
import pytest
from scipy import ndimage, signal

from napari_hessian_deconv import restore
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.engine.tuning import tune
from tests.engine.scenes import blobs, blurred_scene, gaussian_psf, isnr, record, restored

CAMERA = (2, 100, 1.5)


@pytest.fixture(scope="module")
def scene():
    truth, blurred, psf = blurred_scene((96, 96))
    return 100 + 600 * truth, record(300 * blurred, CAMERA), psf


def counted_nuclei(peak, sigma):
    """Evenly bright patches, seen by a photon counter."""
    psf = gaussian_psf(sigma, (11, 11))
    truth = peak * (0.03 + ndimage.gaussian_filter(1.0 * (blobs((128, 128), 1, 5) > 0.35), 1))
    return truth, np.random.default_rng(0).poisson(ndimage.convolve(truth, psf)), psf


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["auto", "poisson"])
@pytest.mark.parametrize("sigma", [0.35, 1.5])
@pytest.mark.parametrize("peak", [1, 4])
def test_an_image_of_a_few_photons_keeps_its_light_and_beats_any_gaussian_filter(
    peak, sigma, noise
):
    truth, image, psf = counted_nuclei(peak, sigma)
    result = restored(image, psf, noise=noise)
    assert result.converged
    assert result.image.mean() == pytest.approx(image.mean(), rel=0.02)
    filtered = [ndimage.gaussian_filter(1.0 * image, width) for width in (1, 1.5, 2, 3, 4)]
    assert isnr(result.image, image, truth) > max(isnr(one, image, truth) for one in filtered)


@pytest.mark.parametrize("solver", ["admm", "mfista", "richardson-lucy"])
@pytest.mark.parametrize("excess", [0.1, 0.3])
def test_a_psf_that_lost_too_much_background_still_gives_a_sane_image(scene, solver, excess):
    truth, image, psf = scene
    wide = np.pad(psf, 7)
    result = restored(image, wide - excess * wide.mean(), solver=solver)
    assert result.image.mean() == pytest.approx(image.mean(), rel=0.05)
    assert result.image.max() < 1.5 * truth.max()


def test_a_few_clipped_pixels_hardly_move_the_automatic_tau():
    _, blurred, psf = blurred_scene((192, 192))
    image = record(2000 * blurred, CAMERA)
    clipped = tune(np.minimum(image, int(np.quantile(image, 0.995))), psf, Settings())
    assert clipped.notices[0].kind == "saturated"
    assert clipped.tau == pytest.approx(tune(image, psf, Settings()).tau, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "solver"),
    [((48, 48), solver) for solver in ("admm", "mfista", "irls", "richardson-lucy", "annealing")]
    + [((10, 20, 20), solver) for solver in ("admm", "irls", "richardson-lucy")],
)
def test_the_middle_of_a_large_clipped_region_is_at_least_as_bright_as_the_ceiling(shape, solver):
    psf = gaussian_psf(1.2, (5,) * len(shape))
    middle = tuple(size // 2 for size in shape)
    radius = np.linalg.norm(np.indices(shape).T - middle, axis=-1).T
    photons = 20 + 300 * blobs(shape) + 4000 * (radius < shape[-1] / 4)
    image = np.minimum(record(ndimage.convolve(photons, psf), CAMERA), 4095)
    fixed = {"irls": {"tau": 0.3, "max_iter": 6}, "admm": {"noise": CAMERA}, "annealing": {}}.get(
        solver, {"max_iter": 40} if solver != "mfista" else {"max_iter": 40, "tau": 1e-3}
    )
    core = tuple(slice(at - 1, at + 2) for at in middle)
    assert restored(image, psf, solver=solver, **fixed).image[core].mean() > 4050


@pytest.mark.parametrize("dtype", [np.float16, np.longdouble])
def test_every_precision_is_restored(scene, dtype):
    truth, image, psf = scene
    assert isnr(restored(image.astype(dtype), psf).image, image, truth) > 1


def test_mixed_up_arrays_get_a_notice(scene):
    _, image, psf = scene
    quick = Settings(tau=1)
    assert tune(image, psf, quick).notices == ()
    assert "swapped" in tune(np.pad(psf, 4), image, quick).notices[0]
    assert "fftshift" in tune(image, np.fft.ifftshift(psf), quick).notices[0]
    assert tune(image, np.ones((9, 9)), quick).notices == ()


def test_the_search_reports_rising_progress(scene):
    shares = []
    tune(*scene[1:], Settings(), progress=shares.append)
    assert shares == sorted(shares) and shares[0] < 0.05 and 0.4 < shares[-1] < 1


@pytest.mark.parametrize("part", [np.s_[:10], np.s_[:, :, :22]], ids=["top", "side"])
def test_a_body_that_goes_on_beyond_one_edge_does_not_light_the_other(part):
    z, y, x = np.ogrid[-7:8, -12:13, -12:13]
    variance = 1.5 + (0.8 * z) ** 2
    psf = np.exp(-(y**2 + x**2) / (2 * variance)) / variance
    z, y, x = np.ogrid[-17:17, -34:34, -34:34]
    scene = 20 + 1500 * ndimage.gaussian_filter(1.0 * (6 * z**2 + y**2 + x**2 < 200), 1)
    light = signal.fftconvolve(scene, psf / psf.sum(), "valid")[part]
    image = 100 + np.random.default_rng(0).poisson(light)
    truth = 100 + scene[7:-7, 12:-12, 12:-12][part]
    result = restore(image, psf, tau=3e-4, noise=(1, 100, 0), corrections=False).image
    assert np.mean((result - truth) ** 2) < 0.2 * np.mean((image - truth) ** 2)
