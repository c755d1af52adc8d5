"""The limits that a machine sets: on memory, and on where may be written."""

import os
import subprocess
import sys
import tracemalloc

import pytest

from napari_hessian_deconv import Settings
from napari_hessian_deconv.pipeline import memory
from napari_hessian_deconv.pipeline.job import Job
from tests.pipeline.scenes import acquire, gaussian

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes the files of a machine that has no limits but those in them."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("", (), {"available": 64 * GIB}))
    for kind, (_, *rest) in memory._CGROUPS.items():
        monkeypatch.setitem(memory._CGROUPS, kind, (str(tmp_path / "absent"), *rest))

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".replace("MOUNT", str(tmp_path / "fs")))

    return write


@pytest.mark.parametrize("level", ["", "slurm/", "slurm/job/", "slurm/job/step/"])
@pytest.mark.parametrize("root", ["/", "/host/box"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_cgroups_limit_counts_at_any_level(machine, level, root, version):
    group = f"{root.rstrip('/')}/slurm/job/step"
    names = ("limit_in_bytes", "usage_in_bytes") if version == 1 else ("max", "current")
    system = "cgroup cgroup rw,memory" if version == 1 else "cgroup2 cgroup2 rw"
    machine(
        {
            "cgroup": f"3:cpu:/other\n4:memory:{group}" if version == 1 else f"0::{group}",
            "mountinfo": f"30 20 0:25 {root} MOUNT rw shared:9 - {system}",
            f"fs/slurm/job/step/memory.{names[0]}": 2**63 if version == 1 else "max",
            f"fs/slurm/neighbour/memory.{names[0]}": 1000,
            f"fs/{level}memory.{names[0]}": 4 * GIB,
            f"fs/{level}memory.{names[1]}": 3 * GIB,
            f"fs/{level}memory.stat": f"inactive_file {GIB}\ntotal_inactive_file {GIB}",
        }
    )
    assert memory.free_memory() == 2 * GIB


@pytest.mark.parametrize(
    ("settings", "gib"),
    [
        ({"MEM_PER_NODE": 16384}, 16),
        ({"MEM_PER_CPU": 4096, "CPUS_ON_NODE": 3}, 12),
        ({"MEM_PER_NODE": 0}, 64),
    ],
)
def test_slurms_own_limit_counts(machine, monkeypatch, settings, gib):
    for name, value in settings.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert (gib - 4) * GIB < memory.free_memory() <= gib * GIB


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces ulimit -v.")
def test_what_is_free_under_ulimit_can_be_allocated():
    program = """
import resource, psutil, numpy
from napari_hessian_deconv.pipeline.memory import free_memory
limit = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(len(numpy.empty(free_memory(), "u1")))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 2**27 < int(done.stdout) < 2**29, done.stderr


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    from numba.core import caching

    from napari_hessian_deconv._core.cpu.common import kernel

    def read_only(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    assert kernel(lambda x: x + 1)(2) == 3


def test_the_search_for_tau_keeps_to_the_budget(monkeypatch):
    monkeypatch.setattr("napari_hessian_deconv._estimate.crops._LEAST_BYTES", 0)
    monkeypatch.setattr("napari_hessian_deconv._estimate.strength._TRIAL_ITERATIONS", 2)
    stack, psf = acquire((24, 96, 96), seed=0), gaussian(1.5, 1.2, 1.2)
    settings, allowed = Settings(threads=1, corrections=False), 15_000_000
    list(Job(stack[:8, :16, :16], psf, settings).tune())  # Compiling takes memory too.
    job = Job(stack, psf, settings, memory=allowed)
    tracemalloc.start()
    try:
        list(job.tune())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert allowed / 4 < peak < allowed
