"""The dock widget: lays the panels out, and joins the controller to Qt's event loop."""

from __future__ import annotations

from collections import ChainMap
from functools import cache, partial
from typing import Any

from qtpy.QtCore import QEvent, QObject, QSize, Qt, Signal
from qtpy.QtWidgets import QFrame, QScrollArea, QVBoxLayout, QWidget

from . import preferences
from .controller import Controller
from .panels._series import ColourRows, MovieRows
from .panels.advanced import NoiseRows, SolverRows
from .panels.canvas import guard_canvas
from .panels.corrections import CorrectionRows
from .panels.fold import Fold
from .panels.footer import Footer, MessageRows
from .panels.inputs import CalibrationRows, InputRows
from .panels.plots import CheckRows
from .panels.psf import BeadRows, OpticsRows, PsfRows
from .panels.running import RunRows, SmoothingRows
from .panels.side_views import SideViewsPanel
from .panels.tools import FileRows, SimulationRows
from .work.garbage import COLLECTOR

_WIDTH, _LEAST_WIDTH = 380, 376
_TICK_MS = 250
_NOISE_SETTINGS = (
    "noise",
    "adaptive",
    "saturation",
    "bounds",
    "corrections",
    "bleach_correction",
    "dark",
    "flat",
    "calibration",
    "brightness",
)
# The messages take at most this share of the height, and scroll beyond it.
_FOOTER_SHARE = 0.36


class _Host(QObject):
    """What workers need of the GUI thread. They can outlast their dock, so this never goes."""

    mail = Signal()

    def __init__(self) -> None:
        super().__init__()
        COLLECTOR.tend(self)
        self.startTimer(_TICK_MS)

    def timerEvent(self, event: Any) -> None:
        COLLECTOR.tend(self)


@cache
def _host() -> _Host:
    return _Host()


class Dock(QScrollArea):
    """`controller` does the work, and `controls` holds every control by name."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands over a proxy, whose layers are neither identical to its own nor as quick.
        viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controller = controller = Controller(viewer)
        self.running, self.checking = RunRows(controller), CheckRows(controller)
        self._main = (
            InputRows(controller),
            SmoothingRows(controller),
            MovieRows(controller),
            self.running,
        )
        self.folds = {fold.title: fold for fold in self._make_folds()}
        every = [*self._main, *(rows for fold in self.folds.values() for rows in fold.contents)]
        self.messages, self.side_views = MessageRows(controller), SideViewsPanel(controller, self)
        self._footer = Footer(self.messages, self)
        every += [self.messages, self.side_views.rows]
        self.controls = ChainMap(*(rows.controls for rows in every))
        self._lay_out()

        session = controller.session
        _host().mail.connect(self._deliver, Qt.ConnectionType.QueuedConnection)
        session.mailbox.wake = _host().mail.emit
        session.updated.connect(self.refresh)
        session.progressed.connect(self._show_progress)
        viewer.events.theme.connect(self._on_theme)
        self.destroyed.connect(partial(_close, controller))
        self.startTimer(_TICK_MS)
        session.refresh()

    def _make_folds(self) -> list[Fold]:
        controller = self.controller
        calibration, optics = CalibrationRows(controller), OpticsRows(controller)
        image = Fold(
            "Voxel size and axes", "What the image's axes are, and their steps.", calibration
        )
        image.wanted = calibration.wanted
        image.mark = lambda: "plane by plane" if controller.form.plane_by_plane else ""
        tip = "The optics, how the PSF is prepared, and what it looks like."
        psf = Fold("Optics and PSF", tip, BeadRows(controller), optics, PsfRows(controller))
        psf.wanted = optics.wanted
        psf.mark = lambda: "" if controller.form.prepare_psf else "not cleaned"
        tip = "Correct the noise estimate, limit the values, ignore pixels, or choose corrections."
        noise = Fold("Noise and bad pixels", tip, NoiseRows(controller), CorrectionRows(controller))
        noise.mark = partial(self._changes, noise=True)
        solver = Fold("Solver", "The algorithm and its settings, and zoom.", SolverRows(controller))
        solver.mark = partial(self._changes, noise=False)
        tip = "What is real, the report, a line profile, the residual, a sweep and convergence."
        checks = Fold("Check the result", tip, self.checking)
        tip = "Save and load the settings, run a folder, or copy code."
        files = Fold("Settings, folders and code", tip, FileRows(controller))
        tip = "Blur a known image, and see how close each result comes to it."
        simulation = Fold("Simulate and score", tip, SimulationRows(controller))
        self._need_an_image = (image, checks, simulation)
        rows = ColourRows(controller)
        self._colours = Fold("Colours", "Align the channels, and undo their bleed-through.", rows)
        self._colours.mark, self._colours.wanted = rows.mark, rows.is_unheeded
        return [image, psf, self._colours, noise, solver, checks, files, simulation]

    def _changes(self, *, noise: bool) -> str:
        names = self.controller.form.changed_names()
        count = sum((name in _NOISE_SETTINGS) == noise for name in names if name != "refine_psf")
        if noise and self.controller.selection.mask is not None:
            count += 1
        return f"{count} changed" if count else ""

    def _lay_out(self) -> None:
        body = self._body = QWidget()
        layout = QVBoxLayout(body)
        layout.setContentsMargins(6, 4, 2, 4)
        layout.setSpacing(5)
        for part in (*self._main, *self.folds.values()):
            layout.addWidget(part)
        layout.addStretch()
        for fold in self.folds.values():
            fold.opened.connect(self._reveal, Qt.ConnectionType.QueuedConnection)
        self.setWidget(body)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setMinimumWidth(_LEAST_WIDTH)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, 600)

    def refresh(self) -> None:
        with self.controller.session.unchanging():
            for rows in self._main:
                rows.refresh()
            for fold in self.folds.values():
                fold.refresh()
            for fold in self._need_an_image:
                fold.setVisible(bool(self.controller.selection.channels))
            self._colours.setVisible(self.controller.colours.channels > 1)
            self.messages.refresh()
        self.side_views.refresh()
        self._place_footer()

    def _place_footer(self) -> None:
        # The scroll bar's room is always kept, or its coming would move the buttons.
        width = self.width() - self.verticalScrollBar().sizeHint().width()
        self._body.setMaximumWidth(width)
        height = self._footer.height_for(width, int(_FOOTER_SHARE * self.height()))
        if self.viewportMargins().bottom() != height:
            self.setViewportMargins(0, 0, 0, height)
        self._footer.setGeometry(0, self.height() - height, width, height)

    def resizeEvent(self, event: Any) -> None:
        """Of the viewport, so it also comes when a scroll bar does."""
        super().resizeEvent(event)
        self._place_footer()

    def _reveal(self, fold: Fold) -> None:
        self._body.adjustSize()
        bar = self.verticalScrollBar()
        below = fold.geometry().bottom() + 4 - self.viewport().height()
        bar.setValue(min(max(bar.value(), below), fold.geometry().top()))

    def _on_theme(self) -> None:
        if not self.controller.closed:
            self.refresh()

    def _show_progress(self) -> None:
        self.running.show_progress()
        if self.checking.isVisibleTo(self):
            self.checking.refresh()

    def _deliver(self) -> None:
        self.controller.session.mailbox.deliver()

    def timerEvent(self, event: Any) -> None:
        self.controller.tick()
        self.side_views.refresh()
        super().timerEvent(event)

    def event(self, event: Any) -> bool:
        # The dock's close button does not delete the widget. It only takes it out of the window.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._shut()
        return bool(super().event(event))

    def closeEvent(self, event: Any) -> None:
        self._shut()
        super().closeEvent(event)

    def _shut(self) -> None:
        self.controller.close(tidy=True)
        self.side_views.refresh()

    def showEvent(self, event: Any) -> None:
        guard_canvas(self.controller.session.viewer, self.window())
        super().showEvent(event)

    def hideEvent(self, event: Any) -> None:
        # At the end of the program nothing else is sure to be called.
        if not self.controller.closed:
            preferences.remember(self.controller.form)
        super().hideEvent(event)


def _close(controller: Controller, *_: Any) -> None:
    controller.close(tidy=False)
