"""Paints the side views: a row for the input and one for each result, all to one scale."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QLineF, QRectF, QSize, Qt
from qtpy.QtGui import QColor, QImage, QPainter
from qtpy.QtWidgets import QDockWidget, QMainWindow, QVBoxLayout, QWidget

from ..controller import Controller
from ..tools.side_views import AFTER, SideViews
from ..work.regions import Box
from ..work.sections import PLANES, Sections
from .controls import Binding, Rows, wrapped

TITLE = "Side views"
_GAP, _CAPTION = 4, 15
_CROSS = QColor(255, 200, 0)
_TICK = 6


class SideViewsPanel:
    """Puts the views under the canvas while they are wanted, in a dock of their own."""

    def __init__(self, controller: Controller, owner: QWidget) -> None:
        self._controller, self._owner = controller, owner
        views = controller.side_views
        self.rows, self.picture = Rows(controller.session), SideViewsPicture(views)
        tip = "Show the brightest voxel along each line of sight, in place of one section."
        project = self.rows.tick(
            "project", "Project xz and yz too", tip, Binding.to(views, "projected")
        )
        self.rows.add("", project)
        self.widget = QWidget(owner)
        self.widget.hide()
        layout = QVBoxLayout(self.widget)
        layout.setContentsMargins(4, 0, 4, 0)
        layout.setSpacing(0)
        layout.addWidget(self.picture, 1)
        layout.addWidget(self.rows)
        self._frame: QDockWidget | None = None
        views.drawn.connect(self.picture.redraw)

    def refresh(self) -> None:
        controller = self._controller
        window = getattr(controller.session.viewer, "window", None)
        wanted = controller.side_views.active and not controller.closed
        if self._frame is not None and self.widget.parent() is not self._frame:
            # Its own close button has taken it out of the window.
            self._frame, wanted = None, False
            self.widget.setParent(self._owner)
            controller.side_views.enable(False)
            controller.session.mailbox.post(controller.session.updated.emit)
        if wanted and self._frame is None and window is not None:
            if isinstance(main := self._owner.window(), QMainWindow):
                # Otherwise the views would reach under the docks at the sides, and cut them short.
                main.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
                main.setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
            self._frame = window.add_dock_widget(self.widget, name=TITLE, area="bottom")
            self.widget.show()
        elif not wanted and self._frame is not None:
            frame, self._frame = self._frame, None
            if window is not None:
                window.remove_dock_widget(frame)
            self.widget.setParent(self._owner)
        if wanted:
            self.rows.refresh()


class SideViewsPicture(QWidget):
    """A click or a drag in a view moves the point that the sections pass through."""

    def __init__(self, views: SideViews) -> None:
        super().__init__()
        self._views = views
        self.cells: dict[tuple[str, str], QRectF] = {}
        """Where each view of each row was last painted."""
        tip = (
            "What is in view on the canvas, from the side and from above, to scale. Click here or "
            "on the canvas to move the sections, which the yellow ticks mark."
        )
        self.setToolTip(wrapped(tip))
        self.setMinimumSize(300, 120)

    def redraw(self) -> None:
        self.update()

    def sizeHint(self) -> QSize:
        return QSize(600, 240)

    def _lay_out(self, sections: Sections) -> None:
        """The rows lie one above the other, or side by side if that shows the sections larger."""
        length = {
            a: (stop - start) * sections.steps[a] for a, (start, stop) in sections.box.items()
        }
        rows, best = list(sections.rows), 0.0
        views = {name: PLANES[name] for name in sections.views}
        sides = sum(length[across] for name, (_, across) in views.items() if name != "xy")
        for columns in range(1, len(rows) + 1):
            width = self.width() / columns - len(views) * _GAP
            height = self.height() / -(-len(rows) // columns) - _CAPTION - _GAP
            # The view from above gets a scale of its own, or a wide field would dwarf the others.
            top = min(height / length["Y"], width / 3 / length["X"]) if "xy" in views else 0
            side = min(height / length["Z"], (width - top * length["X"]) / sides)
            if side <= best:
                continue
            best = side
            for number, row in enumerate(rows):
                left = number % columns * self.width() / columns
                upper = number // columns * (height + _CAPTION + _GAP) + _CAPTION
                for name, (down, across) in views.items():
                    scale = top if name == "xy" else side
                    cell = QRectF(left, upper, scale * length[across], scale * length[down])
                    self.cells[row, name], left = cell, cell.right() + _GAP

    def paintEvent(self, _: Any) -> None:
        sections = self._views.sections
        self.cells = {}
        if sections is None:
            return
        self._lay_out(sections)
        painter = QPainter(self)
        font = painter.font()
        font.setPixelSize(11)
        painter.setFont(font)
        for (row, name), cell in self.cells.items():
            self._paint(painter, sections, row, name, cell)
        painter.end()

    def _paint(
        self, painter: QPainter, sections: Sections, row: str, name: str, cell: QRectF
    ) -> None:
        tiles, most = sections.rows[row][name], name == "xy" or sections.projected
        painter.setPen(self.palette().windowText().color())
        caption = QRectF(
            cell.left(),
            cell.top() - _CAPTION,
            max(cell.width(), 60 if len(sections.views) > 1 else 130),
            _CAPTION,
        )
        title = f"{name} max" if most else name
        painter.drawText(caption, f"{row}, {title}" if name == "xz" else title)
        painter.fillRect(cell, Qt.GlobalColor.black)
        if row == AFTER and name == "xz" and not any(sections.rows[row].values()):
            painter.setPen(Qt.GlobalColor.gray)
            painter.drawText(cell, Qt.AlignmentFlag.AlignCenter, "Not restored yet")
        painter.setCompositionMode(QPainter.CompositionMode.CompositionMode_Plus)
        for tile in tiles:
            height, width, _ = tile.rgb.shape
            image = QImage(tile.rgb.data, width, height, 3 * width, QImage.Format.Format_RGB888)
            target = _placed(tile.box, sections.box, name, cell)
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, width > target.width())
            painter.drawImage(target, image)
        painter.setCompositionMode(QPainter.CompositionMode.CompositionMode_SourceOver)
        voxel = {axis: (index, index + 1) for axis, index in sections.point.items()}
        middle = _placed(voxel, sections.box, name, cell).center()
        x, y = middle.x(), middle.y()
        painter.setPen(_CROSS)
        for start in (cell.left(), cell.right() - _TICK):
            painter.drawLine(QLineF(start, y, start + _TICK, y))
        for start in (cell.top(), cell.bottom() - _TICK):
            painter.drawLine(QLineF(x, start, x, start + _TICK))

    def mousePressEvent(self, event: Any) -> None:
        sections, at = self._views.sections, event.position()
        for (_, name), cell in self.cells.items():
            if sections is not None and self._views.active and cell.contains(at):
                shares = (
                    (at.y() - cell.top()) / cell.height(),
                    (at.x() - cell.left()) / cell.width(),
                )
                place = {}
                for axis, share in zip(PLANES[name], shares, strict=True):
                    start, stop = sections.box[axis]
                    place[axis] = min(start + int(share * (stop - start)), stop - 1)
                self._views.go_to(place)

    def mouseMoveEvent(self, event: Any) -> None:
        self.mousePressEvent(event)


def _placed(part: Box, whole: Box, name: str, cell: QRectF) -> QRectF:
    """Where a part of the box lies in the cell of one of its views."""
    (top, height), (left, width) = (
        ((part[a][0] - whole[a][0]) / size, (part[a][1] - part[a][0]) / size)
        for a in PLANES[name]
        for size in [whole[a][1] - whole[a][0]]
    )
    across, down = cell.width(), cell.height()
    return QRectF(
        cell.left() + left * across, cell.top() + top * down, width * across, height * down
    )
