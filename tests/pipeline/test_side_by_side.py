"""Frames that are solved at the same time, and the sketch that is shown before any is."""

import threading

import numpy as np
import pytest
from scipy import ndimage

from napari_hessian_deconv import Settings, restore
from napari_hessian_deconv._spec.result import Cancelled
from napari_hessian_deconv.pipeline import _job as jobs
from napari_hessian_deconv.pipeline.job import Job

PSF = np.outer(*[np.hanning(9)] * 2)


def movie(shape, seed=0):
    rng = np.random.default_rng(seed)
    scene = ndimage.gaussian_filter(rng.random(shape) ** 30, 1, axes=(-2, -1))
    truth = 100 + 2000 * scene
    blurred = ndimage.convolve(truth, PSF / PSF.sum(), axes=(-2, -1))
    return (100 + rng.poisson(blurred - 100)).astype(np.uint16), truth


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(jobs, "allowed_cores", lambda: 3)


def frame_threads():
    return [one for one in threading.enumerate() if one.name.startswith("hessian-deconv-frame")]


def test_frames_side_by_side_equal_frames_in_turn():
    image, _ = movie((7, 40, 40))
    together, in_turn = (restore(image, PSF, tau=0.01, threads=count) for count in (None, 1))
    np.testing.assert_array_equal(together.image, in_turn.image)
    assert (together.objective, together.iterations) == (in_turn.objective, in_turn.iterations)


def test_cancelling_leaves_no_thread_behind():
    job = Job(movie((7, 40, 40))[0], PSF, Settings(tau=0.01, tol=0, max_iter=10**8))
    with pytest.raises(Cancelled):
        for _ in job.run(lambda: len(frame_threads()) == 3):
            pass
    assert frame_threads() == []


def test_no_more_frames_run_at_once_than_the_memory_holds():
    image, settings = movie((7, 40, 40))[0], Settings(tau=0.01)
    needed = Job(image, PSF, settings).memory_needed
    job = Job(image, PSF, settings, memory=needed + 1000)
    assert max(len(frame_threads()) for _ in job.run()) == 0


def test_the_sketch_is_closer_to_the_truth_than_the_image_and_needs_no_tuning():
    image, truth = movie((560, 560))
    job = Job(np.where(np.eye(560), np.nan, image), PSF, Settings())
    sketch = job.sketch()
    assert job.tunings == []
    assert np.mean((sketch - truth) ** 2) < 0.9 * np.mean((image - truth) ** 2)
    assert sketch.mean() == pytest.approx(image.mean(), rel=0.01)
