"""Where the heavy work runs: NumPy with the kernels, or a device of PyTorch with the plain code.

This is the only module that imports PyTorch, and it does so only once a device may be used.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from .threads import thread_limit

CPU = "cpu"
NAMES = re.compile(r"auto|cpu|cuda(:\d+)?|mps|torch-cpu")
WORTH_A_GPU = 1_000_000
"""A job of fewer voxels is done on the CPU before PyTorch has started."""
# The rest is left to the plans of the FFTs, and to gaps between arrays.
_USABLE_SHARE = 0.8
_INSTALL = 'Install it with pip install "napari-hessian-deconv[gpu]", or use device="cpu".'
_current: ContextVar[str] = ContextVar("device", default=CPU)


class DeviceFull(ValueError):
    """The device ran out of memory."""


def _torch() -> Any:
    import torch

    return torch


@cache
def _gpus() -> tuple[str, ...]:
    """PyTorch's names for them. ROCm's are called cuda too."""
    try:
        if "torch" not in sys.modules and metadata.version("torch").endswith("+cpu"):
            return ()
        torch = _torch()
    except (ImportError, OSError):
        return ()
    if torch.cuda.is_available():
        return tuple(f"cuda:{number}" for number in range(torch.cuda.device_count()))
    return ("mps",) if torch.backends.mps.is_available() else ()


def _worker_number() -> int:
    """Dask numbers the workers that it starts together, at the end of their names."""
    with suppress(KeyError, ValueError, AttributeError):
        return int(str(sys.modules["distributed"].get_worker().name).rpartition("-")[2])
    return 0


def resolved(wanted: str) -> str:
    """The device of this process that a setting stands for, or a ValueError if it has none."""
    if wanted == CPU or (wanted == "auto" and not _gpus()):
        return CPU
    try:
        _torch()
    except (ImportError, OSError) as error:
        raise ValueError(f"The device {wanted} needs PyTorch. {_INSTALL}") from error
    if wanted == "torch-cpu" or wanted in _gpus():
        return wanted
    if alike := [name for name in _gpus() if wanted in ("auto", name.partition(":")[0])]:
        return alike[_worker_number() % len(alike)]
    raise ValueError(
        f"PyTorch finds no device {wanted}; it has {', '.join(_gpus()) or 'no GPU'}. "
        'Check the driver and that this is a GPU build of PyTorch, or use device="auto".'
    )


def described(device: str) -> str:
    if device.startswith("cuda"):
        return f"{device} ({_torch().cuda.get_device_name(device)})"
    return device


def put(values: np.ndarray, device: str) -> Any:
    """On a resolved device, where it has single precision: Apple's GPUs know no other."""
    if device == CPU:
        return values
    single = {"f": np.float32, "c": np.complex64}.get(values.dtype.kind)
    return (
        _torch().from_numpy(np.array(values, single, order="C")).to(device.removeprefix("torch-"))
    )


def here(values: np.ndarray) -> Any:
    """On the device of the `working` block around, for work that is too deep to be told."""
    return put(values, _current.get())


def room(wanted: str) -> float:
    """The bytes that a run may take on that device, if its memory is limited apart from ours."""
    device = resolved(wanted)
    if device.startswith("cuda"):
        cuda = _torch().cuda
        idle = cuda.memory_reserved(device) - cuda.memory_allocated(device)
        return _USABLE_SHARE * (cuda.mem_get_info(device)[0] + idle)
    if device == "mps":
        mps = _torch().mps
        return _USABLE_SHARE * (mps.recommended_max_memory() - mps.current_allocated_memory())
    return float("inf")


@contextmanager
def working(threads: int | None, device: str | None = None) -> Iterator[None]:
    """Limits the threads, sets where `here` is, and gives any device's lack of memory one type."""
    token = _current.set(resolved(device) if device else _current.get())
    try:
        with thread_limit(threads):
            yield
    except RuntimeError as error:
        # Only CUDA's allocator has a type of its own for this. Its FFTs and Apple's GPUs have not.
        if not re.search("out of memory|CUFFT_ALLOC_FAILED", str(error)):
            raise
        raise DeviceFull(
            "The GPU ran out of memory. Close other programs that use it, set a smaller memory "
            'budget, or use device="cpu".'
        ) from None
    finally:
        _current.reset(token)
