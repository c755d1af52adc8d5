import re
import threading
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from napari_hessian_deconv import Settings, iterate, restore
from napari_hessian_deconv._solve.objective import memory_needed
from napari_hessian_deconv._solve.psf import cut_to
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.models import psf_from_optics
from napari_hessian_deconv.pipeline.job import Job
from napari_hessian_deconv.pipeline.layout import Layout
from napari_hessian_deconv.pipeline.memory import TooLarge, format_bytes, parse_bytes
from napari_hessian_deconv.pipeline.store import Store
from napari_hessian_deconv.pipeline.tiling import Piece, Tiling, plan_tiles
from tests.pipeline.scenes import QUICK, acquire, gaussian

PSF = gaussian(1.3, 1.3)
shapes = st.lists(st.integers(1, 150), min_size=2, max_size=3).map(tuple)


def share_of_need(image, psf, share, **keywords):
    return int(share * memory_needed(image.shape[-psf.ndim :], psf.shape, Settings(**keywords)))


def relative_rms(found, expected):
    return np.sqrt(np.mean((found - expected) ** 2) / np.mean((expected - 100) ** 2))


@given(shapes, st.integers(1, 2), st.floats(0.02, 1.2))
def test_tiles_fit_the_budget_and_their_shares_add_up(shape, zoom, share):
    psf, settings = np.ones((3,) * len(shape)), Settings(zoom=zoom)
    budget = int(share * memory_needed(shape, psf.shape, settings))
    try:
        tiling = plan_tiles(shape, psf, settings, budget)
    except TooLarge as refusal:
        budget = parse_bytes(re.search("needs (.*?) of memory", str(refusal))[1])
        tiling = plan_tiles(shape, psf, settings, budget)
    total = np.zeros(np.multiply(shape, zoom), np.float32)
    for tile in tiling.tiles():
        size = tuple(part.stop - part.start for part in tile.region)
        assert memory_needed(size, psf.shape, settings) <= budget
        total[tile.kept] += tiling.weighted(tile, np.ones(np.multiply(size, zoom), np.float32))
    assert np.abs(total - 1).max() < 1e-6


@given(st.data())
def test_the_stored_mosaic_slices_like_an_array(tmp_path_factory, data):
    whole = np.random.default_rng(0).random((2, 23, 2, 31), np.float32)
    layout, tiling = Layout(whole.shape, (1, 3), (2,)), Tiling((23, 31), (2, 3), (4, 4))
    store = Store(tmp_path_factory.mktemp("store"), "job", layout, tiling, whole.dtype)
    for frame in layout.frames():
        for tile in tiling.tiles():
            store.put(Piece(frame, tile), tiling.weighted(tile, whole[frame.index][tile.region]))
    key = tuple(
        data.draw(
            st.integers(-size, size - 1) | st.slices(size).filter(lambda s: (s.step or 1) > 0)
        )
        for size in whole.shape
    )
    assert_allclose(store.mosaic()[key], whole[key], atol=1e-6, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"regularizer": "tv", "noise": "gaussian"}, {"zoom": 2}])
def test_tiled_agrees_with_untiled_where_tiles_do_not_divide_the_image(keywords):
    image = acquire((101, 127))
    whole = restore(image, PSF, **keywords)
    budget = share_of_need(image, PSF, 0.45, **keywords)
    job = Job(image, PSF, Settings(**keywords, tau=whole.tau), memory=budget)
    for _ in job.run():
        pass
    assert min(job.tiling.counts) > 1 and job.memory_needed <= budget
    # The rim feels the opposite edge of what is solved, and is much of so small an image.
    inner = np.s_[3:-3, 3:-3]
    assert relative_rms(job.result().image[inner], whole.image[inner]) < 0.01


@pytest.mark.slow
def test_a_widefield_stack_has_no_seam():
    steps = (0.3, 0.1, 0.1)
    optics = Optics(numerical_aperture=1.2, emission_nm=520)
    psf = cut_to(psf_from_optics(optics, steps, image_shape=(10, 40, 40)).data, (5, 13, 13))
    psf /= psf.sum()
    image = acquire((10, 23, 331), psf)
    keywords = {"tau": 0.003, "noise": (2, 100, 0), "voxel_size": steps}
    whole = restore(image, psf, **keywords).image
    job = Job(image, psf, Settings(**keywords), memory=share_of_need(image, psf, 0.7))
    for _ in job.run():
        pass
    tiled = job.result().image
    assert job.tiling.count > 1 and relative_rms(tiled, whole) < 0.01
    jumps = np.diff(tiled - whole, axis=-1).std(axis=(0, 1))
    assert jumps.max() < 0.1 * np.diff(whole, axis=-1).std()


def test_a_lazy_image_is_read_in_parts_with_its_mask():
    image = acquire((2, 80, 90))
    mask = np.random.default_rng(0).random(image.shape[1:]) > 0.1
    keywords = {**QUICK, "axes": "CYX", "memory": share_of_need(image, PSF, 0.6)}
    lazy = restore(da.from_array(image, chunks=25), PSF, mask=da.from_array(mask, 40), **keywords)
    assert_allclose(lazy.image, restore(image, PSF, mask=mask, **keywords).image, atol=0.05)


def test_a_tile_with_no_observed_pixel_does_not_fail_the_rest():
    image = acquire((40, 200)).astype(np.float32)
    image[:, :130] = np.nan
    with pytest.warns(UserWarning) as caught:
        result = restore(image, PSF, memory=share_of_need(image, PSF, 0.5), **QUICK)
    assert np.isfinite(result.image).all() and result.image[:, 150:].std() > 50
    assert any("no observed pixel" in str(warning.message) for warning in caught)


def test_iterate_yields_each_tile_and_leaves_no_thread():
    image = acquire((80, 90))
    keywords = {**QUICK, "memory": share_of_need(image, PSF, 0.6)}
    steps = list(iterate(image, PSF, **keywords))
    filled = [np.count_nonzero(step.image) for step in steps]
    assert len(set(filled)) == len(filled) > 1
    assert_array_equal(steps[-1].image, restore(image, PSF, **keywords).image)

    endless = replace(Settings(**QUICK), max_iter=10**9)
    progress = Job(image, PSF, endless, memory=keywords["memory"]).run()
    while next(progress).step is None:
        pass
    progress.close()
    assert not [one for one in threading.enumerate() if "hessian-deconv-tile" in one.name]


def test_a_job_that_cannot_fit_is_refused_before_a_pixel_is_read():
    def unreadable(block):
        raise AssertionError("read")

    image = da.zeros((200, 10**6, 10**6), chunks=(200, 10**5, 10**5), dtype=np.uint16)
    image = image.map_blocks(unreadable, meta=np.zeros((0, 0, 0), np.uint16))
    with pytest.raises(TooLarge, match=r"needs [\d.]+ MB of memory .* may use 1 MB"):
        iterate(image, np.ones((21, 31, 31)), memory="1MB")
    with pytest.raises(TooLarge, match="needs 800 TB of disk"):
        iterate(image, np.ones((21, 31, 31)))
    with pytest.raises(TooLarge, match="periodic boundary cannot be tiled"):
        iterate(image, np.ones((21, 31, 31)), boundary="periodic")


@pytest.mark.parametrize(
    ("text", "count"),
    [("4GB", 4e9), ("1.5 gb", 1.5e9), ("512MiB", 2**29), ("2g", 2e9), ("1e9", 1e9), (2e6, 2e6)],
)
def test_amounts_of_memory(text, count):
    assert parse_bytes(text) == count
    assert parse_bytes(format_bytes(count)) == pytest.approx(count, rel=0.005)


@pytest.mark.parametrize("text", ["", "GB", "-1GB", "1,5GB", 0, float("nan"), True])
def test_bad_amounts_of_memory(text):
    with pytest.raises(ValueError, match="4GB"):
        parse_bytes(text)
