"""Works the dock as a person would: only through controls that are on show and enabled."""

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QFileDialog

from napari_hessian_deconv.gui.layers.origin import ROLE

PLUGIN = "napari-hessian-deconv"
# The first test may have to wait for the kernels to compile, on a busy machine.
PATIENCE_MS = 300_000


class User:
    def __init__(self, viewer, dock, qtbot, monkeypatch):
        self.viewer, self.dock, self.controller = viewer, dock, dock.controller
        self._qtbot, self._monkeypatch = qtbot, monkeypatch
        self.clicks = 0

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

    def slide(self, step):
        self.dock.controls["slider"].value = step

    def read(self, name):
        control = self.control(name)
        if not control.isVisibleTo(self.dock):
            return ""
        return control.currentText() if hasattr(control, "currentText") else control.text()

    def answer_dialogs(self, *paths):
        """The next file dialogs return these paths; None accepts what a dialog suggests."""
        answers = list(paths)

        def answer(parent, title, suggested, *filters):
            self.clicks += 1
            return str(answers.pop(0) or suggested)

        for name in ("getSaveFileName", "getOpenFileName"):
            self._monkeypatch.setattr(QFileDialog, name, lambda *a: (answer(*a), a[-1]))
        self._monkeypatch.setattr(QFileDialog, "getExistingDirectory", answer)

    def wait(self, until=None):
        self._qtbot.waitUntil(until or (lambda: self.controller.at_rest), timeout=PATIENCE_MS)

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
        self.type("tau", 0.01)
        self.type("tol", 0)
        self.type("max_iter", 10**7)
        self.click("run")
        self.wait(lambda: bool(self.layers("result")))
        return self.layers("result")[-1]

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
