import inspect
import subprocess
import sys
import warnings
from dataclasses import fields

import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from napari_hessian_deconv import Settings, iterate, restore
from napari_hessian_deconv._solve.run import Run, solve
from napari_hessian_deconv.engine.tuning import tune
from tests.pipeline.scenes import QUICK, acquire, gaussian

PSF = gaussian(1.3, 1.3)
IMAGE = acquire((32, 36))


@pytest.mark.slow
@pytest.mark.parametrize("psf", [PSF, gaussian(1, 1.3, 1.3, radius=2)])
def test_one_frame_is_the_engines_result(psf):
    image, settings = acquire((6, 24, 28)[-psf.ndim :], psf), Settings(tau=0.01, max_iter=5)
    expected = solve(image, psf, settings, tune(image, psf, settings))
    result = restore(image, psf, tau=0.01, max_iter=5)
    assert_allclose(result.image, expected.image, atol=0.05)
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)
    assert (result.tau, result.iterations, result.noise) == (0.01, 5, expected.noise)


def test_restore_asks_the_run_for_one_result(monkeypatch):
    calls, result = [], Run.result
    monkeypatch.setattr(Run, "result", lambda run: calls.append(1) or result(run))
    restore(IMAGE, PSF, **QUICK)
    assert calls == [1]


@pytest.mark.slow
def test_a_plain_array_loads_no_dask_and_no_file_reader():
    code = (
        "import sys, numpy as np; from napari_hessian_deconv import restore;"
        "restore(np.random.rand(16, 16), np.ones((3, 3)), tau=1, max_iter=1);"
        "print({'dask', 'zarr', 'tifffile', 'napari'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("shape", [(32, 36), (3, 20, 24)])
def test_iterate_yields_each_iteration_and_ends_with_the_result(shape):
    image = acquire(shape)
    steps = list(iterate(image, PSF, **QUICK))
    assert [step.iterations for step in steps] == [1, 2, 3, 4]
    for step in steps:
        alone = restore(image, PSF, **{**QUICK, "max_iter": step.iterations})
        assert_array_equal(step.image, alone.image)
        assert step.objective == pytest.approx(alone.objective)


def test_only_the_last_step_has_converged():
    steps = list(iterate(IMAGE, PSF, tau=0.5, noise="gaussian", tol=1e-2))
    assert [step.converged for step in steps] == [False] * (len(steps) - 1) + [True]


def test_changing_a_step_does_not_change_the_next():
    for step in iterate(IMAGE, PSF, **QUICK):
        last = step.image.copy()
        step.image[:] = -1
    assert_array_equal(last, restore(IMAGE, PSF, **QUICK).image)


@pytest.mark.parametrize("function", [restore, iterate])
@pytest.mark.parametrize(
    ("image", "psf", "keywords", "words"),
    [
        (IMAGE, PSF, {"regulariser": "tv"}, "'regulariser'.*'regularizer'"),
        (IMAGE, PSF, {"tau": -1}, "tau is -1"),
        (IMAGE, PSF, {"bounds": (2, 1)}, "crossed"),
        (IMAGE, PSF, {"settings": {"tau": 1}}, "Give a Settings"),
        (IMAGE, PSF, {"memory": "plenty"}, "memory budget"),
        (IMAGE, PSF, {"memory": "1 kB"}, "needs .* of memory"),
        (IMAGE, PSF, {"scheduler": "threads"}, "scheduler"),
        (IMAGE, PSF, {"axes": "ZYX"}, "has 2 axes"),
        (IMAGE[None], PSF, {"axes": "WYX"}, "W is no known axis"),
        (IMAGE, PSF, {"tau": (1, 2)}, "2 values of tau"),
        (IMAGE, [PSF, PSF], {}, "2 PSFs"),
        (IMAGE, PSF, {"voxel_size": (1, 1, 1)}, "3 lengths"),
        (IMAGE, PSF, {"mask": np.ones((3, 3), bool)}, "mask's shape"),
        (IMAGE, PSF, {"mask": np.ones(36, bool)}, "mask's shape"),
        (IMAGE, PSF, {"mask": np.zeros(IMAGE.shape, bool)}, "hides every pixel"),
        (IMAGE, PSF, {"mask": np.full(IMAGE.shape, 0.5)}, "0 and 1"),
        (IMAGE, gaussian(1, 1, 1), {}, "PSF has 3 axes but the image has 2"),
        (np.ones((4, 5, 6, 7)), np.ones((2, 2, 2, 2)), {}, "PSF has 4 axes"),
        (IMAGE, 0 * PSF, {}, "PSF is empty"),
        (IMAGE, [], {}, "PSF is empty"),
        (IMAGE, np.nan * PSF, {}, "NaN"),
        (IMAGE, "psf.tif", {}, "file name"),
        (IMAGE + 0j, PSF, {}, "complex"),
        (IMAGE[0], PSF, {}, "1-D"),
        (IMAGE[:0], PSF, {}, "empty"),
        (None, PSF, {}, "not numbers"),
        ([[1, 2], [3]], PSF, {}, "rectangular"),
        (np.full((8, 8), np.nan), PSF, {}, "NaN"),
    ],
)
def test_bad_input_raises_at_the_call(function, image, psf, keywords, words):
    with pytest.raises(ValueError, match=words):
        function(image, psf, **keywords)


def test_keywords_override_a_settings_object():
    result = restore(IMAGE, PSF, settings=Settings(**QUICK), max_iter=2)
    assert (result.tau, result.iterations) == (0.5, 2)


@pytest.mark.parametrize("function", [restore, iterate])
def test_every_setting_is_in_the_signature_and_the_help(function):
    parameters = inspect.signature(function).parameters
    for spec in fields(Settings):
        assert parameters[spec.name].default == spec.default
        assert spec.metadata["help"] in function.__doc__


@pytest.mark.parametrize("call", [restore, lambda *args, **more: list(iterate(*args, **more))])
def test_a_notice_is_one_warning_at_the_callers_line(call):
    image = IMAGE.astype(float)
    image[3, 4] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(image, PSF, **QUICK)
    assert [(w.category, w.filename, "NaN" in str(w.message)) for w in caught] == [
        (UserWarning, __file__, True)
    ]


def test_read_only_inputs_work_and_the_result_is_a_new_array():
    image, psf, mask = IMAGE.astype(np.float32), 5 * PSF.astype(float), IMAGE > 150
    for array in (image, psf, mask):
        array.flags.writeable = False
    result = restore(image, psf, mask=mask, **QUICK).image
    assert result.flags.writeable and not np.shares_memory(result, image)


def test_the_psf_is_used_as_it_is():
    shift = np.zeros((5, 5))
    shift[2, 4] = 1
    result = restore(IMAGE, shift, boundary="periodic", tau=1e-4, noise="gaussian", bounds=None)
    assert_allclose(result.image, np.roll(IMAGE, -2, axis=1), rtol=0.02)


@pytest.mark.parametrize("dtype", [*np.typecodes["AllInteger"], "e", "f", "d", "g", ">u2", ">f8"])
def test_every_numeric_type(dtype):
    image = IMAGE // 32
    result = restore(image.astype(dtype), PSF, **QUICK).image
    assert result.dtype == (np.float64 if dtype in ("d", "g", ">f8") else np.float32)
    assert_allclose(result, restore(image, PSF, **QUICK).image, atol=0.02)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda a: da.from_array(a, chunks=11),
        lambda a: zarr.array(a, chunks=(1, 9, 9)),
        np.ndarray.tolist,
    ],
)
def test_other_kinds_of_array(wrap):
    image = acquire((2, 20, 24))
    result = restore(wrap(image), PSF.tolist(), **QUICK).image
    assert type(result) is np.ndarray
    assert_allclose(result, restore(image, PSF, **QUICK).image, atol=0.01)


def test_a_masked_array_brings_its_mask():
    hidden = np.ma.masked_greater(IMAGE, 900)
    expected = restore(IMAGE, PSF, mask=IMAGE <= 900, **QUICK)
    assert_array_equal(restore(hidden, PSF, **QUICK).image, expected.image)
