"""What only looks like a fault is left exactly as it is."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tests.corrections.recordings import (
    CAMERA,
    PLANE,
    corrected,
    exposed,
    gaussian,
    specimen,
    widefield,
)
from tests.engine.scenes import record

CAMERAS = st.sampled_from([CAMERA, (1, 0, 0), (0.5, 400, 2), (12, 500, 0.3)])
PEAKS = st.sampled_from([1, 8, 60, 500, 4000])
WIDTHS = st.sampled_from([0.4, 0.6, 0.9, 1.3, 2.2])
SEEDS = st.integers(0, 10_000)
STACK = (20, 48, 48)


def assert_untouched(light, psf, peak, camera=CAMERA, seed=0, told=None):
    image = record(exposed(light, psf, peak)[1], camera, seed)
    cut = corrected(image, psf if told is None else told)
    assert cut.notices == ()
    assert cut.mask is None
    np.testing.assert_array_equal(cut.pixels, image)


@settings(max_examples=40)
@given(st.sampled_from(["fibres", "cells", "spots"]), WIDTHS, PEAKS, CAMERAS, SEEDS, st.booleans())
def test_ordinary_images(kind, width, peak, camera, seed, stack):
    psf = gaussian(1.3 * width, width, width) if stack else gaussian(width, width)
    assert_untouched(specimen(kind, STACK if stack else PLANE, seed), psf, peak, camera, seed)


@given(WIDTHS, PEAKS, CAMERAS, SEEDS, st.sampled_from([1, 1.3]), st.booleans())
def test_puncta_of_one_pixel_on_true_darkness(width, peak, camera, seed, too_wide, stack):
    shape = STACK if stack else PLANE
    light = 1.0 * (np.random.default_rng(seed).random(shape) < (0.0005 if stack else 0.003))
    psfs = [gaussian(*[factor * width] * len(shape)) for factor in (1, too_wide)]
    assert_untouched(light, psfs[0], peak, camera, seed, psfs[1])


@given(WIDTHS, PEAKS, SEEDS, st.sampled_from([1, 3, 12]), st.booleans())
def test_real_lines_along_rows_or_columns(width, peak, seed, count, upright):
    light = 0.1 * specimen("fibres", PLANE, seed)
    light[np.random.default_rng(seed).integers(0, 112, count)] += 1
    assert_untouched(light.T if upright else light, gaussian(width, width), peak, seed=seed)


@pytest.mark.parametrize("period", [4, 7])
def test_a_grating(period):
    light = np.tile(0.05 + (np.arange(112) % period == 0), (112, 1))
    assert_untouched(light, gaussian(1.2, 1.2), 1000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "psf", [widefield(), gaussian(0.6, 1, 1), gaussian(1.5, 1.3, 1.3)], ids=range(3)
)
@pytest.mark.parametrize("planes", [[0], [19], [7], [0, 1, 2], [3, 8, 12]], ids=str)
@pytest.mark.parametrize("even", [False, True])
def test_bright_layers(psf, planes, even):
    light = 0.05 * specimen("fibres", STACK)
    light[planes] += 1 if even else specimen("cells", STACK[1:])
    assert_untouched(light, psf, 2000)


@pytest.mark.slow
@given(SEEDS, st.sampled_from([0.4, 0.8, 1.5]))
def test_confocal_planes_that_differ_at_random(seed, width):
    strengths = np.random.default_rng(seed).exponential(size=(20, 1, 1))
    assert_untouched(strengths * specimen("cells", STACK, seed), gaussian(width, 1.2, 1.2), 500)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.sampled_from(["fibres", "cells", "spots"]), PEAKS, SEEDS)
def test_widefield_stacks(kind, peak, seed):
    assert_untouched(specimen(kind, STACK, seed), widefield(), peak, seed=seed)


@pytest.mark.parametrize("photons", [0.01, 0.3, 5])
def test_the_long_tail_of_a_photomultiplier(photons):
    rng, psf = np.random.default_rng(0), gaussian(1.5, 1.5)
    counts = rng.poisson(photons * (1 + 10 * ndimage.convolve(specimen("cells", (200, 200)), psf)))
    assert corrected(np.rint(rng.gamma(counts + 1e-9, 20)).astype(np.uint16), psf).notices == ()


def test_without_a_psf_no_pixel_is_too_sharp():
    image = record(20 + 900 * (np.random.default_rng(0).random(PLANE) < 0.002), CAMERA)
    assert corrected(image, None).notices == ()


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_an_image_that_fills_its_range_has_not_wrapped(dtype):
    top, psf = np.iinfo(dtype).max, gaussian(1.4, 1.4)
    counts = record(exposed(specimen("spots", PLANE), psf, 300)[1], (1, 0, 0))
    for stretch in (1, 3):
        image = np.minimum(counts * (stretch * top / counts.max()), top).astype(dtype)
        assert corrected(image, psf).notices == ()


@pytest.mark.slow
def test_the_suite(data_dir):
    paths = sorted((data_dir / "suite").glob("*_observed.tif"))
    assert paths
    for path in paths:
        psf = tifffile.imread(path.with_name(path.name.replace("observed", "psf")))
        assert corrected(tifffile.imread(path), psf).notices == (), path.name
