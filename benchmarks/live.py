"""The dock: how soon the preview answers the slider, how well it agrees with a run, and how long
the GUI thread is held.

It needs a display, or Xvfb, and runs in a process of its own so that Qt touches no other benchmark.
"""

from __future__ import annotations

import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.fft

from benchmarks.report import Row, Skipped, best_time

# From the middle, in steps of which 50 make a factor of ten.
_SLIDER_MOVES = (5, 15, 10, 25, 10, 0, -10, -15, -5)
_VOXEL_UM = (0.2, 0.08, 0.08)


def run() -> list[Row]:
    return with_a_window("benchmarks.live")


def with_a_window(module: str, *arguments: str) -> list[Row]:
    """Runs a module that ends with `hand_back`."""
    command = [sys.executable, "-m", module, *arguments]
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        if shutil.which("xvfb-run") is None:
            raise Skipped("it needs a display, or xvfb-run")
        command = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24", *command]
    with tempfile.TemporaryDirectory() as folder:
        own = {"HESSIAN_DECONV_CONFIG": folder, "NAPARI_CONFIG": os.path.join(folder, "n.yaml")}
        done = subprocess.run(command, env=os.environ | own, stdout=subprocess.PIPE, check=True)
    return [Row(**row) for row in json.loads(done.stdout.splitlines()[-1])]


def hand_back(rows: list[Row]) -> None:
    print(json.dumps([asdict(row) for row in rows]))


class Bench:
    def __init__(self) -> None:
        import napari

        from napari_hessian_deconv._solve.run import warm_up

        warm_up()
        self.viewer = napari.Viewer()
        self.viewer.window.resize(1366, 768)
        _, dock = self.viewer.window.add_plugin_dock_widget("napari-hessian-deconv")
        self.controller, self.controls = dock.controller, dock.controls

    def open(self, shape: tuple[int, ...]) -> Any:
        """Filaments under a widefield microscope, as in the built-in samples."""
        from napari_hessian_deconv.optics import samples, scenes
        from napari_hessian_deconv.optics.microscope import Optics
        from napari_hessian_deconv.optics.models import psf_from_optics
        from napari_hessian_deconv.optics.simulate import simulate

        voxel = _VOXEL_UM[-len(shape) :]
        optics = Optics(numerical_aperture=1.2, emission_nm=520, immersion_index=1.333)
        psf = psf_from_optics(optics, voxel, image_shape=shape).data
        truth = scenes.filaments(shape, voxel, np.random.default_rng(0))
        image = simulate(truth, psf, photons=400, camera=samples.CAMERA)
        self.viewer.layers.clear()
        layer = self.viewer.add_image(image, name="cells", scale=voxel)
        self.viewer.add_image(psf, name="psf", scale=voxel, visible=False)
        self.wait()
        self.viewer.reset_view()
        return layer

    def wait(self) -> None:
        from qtpy.QtCore import QEventLoop, QTimer

        loop, timer = QEventLoop(), QTimer()
        timer.timeout.connect(lambda: self.controller.at_rest and loop.quit())
        timer.start(20)
        loop.exec()

    def press(self, name: str) -> None:
        self.controls[name].native.click()
        self.wait()


def slider_times(bench: Bench) -> tuple[list[float], list[float]]:
    """For each move, the seconds until the preview's first new image, and until its last."""
    bench.press("preview")
    preview, times = bench.controller.preview.layer, []
    preview.events.data.connect(lambda: times.append(time.perf_counter()), position="last")
    first, settled = [], []
    for step in _SLIDER_MOVES:
        times.clear()
        begun = time.perf_counter()
        bench.controls["slider"].value = step
        bench.wait()
        first.append(times[0] - begun)
        settled.append(times[-1] - begun)
    bench.press("preview")
    return first, settled


def _slider(bench: Bench) -> Iterator[Row]:
    bench.open((512, 512))
    first, settled = slider_times(bench)
    image = np.random.default_rng(0).random((512, 512), np.float32)
    pair = best_time(lambda: scipy.fft.irfft2(scipy.fft.rfft2(image), image.shape), 50)
    for work, seconds, most in (("first new image", first, 50), ("settled", settled, 250)):
        median = float(np.median(seconds))
        yield Row(
            f"slider moved, 512x512 view: {work}",
            median / pair,
            "FFT pairs",
            at_most=most,
            detail=f"median of {len(seconds)} moves, {median * 1e3:.0f} ms; slowest "
            f"{max(seconds) * 1e3:.0f} ms; a float32 pair on one core {pair * 1e3:.2f} ms",
        )


def _agreement(bench: Bench, shape: tuple[int, ...], pixels: int) -> Row:
    source = bench.open(shape)
    bench.press("run")
    full, camera = bench.controller.runs.current.layers[0], bench.viewer.scene.camera
    camera.zoom = bench.viewer.canvas.size[0] / (pixels * source.scale[-1])
    # The preview comes to the run's strength from another, as it does under the slider.
    bench.controls["slider"].value = 15
    bench.wait()
    bench.controls["slider"].value = 0
    bench.wait()
    preview = bench.controller.preview.layer
    corner = np.round(full.world_to_data(preview.translate)).astype(int)
    under = full.data[tuple(map(slice, corner, corner + preview.data.shape))]
    signal = np.sqrt(np.mean(np.square(under - full.data.min())))
    share = np.sqrt(np.mean(np.square(preview.data - under))) / signal
    detail = f"{'x'.join(map(str, under.shape))} shown of {'x'.join(map(str, shape))}, widefield"
    bench.press("preview")
    work, most = "preview against the full run", 2 if len(shape) == 3 else None
    return Row(work, 100 * float(share), "% RMS of the signal", None, most, detail)


def _holds(bench: Bench) -> Iterator[Row]:
    """Times each turn that the dock takes on the GUI thread, in a run and a comparison."""
    from napari.components import LayerList
    from napari.layers import Image, Layer
    from napari.utils.events import EventedModel, Selection

    from napari_hessian_deconv.gui.work.methods import Strength

    own: list[float] = []
    whole: list[float] = []
    napari_time, depth = [0.0], [0]

    def turn(call: Callable[[], object]) -> None:
        napari_time[0], begun = 0.0, time.perf_counter()
        call()
        whole.append(time.perf_counter() - begun)
        own.append(whole[-1] - napari_time[0])

    def exempt(original: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **keywords: Any) -> Any:
            depth[0] += 1
            begun = time.perf_counter()
            try:
                return original(*arguments, **keywords)
            finally:
                depth[0] -= 1
                napari_time[0] += (time.perf_counter() - begun) * (depth[0] == 0)

        return timed

    def on_collection(phase: str, _: object) -> None:
        """A pass over napari's whole heap stops every thread, in whichever code it falls due."""
        if depth[0] == 0:
            napari_time[0] += time.perf_counter() * (1 if phase == "stop" else -1)

    bench.open((32, 256, 256))
    gc.callbacks.append(on_collection)
    # The length of a run changes nothing here, so these are cut short.
    form = bench.controller.form
    form.set("max_iter", 6)
    for method, value in {"hessian": 0.001, "tv": 0.001, "richardson-lucy": 6}.items():
        form.set_strength(method, 0, Strength(value=value))
    for owner, name in (
        (Image, "__init__"),
        (LayerList, "insert"),
        (LayerList, "link_layers"),
        (EventedModel, "__setattr__"),
        (EventedModel, "update"),
        (Selection, "__setattr__"),
    ):
        setattr(owner, name, exempt(getattr(owner, name)))
    Layer.visible = Layer.visible.setter(exempt(Layer.visible.fset))
    mailbox = bench.controller.session.mailbox
    deliver = mailbox.deliver
    mailbox.deliver = lambda: turn(deliver)
    for button in ("run", "compare"):
        turn(bench.controls[button].native.click)
        bench.wait()
    yield Row(
        "longest hold of the GUI thread, 32x256x256 run and comparison",
        1e3 * max(own),
        "ms",
        at_most=50,
        detail=f"{len(own)} turns, new iterates included; with napari's own time to add, hide and "
        f"arrange layers, and Python's garbage collection, {1e3 * max(whole):.0f} ms",
    )


def _measure() -> list[Row]:
    bench = Bench()
    rows = list(_slider(bench))
    rows += [_agreement(bench, (512, 512), 128), _agreement(bench, (32, 192, 192), 32)]
    # That stack is so small that it is previewed whole. Of this one only a part is.
    rows += [_agreement(bench, (32, 512, 512), pixels) for pixels in (128, 32)]
    return [*rows, *_holds(bench)]


if __name__ == "__main__":
    hand_back(_measure())
