"""The one path from a box of a frame to a run, and what it tells of each frame."""

import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_hessian_deconv import Settings, iterate, restore
from napari_hessian_deconv._spec.result import Cancelled
from napari_hessian_deconv.io.write import read_provenance
from napari_hessian_deconv.pipeline import store
from napari_hessian_deconv.pipeline.batch import BatchProgress, run_batch
from napari_hessian_deconv.pipeline.frames import Frames
from napari_hessian_deconv.pipeline.job import Job
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe
from tests.pipeline.scenes import QUICK, acquire, gaussian, outcomes, save

PSF = gaussian(1.3, 1.3)
FEW = {"tau": 0.002, "max_iter": 2}


def movie(frames=12):
    return np.stack([acquire((40, 40))] * frames)


def doubts_of(image, **keywords):
    with pytest.warns(UserWarning) as caught:
        result = restore(image, PSF, **{"axes": "TYX", **FEW, **keywords})
    assert [str(one.message) for one in caught] == list(result.notices)
    return {notice.kind: notice for notice in result.notices}


@pytest.mark.parametrize("frame", [4, 5], ids=["sampled for tuning", "not sampled"])
@pytest.mark.parametrize("ceiling", [65535, 4095])
def test_saturation_is_reported_in_whichever_frame_it_is(frame, ceiling):
    image = movie()
    image[frame, 10:20, 10:26] = ceiling
    (notice,) = doubts_of(image).values()
    assert (notice.kind, notice.level) == ("saturated", "doubtful")
    assert notice.startswith(f"Frame {frame} (of 0 to 11): 10% of the pixels are saturated")
    assert str(ceiling) in notice


def test_a_frame_that_is_all_saturated_is_reported():
    image = movie()
    image[5] = 65535
    notices = doubts_of(image)
    assert set(notices) == {"saturated"}
    assert all(notice.startswith("Frame 5 (") for notice in notices.values())


def test_many_frames_make_one_notice_for_each_kind():
    image = movie().astype(np.float32)
    image[[1, 5, 6, 7], :4] = image[11, :8] = np.nan
    (notice,) = doubts_of(image).values()
    assert notice.startswith("Frame 1 (of 0 to 11), and similarly frames 5 to 7 and 11: 10%")
    with pytest.warns(UserWarning) as caught:
        list(iterate(image, PSF, axes="TYX", **FEW))
    assert [str(one.message) for one in caught] == [notice]


def test_a_frame_is_named_by_its_channel_and_each_of_its_axes():
    image = movie().reshape(2, 3, 2, 40, 40)
    image[1, 2, 1, :4] = 65535
    notice = doubts_of(image, axes="PTCYX")["saturated"]
    assert notice.startswith("Channel 1: Frame (1, 2) along P and T: ")


def test_the_troubles_of_frames_survive_an_interruption(tmp_path):
    image = movie()
    image[1, :4] = 65535
    job = save(tmp_path / "a.ome.tif", image, "TYX"), tmp_path / "b.ome.tif"
    recipe = Recipe(Settings(**FEW), PsfSource("none"))
    with pytest.raises(Cancelled):
        pieces = store.work_folder(job[1]).glob
        list(run_batch(*job, recipe, cancelled=lambda: len(list(pieces("*.raw"))) > 3))
    outcomes(*job, recipe)
    record = read_provenance(job[1])
    at = record["notice_kinds"].index("saturated")
    assert (
        record["notices"][at].startswith("Frame 1 (") and record["notice_levels"][at] == "doubtful"
    )


def test_a_task_travels_with_its_own_box_only():
    image = movie()
    frames = Frames(da.from_array(image), PSF, Settings(axes="TYX", **QUICK))
    cut = frames.read(frames.layout.frame_at([7, 0, 0]), (slice(8, 30), slice(4, 24)))
    assert (cut.frame.number, cut.corner) == (7, (8, 4))
    sent = pickle.dumps(frames.task(cut, frames.tune(0)))
    assert len(sent) < image.nbytes / 4
    alone = restore(image[7, 8:30, 4:24], PSF, **QUICK)
    assert_array_equal(pickle.loads(sent).solve().image, alone.image)


def test_a_job_for_some_frames_gives_those_of_the_whole_job():
    image = acquire((3, 2, 20, 20))
    settings = replace(Settings(axes="TCYX", **QUICK), tau=(0.1, 30))
    psfs = [PSF, gaussian(2, 2)]
    job = Job.of(Frames(image, psfs, settings), {0: 2, 1: 1})
    list(job.run())
    assert_array_equal(job.result().image, restore(image, psfs, settings=settings).image[2:, 1:])


def test_without_the_search_tuning_is_a_guess_and_solves_nothing():
    frames, shares = Frames(acquire((40, 40)), PSF, Settings()), []
    guess = frames.tune(0, progress=shares.append, search=False)
    assert not shares
    found = frames.tune(0, progress=shares.append)
    assert len(shares) > 20 and shares == sorted(shares)
    assert guess.noise == found.noise and 0 < guess.tau != found.tau


def test_the_bar_moves_during_the_search_and_gives_it_its_share(tmp_path):
    recipe = Recipe(psf=PsfSource("file", save(tmp_path / "psf.tif", PSF), prepare=False))

    def fractions(name, image, axes=None):
        events = run_batch(save(tmp_path / name, image, axes), tmp_path / "out", recipe)
        steps = [event for event in events if isinstance(event, BatchProgress)]
        assert [step.fraction for step in steps] == sorted(step.fraction for step in steps)
        return [step.fraction for step in steps if step.stage == "tuning"]

    single = fractions("one.tif", acquire((40, 40)))
    assert len(set(single)) > 20 and single[-1] > 0.4
    assert fractions("many.ome.tif", movie(24), "TYX")[-1] < 0.3
