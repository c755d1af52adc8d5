"""What Run makes of all kinds of layers and settings."""

from dataclasses import fields

import dask.array
import numpy as np
import pytest
import zarr

from napari_hessian_deconv import Camera, Settings, restore
from napari_hessian_deconv._core.regularizers import REGULARIZERS
from napari_hessian_deconv._spec.methods import SOLVERS
from napari_hessian_deconv.gui.work.methods import METHODS
from napari_hessian_deconv.gui.work.solving import MOST_KEPT
from tests.gui import scenes
from tests.gui.user import difference, part_under

PLACE = {"scale": (0.2, 0.1), "translate": (5, -3), "rotate": 30, "units": "µm"}


@pytest.fixture
def user(quick_user):
    """These tests compare with `restore`, which takes the PSF as it is."""
    quick_user.controller.form.prepare_psf = False
    return quick_user


def test_the_result_is_that_of_restore_and_keeps_the_look_of_its_source(user):
    scene = scenes.spots()
    source = user.open(scene, colormap="magma", gamma=0.8, **PLACE)
    (result,) = user.run()
    expected = restore(scene.image, scene.psf, voxel_size=PLACE["scale"])
    assert difference(result.data, expected.image) < 1e-4
    np.testing.assert_allclose(result.data_to_world((7, 9)), source.data_to_world((7, 9)))
    assert (result.units, result.colormap.name, result.gamma) == (source.units, "magma", 0.8)
    record = result.metadata["deconvolution"]
    assert record["settings"]["regularizer"] == "hessian"
    assert record["tau"] == [pytest.approx(expected.tau, rel=1e-3)]
    assert float(user.read("tau")) == pytest.approx(expected.tau, rel=0.01)
    assert user.dock.controls["slider"].value == 0
    assert user.read("image") == "cells"


@pytest.mark.slow
def test_iterates_stream_with_progress_time_left_and_a_convergence_curve(user):
    user.open(scenes.spots())
    user.control("sweep")
    result = user.start_endless_run()
    first = result.data
    user.wait(lambda: "left" in user.dock.running.bar.format() and result.data is not first)
    assert not np.array_equal(result.data, first)
    assert len(user.dock.checking.convergence.curves["Hessian"][0]) > 2


def test_every_nth_iterate_is_kept_up_to_the_limit(user):
    scene = scenes.spots()
    user.open(scene)
    for name, value in {"tau": 0.01, "tol": 0, "max_iter": 50, "keep every": 2}.items():
        user.type(name, value)
    user.run()
    kept = user.layers("iterate")
    assert [int(layer.name.split()[-1]) for layer in kept] == list(range(2, 2 * MOST_KEPT + 1, 2))
    assert f"first {MOST_KEPT}" in user.read("note")
    fourth = restore(scene.image, scene.psf, tau=0.01, tol=0, max_iter=4)
    assert difference(kept[1].data, fourth.image) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dask", "zarr", "multiscale"])
def test_lazy_and_multiscale_layers_are_restored_at_full_resolution(user, kind):
    scene = scenes.spots()
    expected = restore(scene.image, scene.psf, tau=0.01).image
    scene.image = {
        "dask": dask.array.from_array(scene.image, chunks=20),
        "zarr": zarr.array(scene.image, chunks=(20, 20)),
        "multiscale": [scene.image, scene.image[::2, ::2]],
    }[kind]
    user.open(scene)
    user.type("tau", 0.01)
    assert difference(user.run()[0].data, expected) < 1e-4


def test_rgb(user):
    scene = scenes.spots()
    scene.image = np.moveaxis(scenes.series(3) // 16, 0, -1).astype(np.uint8)
    user.open(scene)
    user.type("max_iter", 10)
    user.choose("channel", "green")
    user.type("tau", 0.05)
    (result,) = user.run()
    expected = restore(scene.image, scene.psf, axes="YXS", tau=("auto", 0.05, "auto"), max_iter=10)
    assert result.rgb and difference(result.data, expected.image) < 1e-4
    user.preview()
    user.wait()
    assert difference(user.layers("preview")[0].data, expected.image) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("split", [False, True])
def test_all_frames_or_the_current_one_with_a_psf_and_tau_for_each_channel(user, split):
    data, viewer = scenes.series(3, 2), user.viewer
    psfs = [scenes.spots(sigma=sigma).psf for sigma in (1.5, 1.0)]
    viewer.add_image(data, name="cells", channel_axis=1 if split else None)
    user.type("axes", "TYX" if split else "TCYX")
    for channel, psf in enumerate(psfs):
        viewer.add_image(psf, name=f"psf {channel}")
        user.control("channel").setCurrentIndex(channel)
        user.choose("psf", f"psf {channel}")
        user.type("tau", 0.01 * (channel + 1))
    results = user.run()
    restored = np.stack([layer.data for layer in results], 1) if split else results[0].data
    assert difference(restored, restore(data, psfs, axes="TCYX", tau=(0.01, 0.02)).image) < 1e-4

    viewer.dims.set_point(0, 2)
    user.click("all channels")
    user.click("all times")
    (frame,) = user.run()
    expected = restore(data[2, 1], psfs[1], tau=0.02).image
    assert difference(frame.data.squeeze(), expected) < 1e-4
    source = user.controller.selection.image
    np.testing.assert_array_equal(part_under(frame, source).squeeze(), data[2, 1])


def test_plane_by_plane_with_the_projection_of_the_psf(user):
    scene = scenes.spots((5, 32, 32))
    user.open(scene)
    assert not user.can_use("plane")
    user.click("plane by plane")
    user.choose("plane", "Projection")
    user.type("tau", 0.01)
    expected = restore(scene.image, scene.psf.sum(axis=0), tau=0.01).image
    assert difference(user.run()[0].data, expected) < 1e-3


def test_painted_pixels_are_filled_in(user):
    scene = scenes.spots()
    scene.image[10:13, 20:23] = 30_000
    user.open(scene, scale=(2, 2))
    user.click("paint")
    (labels,) = user.layers("mask")
    labels.data_setitem(np.nonzero(scene.image == 30_000), 1)
    assert user.run()[0].data.max() < 2 * scene.truth.max()
    assert "1 changed" in user.dock.folds["Noise and bad pixels"].header.text()
    user.viewer.add_labels(np.zeros((5, 5), np.uint8), name="small")
    user.choose("mask", "small")
    user.wait()
    assert "does not cover" in user.read("problem")


def test_a_zoomed_denoised_result_lies_exactly_over_its_source(user):
    source = user.viewer.add_image(scenes.spots().image, **PLACE)
    user.choose("psf", "None: only remove noise")
    user.type("zoom", 2)
    user.type("tau", 1e-4)
    (result,) = user.run()
    assert result.data.shape == (96, 112)
    np.testing.assert_allclose(result.data_to_world((14, 18)), source.data_to_world((7, 9)))
    assert difference(result.data[::2, ::2], source.data) < 0.1


def test_the_noise_estimate_is_shown_and_can_be_corrected(user):
    scene = scenes.spots()
    user.open(scene)
    user.wait()
    assert user.read("noise note").startswith("Found: ") and not user.can_use("gain")
    user.choose("noise", "A camera that I know")
    for name, value in {"gain": 2, "offset": 100, "read_noise": 0.5, "tau": 0.01}.items():
        user.type(name, value)
    expected = restore(scene.image, scene.psf, tau=0.01, noise=Camera(2, 100, 0.5)).image
    assert difference(user.run()[0].data, expected) < 1e-4
    assert "gain 2, offset 100" in user.read("noise note")


def test_bounds(user):
    user.open(scenes.spots())
    user.type("upper", 800)
    user.type("lower", 900)
    assert "crossed" in user.read("note")
    user.type("lower", 200)
    (result,) = user.run()
    assert (result.data.min(), result.data.max()) == pytest.approx((200, 800), abs=1)


@pytest.mark.slow
def test_every_regularizer_and_solver_runs(user):
    user.open(scenes.spots((24, 24)))
    user.type("max_iter", 3)
    used = []
    for method in METHODS.values():
        user.choose("method", method)
        user.type("tau", 2)
        used += user.run()
    for solver in ("MFISTA", "IRLS-PCG"):
        user.choose("solver", solver)
        used += user.run()
    records = [layer.metadata["deconvolution"] for layer in used]
    assert {record["settings"]["regularizer"] for record in records} == set(REGULARIZERS)
    assert {record["solver"] for record in records} == set(SOLVERS)


def test_every_setting_has_a_control(user):
    elsewhere = {"regularizer": "method", "bounds": "lower", "voxel_size": "voxel x"}
    elsewhere |= {"strength": "slider", "crosstalk": "control 0"}
    for spec in fields(Settings):
        assert elsewhere.get(spec.name, spec.name) in user.dock.controls


def test_a_job_over_the_budget_says_its_memory_beforehand_and_is_tiled(user):
    scene = scenes.spots((300, 300))
    user.open(scene)
    user.type("tau", 0.01)
    user.type("budget", "4 MB")
    user.wait()
    assert "MB of memory, in" in user.read("memory")
    assert scene.gain_db(user.run()[0].data) > 2
    user.type("budget", "1 kB")
    user.wait()
    assert "needs" in user.read("problem")


def test_an_uncalibrated_psf_is_put_aside_and_stays_uncalibrated(user):
    user.viewer.add_image(scenes.spots().image, scale=(0.1, 0.1), units="µm")
    psf = user.viewer.add_image(scenes.spots().psf, name="kernel")
    user.wait()
    assert not psf.visible and tuple(psf.scale) == (0.1, 0.1)
    assert not user.controller.selection.source_of([psf]).metadata.voxel_size_um
    psf.visible = True
    user.choose("method", "TV")
    user.wait()
    assert psf.visible
