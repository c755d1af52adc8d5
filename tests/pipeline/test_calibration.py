"""`calibrate`, and restoring with what it gives."""

import json
from dataclasses import FrozenInstanceError

import numpy as np
import pytest

from napari_hessian_deconv import Calibration, Optics, calibrate, psf_from_optics, restore
from napari_hessian_deconv._estimate import channel
from napari_hessian_deconv._estimate.faults import finding
from napari_hessian_deconv._spec.result import done
from napari_hessian_deconv.optics._fit import fit
from tests.engine.scenes import blurred_scene, record

_, BLURRED, PSF = blurred_scene((64, 64))
VOXEL = (0.3, 0.1, 0.1)


def series(seed=0, frames=4):
    images = np.stack(
        [record(10 + 300 * BLURRED, (2, 100, 1.5), seed=seed + n) for n in range(frames)]
    )
    images[:, 20, 30] += 3000
    return images.astype(np.uint16)


@pytest.fixture(scope="module")
def calibration():
    return calibrate(series(), PSF)


def test_restoring_with_an_images_own_calibration_is_restoring_it(calibration):
    plain, given = restore(series(), PSF), restore(series(), PSF, calibration=calibration)
    np.testing.assert_array_equal(given.image, plain.image)
    assert (calibration.tau, calibration.noise) == ((plain.tau,), (plain.noise,))
    with pytest.raises(FrozenInstanceError):
        calibration.channels = ()


def test_nothing_in_it_is_estimated_again(calibration, monkeypatch):
    for module, name in ((channel, "measure"), (channel, "search"), (finding, "study")):
        monkeypatch.delattr(module, name)
    result = restore(series(9)[0], PSF, calibration=calibration)
    assert result.tau == calibration.tau[0]
    assert result.image[20, 30] < 1000 and "faulty in every plane" in " ".join(result.notices)


def test_it_comes_back_whole_from_its_file(tmp_path):
    flat = np.linspace(800, 1200, 64)[:, None] * np.ones(64)
    made = calibrate(series(), PSF, dark=np.full((64, 64), 100), flat=flat, p=np.inf)
    made.save(path := tmp_path / "new" / "scope.json")
    first, second = (restore(series(9)[0], PSF, calibration=one, p=np.inf) for one in (made, path))
    np.testing.assert_array_equal(first.image, second.image)
    assert first.notices == second.notices and {"dark", "flat"} <= {
        one.kind for one in second.notices
    }
    assert Calibration.load(path).settings == made.settings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "cut short"),
        (lambda text: "[1]", "no calibration"),
        (lambda text: json.dumps(json.loads(text) | {"version": 99}), "later release"),
        (lambda text: text.replace('"is": "noise"', '"is": "os.system"'), "damaged"),
        (lambda text: text.replace('"tau"', '"tao"'), "damaged"),
    ],
)
def test_a_bad_file_is_refused(calibration, tmp_path, change, message):
    calibration.save(path := tmp_path / "scope.json")
    path.write_text(change(path.read_text()))
    with pytest.raises(ValueError, match=message):
        Calibration.load(path)


def test_saving_spares_a_file_of_another_kind(calibration, tmp_path):
    (path := tmp_path / "image.tif").write_bytes(b"II*\0\xff")
    with pytest.raises(ValueError, match="no calibration"):
        calibration.save(path)
    assert path.read_bytes() == b"II*\0\xff"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"regularizer": "tv"}, "regularizer='hessian'"),
        ({"solver": "richardson-lucy"}, "solver="),
        ({"noise": "gaussian"}, "noise='auto'"),
        ({"axes": "CYX"}, "1 channel in 2-D, but the image has 4 channels"),
        ({"flat": np.ones((64, 64))}, "flat field"),
        ({"corrections": False}, "corrections"),
    ],
)
def test_it_is_refused_where_it_does_not_hold(calibration, keywords, message):
    with pytest.raises(ValueError, match=message):
        restore(series(), PSF, calibration=calibration, **keywords)


def test_a_stated_tau_takes_the_place_of_its_own(calibration):
    assert restore(series()[0], PSF, calibration=calibration, tau=0.5, max_iter=1).tau == 0.5


def test_on_planes_of_another_size_the_maps_of_pixels_are_left_out(calibration):
    result = restore(series()[0, :40, 32:], PSF, calibration=calibration)
    assert "calibration-pixels" in [one.kind for one in result.notices]


def test_a_list_is_calibrated_on_the_images_that_show_something():
    empty, full = record(np.full((50, 70), 10.0), (2, 100, 1.5)), series()[0]
    assert calibrate([empty, full], PSF).tau == pytest.approx(calibrate(full, PSF).tau, rel=0.3)


def test_a_fitted_psf_serves_other_stacks_of_the_same_optics_only(monkeypatch, tmp_path):
    optics, found = Optics("widefield", 1.4, 520), {"spherical_rad": 0.5}
    fitted = Optics("widefield", 1.4, 520, **found)
    monkeypatch.setattr(
        fit, "fit_optics", lambda *_, **__: fit.Fit(fitted, found, done("psf-refined", "Fitted."))
    )
    how = {"tau": 1e-3, "max_iter": 2, "noise": (2, 100, 1.5), "corrections": False}
    calibrate(series(frames=12)[:, :36, :36], psf_from_optics(optics, VOXEL), **how).save(
        path := tmp_path / "a.json"
    )
    assert Calibration.load(path).optics == (fitted,)
    stack = series(5, 6)[:, :20, :20]
    got = restore(stack, psf_from_optics(optics, VOXEL), calibration=path, **how)
    told = restore(stack, psf_from_optics(fitted, VOXEL), calibration=path, **how)
    np.testing.assert_array_equal(got.image, told.image)
    with pytest.raises(ValueError, match="other optics"):
        restore(
            stack, psf_from_optics(Optics("widefield", 1.2, 520), VOXEL), calibration=path, **how
        )


@pytest.mark.parametrize("axes", ["YXZ", "XZY"])
def test_any_order_of_the_axes_gives_the_same_result(axes):
    stack, order = series(frames=6)[:, :24, :30], ["ZYX".index(letter) for letter in axes]
    psf = psf_from_optics(Optics("widefield", 1.4, 520), VOXEL, image_shape=stack.shape)
    flat = np.linspace(0.8, 1.2, 30) * np.ones((24, 1))
    usual = restore(stack, psf, tau=1e-3, max_iter=3, flat=flat).image
    flat = flat.T if axes == "XZY" else flat
    turned = restore(stack.transpose(order), psf, axes=axes, tau=1e-3, max_iter=3, flat=flat).image
    np.testing.assert_allclose(turned, usual.transpose(order), rtol=1e-4)
