"""Works the dock as a person would: only through controls that are on show and enabled."""

import os
import time
from pathlib import Path

import numpy as np
from qtpy.QtCore import QPoint, Qt
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from qtpy.QtWidgets import QCheckBox, QFileDialog, QLabel, QMessageBox, QSlider

from napari_hessian_deconv._solve.run import Run
from napari_hessian_deconv.gui.layers.origin import ROLE
from napari_hessian_deconv.gui.panels.controls import colour_of
from napari_hessian_deconv.gui.work.workers import Worker

PLUGIN = "napari-hessian-deconv"
# The first test may have to wait for the kernels to compile, on a busy machine.
PATIENCE_MS = 300_000


class User:
    def __init__(self, viewer, dock, qtbot, monkeypatch):
        self.viewer, self.dock, self.controller = viewer, dock, dock.controller
        self._qtbot, self._monkeypatch = qtbot, monkeypatch
        self.clicks = 0
        self.dialogs = []
        """The title of each file dialog, and the text of each question, that has been shown."""
        # A dialog that a test does not expect fails it, and does not wait for ever.
        self.answer_dialogs()
        self.answer_questions(yes=None)

    def control(self, name):
        """The control, after opening the fold that it is in."""
        for fold in self.dock.folds.values():
            if not fold.is_open and any(name in rows.controls for rows in fold.contents):
                self.clicks += 1
                fold.header.click()
        return self.dock.controls[name].native

    def can_use(self, name):
        control = self.control(name)
        return control.isVisibleTo(self.dock) and control.isEnabled()

    def click(self, name):
        assert self.can_use(name), name
        self.clicks += 1
        control = self.control(name)
        if isinstance(control, QCheckBox):
            control.click()
        else:
            self._qtbot.mouseClick(control, Qt.MouseButton.LeftButton)

    def choose(self, name, text):
        assert self.can_use(name), name
        box = self.control(name)
        assert box.findText(text) >= 0, [box.itemText(i) for i in range(box.count())]
        self.clicks += 2
        box.setCurrentIndex(box.findText(text))

    def type(self, name, text):
        assert self.can_use(name), name
        line = self.control(name)
        line.clear()
        self._qtbot.keyClicks(line, str(text))
        self._qtbot.keyClick(line, Qt.Key.Key_Return)

    def slide(self, step, name="slider"):
        self.dock.controls[name].value = step

    def read(self, name):
        control = self.control(name)
        if not control.isVisibleTo(self.dock):
            return ""
        return control.currentText() if hasattr(control, "currentText") else control.text()

    def label_of(self, name):
        row = self.control(name).parentWidget()
        grid = row.parentWidget().layout()
        return grid.itemAtPosition(grid.getItemPosition(grid.indexOf(row))[0], 0).widget().text()

    def yellow(self):
        """The text of everything on show in the dock that is coloured as a warning."""
        colour = colour_of("warning", self.viewer)
        labels = [one for one in self.dock.findChildren(QLabel) if one.isVisibleTo(self.dock)]
        return " ".join(one.text() for one in labels if colour in one.styleSheet() + one.text())

    def preview(self):
        """Have the live preview on, which setting a strength has seen to already."""
        if not self.control("preview").isChecked():
            self.click("preview")

    def answer_dialogs(self, *paths, kind=None):
        """The next file dialogs return these paths; None accepts what a dialog suggests."""
        answers = list(paths)

        def answer(parent, title, suggested, *filters):
            self.clicks += 1
            self.dialogs.append(title)
            return str(answers.pop(0) or suggested)

        def answer_with_kind(*arguments):
            assert kind is None or kind in arguments[3].split(";;")
            return answer(*arguments), kind or arguments[-1]

        for name in ("getSaveFileName", "getOpenFileName"):
            self._monkeypatch.setattr(QFileDialog, name, answer_with_kind)
        self._monkeypatch.setattr(QFileDialog, "getExistingDirectory", answer)

    def answer_questions(self, yes):
        def answer(parent, title, text):
            self.clicks += 1
            self.dialogs.append(text)
            assert yes is not None, text
            return QMessageBox.StandardButton.Yes if yes else QMessageBox.StandardButton.No

        self._monkeypatch.setattr(QMessageBox, "question", answer)

    def list_folder(self, inputs, output):
        """Ask for a folder's run, and return the list that is shown first."""
        self.answer_dialogs(inputs, output)
        self.click("folder")
        self.wait()
        return self.dock.folds["Settings, folders and code"].contents[0].folder_list

    def confirm(self, listing):
        self._qtbot.mouseClick(listing.go, Qt.MouseButton.LeftButton)
        self.wait()
        return self.read("note")

    def wait(self, until=None):
        self._qtbot.waitUntil(until or (lambda: self.controller.at_rest), timeout=PATIENCE_MS)

    def glimpses(self, look):
        """A list that gets what `look` sees before each message of a worker is handled.

        Polling would miss a passing state whenever the worker runs ahead of the window.
        """
        seen, receive = [], Worker._receive

        def look_first(*arguments):
            seen.append(look())
            receive(*arguments)

        self._monkeypatch.setattr(Worker, "_receive", look_first)
        return seen

    def pause(self, milliseconds):
        self._qtbot.wait(milliseconds)

    def layers(self, role):
        return [layer for layer in self.viewer.layers if layer.metadata.get(ROLE) == role]

    def open(self, scene, **options):
        """Add a scene's image and then its PSF, as opening the two files would."""
        image = self.viewer.add_image(scene.image, name="cells", **options)
        self.viewer.add_image(scene.psf, name="cells PSF", visible=False)
        return image

    def run(self):
        """Press Run, and return the layers of its result."""
        before = self.layers("result")
        self.click("run")
        self.wait()
        assert self.controller.session.note.level != "error", self.read("note")
        return [layer for layer in self.layers("result") if layer not in before]

    def start_endless_run(self):
        """It is paced, or it would take a core from the window and from the other tests."""
        steps = Run.__iter__

        def paced(run):
            for step in steps(run):
                time.sleep(0.01 if run.max_iter == 10**7 else 0)
                yield step

        self._monkeypatch.setattr(Run, "__iter__", paced)
        self.type("tau", 0.01)
        self.type("tol", 0)
        self.type("max_iter", 10**7)
        before = self.layers("result")
        self.click("run")
        self.wait(lambda: self.layers("result") != before)
        return self.layers("result")[-1]

    @property
    def canvas(self):
        return self.dock.window().findChild(QOpenGLWidget)

    def point_at(self, layer, voxel):
        """Where on the canvas a layer's pixel is, if there is no grid."""
        camera = self.viewer.scene.camera
        offset = (np.array(layer.data_to_world(voxel)[-2:]) - camera.center[-2:]) * camera.zoom
        return self.canvas.rect().center() + QPoint(round(offset[1]), round(offset[0]))

    def click_at(self, widget, point):
        self.pause(100)  # napari lays its canvas out when it is painted.
        self.clicks += 1
        self._qtbot.mouseClick(widget, Qt.MouseButton.LeftButton, pos=point)
        self.wait()

    def drag_slider(self, share):
        """From where its handle is, by a share of its length."""
        slider = self.control("slider").findChild(QSlider)
        span = slider.maximum() - slider.minimum()
        start = QPoint(round(slider.width() * (0.5 + slider.value() / span)), slider.height() // 2)
        end = start + QPoint(round(share * slider.width()), 0)
        self._qtbot.mousePress(slider, Qt.MouseButton.LeftButton, pos=start)
        self._qtbot.mouseMove(slider, end)
        self._qtbot.mouseRelease(slider, Qt.MouseButton.LeftButton, pos=end)

    def press(self, key, widget=None):
        self._qtbot.keyClick(widget or self.canvas, key)
        self.wait()

    def screenshot(self, name, widget=None):
        """Written only if HESSIAN_DECONV_SHOTS names a folder for them."""
        if folder := os.environ.get("HESSIAN_DECONV_SHOTS"):
            self.pause(300)
            (widget or self.dock.window()).grab().save(str(Path(folder) / f"{name}.png"))

    def look_at(self, layer, centre, pixels):
        """Fill the height of the canvas with so many of the layer's pixels."""
        camera = self.viewer.scene.camera
        camera.center = layer.data_to_world([0] * (layer.ndim - 2) + list(centre))[-2:]
        height = self.viewer.canvas.viewbox_size(self.viewer.layers)[0]
        camera.zoom = height / (pixels * layer.scale[-2])


def part_under(layer, other):
    """The pixels of `other` that `layer` lies over, going by where both are in the world."""
    corner = other.world_to_data(layer.data_to_world([0] * layer.ndim))
    np.testing.assert_allclose(corner, np.round(corner), atol=1e-4)
    starts = np.round(corner).astype(int)
    return other.data[tuple(map(slice, starts, starts + layer.data.shape[: layer.ndim]))]


def difference(image, reference):
    """The RMS difference, as a share of the reference's standard deviation."""
    return np.sqrt(np.mean(np.square(image - reference))) / np.std(reference)
