"""The default run and the slider's preview on a GPU. Without one it gives no figure.

The times are by the clock, as the processor mostly waits, and follow a small run that starts
PyTorch and the device.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np

from napari_hessian_deconv._core import devices

from . import live
from .quick import FROM_OPTICS, SHAPE
from .release import acquire, timed, widefield
from .report import Row, Skipped

Shape = tuple[int, ...]
_MOST_SECONDS = {SHAPE: 3, (60, 2048, 2048): 45}
_MOST_PREVIEW_SECONDS = 0.3


def whole_run(device: str, shape: Shape, most: float) -> Row:
    psf = widefield((40, 100, 100))
    timing = timed(acquire(shape, psf), psf, **FROM_OPTICS, device=device)
    work = f"{'×'.join(map(str, shape))} from optics"
    detail = f"{timing.iterations} iterations on {devices.described(device)}"
    return Row(work, timing.seconds, "s", at_most=most, detail=detail)


def _preview(device: str, shape: Shape) -> Row:
    bench = live.Bench()
    bench.open(shape)
    bench.controller.form.set("device", device)
    bench.wait()
    _, settled = live.slider_times(bench)
    work = f"slider moved, {'×'.join(map(str, shape))}: settled"
    detail = f"median of {len(settled)} moves on {devices.described(device)}"
    return Row(work, float(np.median(settled)), "s", None, _MOST_PREVIEW_SECONDS, detail)


def preview(device: str, shape: Shape) -> list[Row]:
    return live.with_a_window("benchmarks.gpu", device, *map(str, shape))


def run() -> Iterator[Row]:
    if (device := devices.resolved("auto")) == devices.CPU:
        raise Skipped("there is no figure without a GPU; it needs one, and the gpu extra")
    for shape, most in _MOST_SECONDS.items():
        yield whole_run(device, shape, most)
    yield from preview(device, SHAPE)


if __name__ == "__main__":
    live.hand_back([_preview(sys.argv[1], tuple(map(int, sys.argv[2:])))])
