"""The same jobs on a LocalCluster of worker processes on the loopback interface."""

import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile
from numpy.testing import assert_allclose

from napari_hessian_deconv import Optics, Settings, psf_from_optics, restore
from napari_hessian_deconv._spec.result import Cancelled
from napari_hessian_deconv.io import read
from napari_hessian_deconv.pipeline import schedulers
from napari_hessian_deconv.pipeline.frames import Frames
from napari_hessian_deconv.pipeline.job import Job
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe
from tests.pipeline.scenes import QUICK, acquire, gaussian, outcomes, save

distributed = pytest.importorskip("distributed")

PSF = gaussian(1.3, 1.3)
IMAGE = acquire((2, 90, 110))
MEMORY = "500 kB"


def local_cluster(workers, **options):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with (
        local_cluster(2, memory_limit="2GB") as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_client_gives_the_local_result(client):
    keywords = {**QUICK, "axes": "CYX", "memory": MEMORY}
    with distributed.get_task_stream(client) as stream:
        result = restore(IMAGE, PSF, scheduler=client, **keywords)
    assert_allclose(result.image, restore(IMAGE, PSF, **keywords).image, atol=0.05)
    assert len({task["worker"] for task in stream.data}) == 2


def test_the_default_budget_follows_the_workers(client):
    assert Job(IMAGE, PSF, Settings(), scheduler=client).budget == 0.4 * 2e9


def test_workers_read_a_lazy_file_for_a_scheduler_named_by_address(client, tmp_path, monkeypatch):
    monkeypatch.setattr(read, "LAZY_BYTES", 0)
    source = save(tmp_path / "in.ome.tif", IMAGE, "TYX")
    psf = PsfSource("file", save(tmp_path / "psf.tif", PSF), prepare=False)
    recipe = Recipe(Settings(**QUICK), psf, memory=MEMORY)
    (outcome,) = outcomes(source, tmp_path / "out.tif", recipe, scheduler=client.scheduler.address)
    assert outcome.status == "done", outcome.message
    expected = restore(IMAGE, PSF, memory=MEMORY, **QUICK).image
    assert_allclose(tifffile.imread(outcome.output), expected, atol=0.05)


def test_a_worker_is_handed_the_surroundings_of_its_tile_and_computes_nothing_itself(client):
    psf = psf_from_optics(Optics("widefield", 1.2, 520), (0.4, 0.1, 0.1), image_shape=(6, 24, 200))
    lazy = da.from_array(acquire((6, 24, 200)), chunks=50)
    frames = Frames(lazy, psf, Settings(**QUICK, refine_psf=False))
    cut = frames.cut(next(iter(frames.layout.frames())), [slice(0, 6), slice(0, 24), slice(0, 40)])
    task = frames.task(cut, frames.tune(0))
    assert task.around is not None
    *_, (_, result) = schedulers.run_on_cluster(iter([(None, task)]), client)
    assert_allclose(result.image, task.solve().image, atol=0.05)
    clients = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.clients))
    assert not [name for name in clients if "worker" in name]


def test_cancelling_leaves_the_cluster_usable(client):
    job, seen = Job(IMAGE, PSF, Settings(**QUICK), memory=MEMORY, scheduler=client), []
    with pytest.raises(Cancelled):
        seen.extend(job.run(lambda: bool(seen) and seen[-1].finished > 0))
    assert seen[-1].finished < job.piece_count
    assert client.submit(np.add, 1, 2).result(30) == 3


@pytest.mark.slow
def test_the_loss_of_a_worker_loses_no_tile(client):
    settings = Settings(**{**QUICK, "max_iter": 100})
    job = Job(IMAGE, PSF, settings, memory=MEMORY, scheduler=client)
    victim = psutil.Process(next(iter(client.cluster.workers.values())).pid)
    killed = False
    for progress in job.run():
        if progress.finished and not killed:
            assert progress.finished < job.piece_count / 2
            victim.kill()
            killed = True
    expected = restore(IMAGE, PSF, settings=settings, memory=MEMORY).image
    assert killed
    assert_allclose(job.result().image, expected, atol=0.5)


@pytest.mark.slow
def test_a_cluster_with_no_workers_and_a_closed_one_are_errors(monkeypatch):
    monkeypatch.setattr(schedulers, "NO_WORKERS_S", 0.3)
    monkeypatch.setattr(schedulers, "_CONNECT_S", 2)
    with local_cluster(0) as cluster:
        address = cluster.scheduler_address
        with pytest.raises(ValueError, match="no workers"):
            restore(IMAGE, PSF, scheduler=address, **QUICK)
    with pytest.raises(ValueError, match="No dask scheduler answers"):
        restore(IMAGE, PSF, scheduler=address, **QUICK)


def test_a_scheduler_that_goes_in_mid_run_is_an_error():
    with (
        local_cluster(0) as cluster,
        distributed.Client(cluster, set_as_default=False, timeout=2) as client,
    ):
        steps = Job(IMAGE, PSF, Settings(**QUICK), scheduler=client).run()
        while next(steps).stage == "tuning":
            pass
        cluster.close()
        with pytest.raises(ValueError, match="scheduler has gone"):
            list(steps)
