"""The dock as a whole: its size, its tooltips, and what it leaves behind."""

import gc
import os
import subprocess
import sys
import textwrap
import threading
import weakref
from pathlib import Path

import dask.array as da
import psutil
import pytest
from qtpy.QtWidgets import QAbstractButton, QComboBox, QLineEdit

import napari_hessian_deconv.gui
from napari_hessian_deconv._solve import run as engine
from napari_hessian_deconv.gui.work.garbage import COLLECTOR
from tests.gui import scenes
from tests.gui.user import PLUGIN


@pytest.mark.slow
@pytest.mark.parametrize("theme", ["dark", "light"])
def test_it_fits_a_small_screen_whatever_is_open(user, tmp_path, theme):
    user.viewer.theme = theme
    path = tmp_path / f"{'a very long name ' * 8}.ome.tif"
    scenes.write_calibrated(path)
    user.viewer.open(path, plugin=PLUGIN)
    user.wait()
    user.pause(100)
    dock = user.dock
    assert dock.verticalScrollBar().maximum() == 0
    for fold in dock.folds.values():
        fold.header.click()
    user.pause(100)
    assert dock.window().height() <= 768 and dock.window().width() <= 1366
    assert dock.width() < 400
    assert dock.widget().minimumSizeHint().width() <= dock.viewport().width()


def test_every_control_has_a_tooltip(quick_user):
    for kind in (QAbstractButton, QComboBox, QLineEdit):
        for control in quick_user.dock.findChildren(kind):
            while control and not control.toolTip():
                control = control.parentWidget()
            assert control is not None


def test_only_controls_that_apply_can_be_used(quick_user):
    user = quick_user
    user.open(scenes.spots())
    optional = {"p", "inner_iter", "preconditioner", "order", "lower", "tol", "continuation"}
    never = {
        "beads",
        "channel",
        "voxel z",
        "model",
        "all times",
        "cancel",
        "keep",
        "save",
        "python",
    }
    for control, choice, expected in [
        ("method", "Hessian", {"p", "lower", "tol"}),
        ("solver", "IRLS-PCG", {"p", "inner_iter", "preconditioner", "tol"}),
        ("method", "Geman-Yang", {"order", "lower"}),
        ("solver", "Richardson-Lucy", {"lower"}),
    ]:
        user.choose(control, choice)
        assert set(filter(user.can_use, optional | never)) == expected
    assert user.read("method") == "Richardson-Lucy"


@pytest.mark.slow
def test_fifty_runs_and_five_hundred_slider_moves_leave_nothing_behind(quick_user, monkeypatch):
    user = quick_user
    user.open(scenes.spots((256, 256)))
    user.type("max_iter", 2)
    user.type("tol", 0)
    arrays, problems, make = [], weakref.WeakSet(), engine.make_problem

    def noted(image, *arguments):
        problem = make(image, *arguments)
        if image.shape == (256, 256):
            problems.add(problem.data)
        return problem

    monkeypatch.setattr(engine, "make_problem", noted)

    def work(runs, moves):
        for _ in range(runs):
            (result,) = user.run()
            arrays.append(weakref.ref(result.data))
            user.viewer.layers.remove(result)
        user.viewer.layers.selection.active = user.viewer.layers["cells"]
        for move in range(moves):
            user.slide(move % 100 - 50)
            if move % 5 == 0:  # A mouse sends several moves for each picture.
                user.pause(1)
        user.wait()
        arrays.append(weakref.ref(user.layers("preview")[0].data))
        user.click("preview")
        user.wait()

    def footprint():
        user.pause(100)
        gc.collect()
        own = [one for one in threading.enumerate() if one.name != "deconvolve-compile"]
        return len(own), psutil.Process().memory_info().rss

    work(5, 50)
    threads, memory = footprint()
    work(50, 500)
    threads_after, memory_after = footprint()
    assert len(user.viewer.layers) == 2 and threads_after <= threads
    assert not any(array() is not None for array in arrays)
    assert not problems
    # One solve of this image takes 6 MB.
    assert memory_after - memory < 40e6


def run_script(script, tmp_path, **variables):
    environment = os.environ | {"NAPARI_CONFIG": str(tmp_path / "napari.yaml"), **variables}
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)],
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
        check=False,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_run_beside_a_labels_layer_survives_numbas_workqueue(tmp_path):
    """That threading layer aborts the process if two threads are in parallel kernels at once."""
    script = """
        import numpy as np
        from napari.components import ViewerModel
        from qtpy.QtWidgets import QApplication
        from napari_hessian_deconv.gui.dock import Dock

        app, viewer, rng = QApplication([]), ViewerModel(), np.random.default_rng(0)
        viewer.add_image(rng.poisson(50, (256, 256)))
        viewer.add_image(np.ones((3, 3)), name="psf")
        labels = viewer.add_labels(rng.integers(0, 99999, (512, 512)))
        dock = Dock(viewer)
        dock.controller.set_amount(0.1)
        dock.controls["run"].native.click()
        dock.controls["preview"].value = True
        while not dock.controller.at_rest:
            labels.refresh()
            app.processEvents()
        print(len(dock.controller.runs.results))
    """
    assert run_script(script, tmp_path, NUMBA_THREADING_LAYER="workqueue").split() == ["1"]


@pytest.mark.slow
def test_the_demo_runs_the_sample_and_exits_cleanly_when_closed_in_mid_run(tmp_path):
    script = """
        import napari
        from napari.qt import get_qapp
        from qtpy.QtCore import QTimer
        from napari_hessian_deconv.gui.__main__ import main

        def close_once_running():
            viewer = napari.current_viewer()
            if viewer and any("Hessian τ" in layer.name for layer in viewer.layers):
                print("running")
                timer.stop()
                app.quit()

        app, timer = get_qapp(), QTimer()
        timer.timeout.connect(close_once_running)
        timer.start(20)
        main(["--sample", "vesicles-2d"])
    """
    assert "running" in run_script(script, tmp_path)


def test_only_the_panels_and_the_dock_import_qt():
    for path in Path(napari_hessian_deconv.gui.__file__).parent.rglob("*.py"):
        if path.parent.name != "panels" and path.stem not in ("dock", "__main__"):
            text = path.read_text(encoding="utf-8")
            assert not any(word in text for word in ("qtpy", "magicgui", "napari.qt")), path


@pytest.mark.slow
@pytest.mark.parametrize(
    "meddle", [lambda: None, lambda: da.zeros(4)[:2], gc.enable], ids=["alone", "dask", "enabled"]
)
def test_garbage_is_collected_during_a_run_but_only_on_the_gui_thread(quick_user, meddle):
    """dask turns the collector on after every slice, and so whenever a large file is read."""
    user, threads = quick_user, []

    def note(phase, _):
        threads.append(threading.current_thread())

    user.open(scenes.spots())
    user.start_endless_run()
    meddle()
    gc.callbacks.append(note)
    try:
        # As a worker's own would be, these are enough to set the collector off many times.
        litter = []
        other = threading.Thread(target=lambda: litter.extend([] for _ in range(50_000)))
        other.start()
        other.join()
        user.wait(lambda: bool(threads))
    finally:
        gc.callbacks.remove(note)
    assert set(threads) == {threading.main_thread()}
    user.click("cancel")
    user.wait(lambda: gc.isenabled() and gc.get_threshold()[0] > 0)


def test_a_worker_that_outlasts_the_dock_leaves_the_garbage_to_the_gui_thread(quick_user):
    go_on = threading.Event()
    COLLECTOR.start(go_on.wait, "last")
    quick_user.dock.close()
    quick_user.wait()
    workers = [one for one in threading.enumerate() if one.name in ("last", "deconvolve-compile")]
    go_on.set()
    for worker in workers:
        worker.join()
    assert gc.get_threshold()[0] == 0
    quick_user.wait(lambda: gc.get_threshold()[0] > 0)
