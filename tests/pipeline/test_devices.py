"""The GPU's code, on PyTorch's CPU and on tensors that hold no values."""

import subprocess
import sys
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.acquisitions import scenes
from benchmarks.acquisitions.cases import Case
from napari_hessian_deconv import Settings, calibrate, iterate, psf_from_optics, restore
from napari_hessian_deconv._core import devices
from napari_hessian_deconv._core.regularizers import REGULARIZERS
from napari_hessian_deconv._core.solvers import admm
from napari_hessian_deconv._core.solvers.richardson_lucy import RichardsonLucy
from napari_hessian_deconv._solve.objective import memory_needed
from napari_hessian_deconv._solve.run import Run
from napari_hessian_deconv._solve.start import psf_for_box
from napari_hessian_deconv.pipeline import schedulers
from napari_hessian_deconv.pipeline._job import Job
from napari_hessian_deconv.pipeline._recording import Recording
from tests.pipeline.scenes import acquire, gaussian
from tests.pipeline.test_whole_psf import WET

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PSF, PSF_3D = gaussian(1.3, 1.3), gaussian(1.2, 1.3, 1.3)
DEEP = Case("tiny_deep", scenes.tubules, WET, 2000, 8, (16, 32, 32))
ON_TORCH = {"device": "torch-cpu"}


@pytest.fixture(autouse=True)
def _one_thread():
    torch.set_num_threads(1)


def deep():
    return DEEP.stacks()[0], psf_from_optics(DEEP.told, DEEP.scope.voxel, image_shape=DEEP.shape)


def gap(one, other):
    return np.std(one.image - other.image) / np.std(other.image)


def assert_alike(image, psf, **how):
    plain, fused = (restore(image, psf, device=name, **how) for name in ("torch-cpu", "cpu"))
    assert "It was solved on torch-cpu." in " ".join(plain.notices)
    assert gap(plain, fused) < 0.005 and plain.image.dtype == fused.image.dtype
    assert plain.objective == pytest.approx(fused.objective, rel=0.005)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(
    "how",
    [{"regularizer": name} for name in REGULARIZERS if name != "geman-yang"]
    + [{"p": 1}, {"p": np.inf}],
    ids=str,
)
def test_every_regularizer_gives_what_the_kernels_give(how, ndim):
    psf = PSF if ndim == 2 else PSF_3D
    tau = 1e-5 if "tikhonov" in str(how) else 2e-3
    assert_alike(
        acquire((5, 14, 17)[-ndim:], psf), psf, tau=tau, noise=(2, 100, 0), max_iter=5, **how
    )


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"noise": "gaussian"},
        {"noise": "gaussian", "boundary": "periodic", "bounds": None},
        {"solver": "richardson-lucy"},
        {"zoom": 2, "saturation": 1200},
        {"effort": "quick"},
        {"mask": np.random.default_rng(0).random((45, 50)) > 0.2},
    ],
    ids=lambda how: str(list(how)),
)
def test_an_automatic_run_gives_what_the_kernels_give(how):
    assert_alike(acquire((45, 50)).astype(float), PSF, **how)


@pytest.mark.slow
def test_so_does_a_blur_that_varies_with_depth_and_has_a_haze():
    image, psf = deep()
    whole = Recording(image, psf, Settings()).psf(0)
    assert len(whole.cores) > 1 and whole.haze is not None
    assert_alike(image, psf, tau=1e-3, refine_psf=False)


def test_so_do_tiles():
    image, settings = acquire((90, 100)), Settings(tau=2e-3, **ON_TORCH)
    jobs = [
        Job(
            Recording(image, PSF, settings),
            memory=memory_needed(image.shape, PSF.shape, settings) * 6 // 10,
        )
    ]
    jobs.append(Job(Recording(image, PSF, Settings(tau=2e-3))))
    jobs[1].tiling = jobs[0].tiling
    for job in jobs:
        job.use(calibrate(image, PSF, tau=2e-3).channels)
        list(job.run())
    assert jobs[0].tiling.count > 1 and gap(*(job.result() for job in jobs)) < 0.005


class Spy(torch.overrides.TorchFunctionMode):
    """Counts what is read back, and answers for tensors that hold no values."""

    def __init__(self):
        super().__init__()
        self.read, self.types = [], set()

    def __torch_function__(self, function, _, args=(), keywords=None):
        name = getattr(function, "__name__", "")
        if name in ("cpu", "item", "tolist", "__float__", "__bool__", "__int__", "__array__"):
            assert name != "__array__", "NumPy was given a tensor."
            self.read.append(args[0].numel())
            if args[0].is_meta:
                args = (torch.ones(args[0].shape, dtype=args[0].dtype), *args[1:])
        tensors = [one for one in args if isinstance(one, torch.Tensor) and one.ndim]
        assert len({one.device for one in tensors}) < 2, f"{name} mixes devices."
        assert not (tensors and any(isinstance(one, np.ndarray) for one in args)), name
        result = function(*args, **keywords or {})
        self.types.add(getattr(result, "dtype", None))
        return result


@pytest.mark.parametrize("how", [{}, {"p": 1}, {"solver": "richardson-lucy"}], ids=str)
def test_a_run_never_leaves_the_device_and_needs_no_double_precision(monkeypatch, how):
    image, psf = deep()
    settings = Settings(
        tau=0 if "solver" in how else 1e-3, refine_psf=False, tol=0, max_iter=3, **how
    )
    tuning = calibrate(image, psf, settings=settings).tunings[0]
    whole = psf_for_box(
        Recording(image, psf, settings).psf(0), (0, 0, 0), 1, ((0, 0, 0), image, None)
    )
    monkeypatch.setattr(devices, "resolved", lambda _: "meta")
    with Spy() as spy:
        run = Run(image, whole, settings, tuning)
        steps = iter(run)
        next(steps)
        assert max(spy.read) <= 16 and run._iterate.x.is_meta
        spy.read.clear()
        next(steps)
    assert len(spy.read) == 1 and spy.read[0] <= 16
    assert not spy.types & {torch.float64, torch.complex128}


def test_the_search_for_the_strength_stays_on_the_device(monkeypatch):
    kinds, step = Counter(), admm.Iteration.__call__
    monkeypatch.delattr(admm.FusedIteration, "__call__")
    monkeypatch.setattr(
        admm.Iteration, "__call__", lambda self, *a: kinds.update([type(self.x)]) or step(self, *a)
    )
    with Spy() as spy:
        calibrate(acquire((45, 50)), PSF, **ON_TORCH)
    assert list(kinds) == [torch.Tensor] and torch.float64 not in spy.types


@pytest.mark.parametrize("solver", ["mfista", "irls", "annealing"])
def test_a_solver_that_the_device_cannot_run_says_so_and_uses_the_cpu(solver):
    got, plain = (
        restore(acquire((20, 22)), PSF, solver=solver, tau=0.1, max_iter=2, device=name)
        for name in ("torch-cpu", "cpu")
    )
    np.testing.assert_array_equal(got.image, plain.image)
    assert [one.level for one in got.notices if one.kind == "device"] == ["assumed"]


def short_of_memory(monkeypatch, voxels):
    begin = admm.Iteration.__init__

    def start(self, problem, x, states):
        if x.numel() > voxels:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.")
        begin(self, problem, x, states)

    monkeypatch.setattr(admm.Iteration, "__init__", start)


@pytest.mark.parametrize(("voxels", "said"), [(9000, "tiles"), (10, "CPU")])
@pytest.mark.parametrize("frames", [1, 2])
def test_a_device_that_runs_out_of_memory_gets_smaller_tiles(monkeypatch, voxels, said, frames):
    image = acquire((frames, 100, 110))
    calibration = calibrate(image, PSF, tau=2e-3)
    whole = restore(image, PSF, calibration=calibration)
    short_of_memory(monkeypatch, voxels)
    *_, got = iterate(image, PSF, calibration=calibration, **ON_TORCH)
    assert gap(got, whole) < 0.03
    assert gap(restore(image, PSF, calibration=calibration, **ON_TORCH), got) == 0
    assert said in next(one for one in got.notices if one.kind == "device-memory")


def test_running_out_of_memory_anywhere_else_is_a_clear_error(monkeypatch):
    short_of_memory(monkeypatch, 10)
    with pytest.raises(ValueError, match=r'ran out of memory.*device="cpu"'):
        calibrate(acquire((40, 40)), PSF, **ON_TORCH)


def test_tiles_are_sized_to_the_memory_of_the_device(monkeypatch):
    recording = Recording(acquire((200, 200)), PSF, Settings(**ON_TORCH))
    assert Job(recording).tiling.count == 1
    monkeypatch.setattr(devices, "room", lambda _: 3e6)
    assert (job := Job(recording)).tiling.count > 1 and job.piece_memory(job.tiling) <= 3e6


def test_the_next_frame_is_read_and_solved_while_one_is_written(monkeypatch):
    image, read, solved = acquire((3, 20, 20)), [], []
    monkeypatch.setattr(schedulers, "_read", lambda task: read.append(task) or task)
    job = Job(Recording(image, PSF, Settings(tau=2e-3, max_iter=2, **ON_TORCH)))
    job.use(calibrate(image, PSF, tau=2e-3).channels)
    monkeypatch.setattr(job, "_finish", lambda *_: solved.append(len(read)))
    list(job.run())
    assert solved == [2, 3, 3]


@pytest.mark.parametrize(
    ("name", "expected"),
    [(0, "cuda:0"), (1, "cuda:1"), ("node-3", "cuda:1"), ("tcp://a:1", "cuda:0")],
)
def test_dask_workers_share_out_the_gpus_of_their_machine(monkeypatch, name, expected):
    monkeypatch.setattr(devices, "_gpus", lambda: ("cuda:0", "cuda:1"))
    monkeypatch.setitem(
        sys.modules, "distributed", SimpleNamespace(get_worker=lambda: SimpleNamespace(name=name))
    )
    assert devices.resolved("auto") == devices.resolved("cuda") == expected
    assert devices.resolved("cuda:1") == "cuda:1"


def test_auto_keeps_a_small_job_on_the_cpu(monkeypatch):
    monkeypatch.setattr(devices, "_gpus", lambda: ("mps",))
    small, large = (Recording(np.ones((n, n), "u1"), PSF, Settings()) for n in (100, 1100))
    assert [devices.resolved(one.channel_settings[0].device) for one in (small, large)] == [
        "cpu",
        "mps",
    ]


@pytest.mark.parametrize(
    ("device", "message"),
    [("gpu", "Use auto, cpu"), (1, "Use auto, cpu"), ("cuda:7", "finds no device")],
)
def test_a_device_that_is_not_there_is_refused_before_any_work(device, message):
    with pytest.raises(ValueError, match=message):
        iterate(acquire((20, 20)), PSF, device=device)


@pytest.mark.slow
def test_without_pytorch_nothing_changes_and_a_small_job_never_loads_it():
    program = """
import sys, numpy as np, pytest, napari_hessian_deconv as d
image = np.random.default_rng(0).poisson(50, (1, 30, 30))
d.restore(image, None, max_iter=1)
assert "torch" not in sys.modules
sys.modules["torch"] = None
d.restore(np.tile(image, (1, 34, 34)), None, max_iter=1, tau=1, noise="gaussian")
with pytest.raises(ValueError, match="needs PyTorch"):
    d.restore(image, None, device="cuda")
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_the_fit_of_the_psf_runs_on_the_device_and_finds_the_same(monkeypatch):
    case = replace(DEEP, shape=(20, 40, 40))
    optics = replace(case.told, depth_um=None)
    image, psf = case.stacks()[0], psf_from_optics(optics, case.scope.voxel, image_shape=case.shape)
    how = {"solver": "richardson-lucy", "max_iter": 1, "refine_psf": True}
    how["corrections"] = False  # Faults are looked for on the CPU.
    on_cpu, kinds, step = calibrate(image, psf, **how), set(), RichardsonLucy.step
    monkeypatch.setattr(
        RichardsonLucy,
        "step",
        lambda self, *a, **k: kinds.add(type(self.light)) or step(self, *a, **k),
    )
    with Spy() as spy:
        on_torch = calibrate(image, psf, **how, **ON_TORCH)
    assert kinds == {torch.Tensor} and not spy.types & {torch.float64, torch.complex128}
    assert on_torch.optics[0].depth_um == pytest.approx(on_cpu.optics[0].depth_um, rel=0.1)
