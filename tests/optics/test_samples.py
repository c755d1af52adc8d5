import numpy as np
import pytest

from napari_hessian_deconv import Camera
from napari_hessian_deconv.optics.prepare import cut_short
from napari_hessian_deconv.optics.samples import CAMERA, SAMPLES, make_sample
from napari_hessian_deconv.optics.simulate import blur


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in SAMPLES if n not in ("movie-2d", "colours-2d")])
def test_observed_is_the_blurred_truth_with_camera_noise_and_outside_light(name):
    sample = make_sample(name)
    assert sample.observed.ndim == sample.psf.ndim == len(sample.voxel_size_um) == int(name[-2])
    blurred = blur(sample.truth, sample.psf)
    camera = Camera() if name == "sted-2d" else CAMERA
    variance = camera.gain * (blurred - camera.offset) + (camera.gain * camera.read_noise) ** 2
    misfit = (sample.observed - blurred) ** 2 / variance
    inner = tuple(slice(size // 2, -(size // 2)) for size in sample.psf.shape)
    assert misfit[inner].mean() == pytest.approx(1, abs=0.03)
    assert misfit[..., [0, -1]].mean() > 1.2


def test_the_seed_decides_the_scene():
    first, again, other = (make_sample("filaments-2d", seed) for seed in (0, 0, 1))
    assert np.array_equal(first.observed, again.observed)
    assert np.corrcoef(first.truth.ravel(), other.truth.ravel())[0, 1] < 0.5


def test_an_unknown_name_lists_the_samples():
    with pytest.raises(ValueError, match="vesicles-3d"):
        make_sample("cells")


def test_a_stack_comes_with_a_psf_that_is_deep_enough_for_it():
    sample = make_sample("vesicles-3d")
    assert not cut_short(sample.psf, len(sample.observed))
