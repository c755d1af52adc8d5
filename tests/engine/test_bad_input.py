import json

import numpy as np
import pytest

from napari_hessian_deconv._solve.pixels import check_frame
from napari_hessian_deconv._spec.settings import Camera, Settings


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tau": -1}, "tau is -1"),
        ({"tau": float("nan")}, "finite"),
        ({"tau": "best"}, '"auto" or a number'),
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": 3}, "lower, upper"),
        ({"p": 0.5}, "1 or more"),
        ({"regularizer": "hesian"}, "Did you mean 'hessian'"),
        ({"regulariser": "tv"}, "Did you mean 'regularizer'"),
        ({"noise": (0, 100, 1)}, "gain"),
        ({"noise": {"gian": 2}}, "Did you mean 'gain'"),
        ({"voxel_size": (1, 0)}, "above 0"),
        ({"axes": "ZZYX"}, "distinct"),
        ({"zoom": 1.5}, "whole number"),
        ({"max_iter": 0}, "1 or more"),
        ({"adaptive": "yes"}, "true or false"),
        ({"solver": "admm", "differences": "neumann"}, "Neumann"),
        ({"solver": "irls", "bounds": (0, 1)}, "cannot keep bounds"),
        ({"solver": "irls", "p": 1}, "p=1"),
        ({"solver": "irls", "noise": "poisson"}, "no Poisson term"),
        ({"solver": "admm", "regularizer": "geman-yang"}, "only with each other"),
        ({"solver": "richardson-lucy", "tau": 0.1}, "no tau"),
        ({"solver": "richardson-lucy", "regularizer": "tv"}, "no regularizer"),
        ({"iterations": 10}, "Did you mean 'max_iter'"),
    ],
)
def test_bad_settings_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        Settings.from_mapping(keywords)


@pytest.mark.parametrize(
    ("image", "psf", "message"),
    [
        (np.ones((8, 8)), np.empty((0, 3)), "PSF is empty"),
        (np.ones((8, 8)), np.zeros((3, 3)), "PSF is empty"),
        (np.ones((8, 8)), np.full((3, 3), np.nan), "all values are NaN"),
        (np.ones((8, 8)), -np.ones((3, 3)), "sum is zero or negative"),
        (np.ones((8, 8)), np.ones((3, 3, 3)), "3 axes but the image has 2"),
        (np.ones((8, 8), complex), None, "complex"),
        (np.ones((0, 8)), None, "empty"),
        (np.ones(8), None, "1-D"),
    ],
)
def test_bad_arrays_are_named(image, psf, message):
    with pytest.raises(ValueError, match=message):
        check_frame(image.shape, image.dtype, psf, Settings())


def test_the_spectral_norm_under_irls_is_refused_in_3d_only():
    settings = Settings(solver="irls", p=np.inf)
    check_frame((8, 8), float, None, settings)
    with pytest.raises(ValueError, match="p=inf in 2-D"):
        check_frame((8, 8, 8), float, None, settings)


def test_settings_survive_strict_json():
    settings = Settings(p=np.inf, tau=np.array([1, 2.0]), noise=Camera(2, 9, 1), bounds=(0, np.inf))
    text = json.dumps(settings.to_mapping(), allow_nan=False)
    assert Settings.from_mapping(json.loads(text)) == settings
