"""The messages at the foot of the dock, where their coming and going moves no button."""

from __future__ import annotations

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QWidget

from ..._estimate.doubts import SWAPPED
from ..controller import Controller
from ..tools import records
from ..work.updates import Note
from . import dialogs
from .controls import Rows
from .inputs import is_brief


class MessageRows(Rows):
    """How the last action went, and what there is to know of the image and its result."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._controller, session = controller, controller.session
        self.grid.setContentsMargins(6, 2, 6, 2)
        rule = QFrame()
        rule.setFixedHeight(1)
        rule.setStyleSheet("background: rgba(128, 128, 128, 90)")
        self.add("", rule, when=lambda: session.note or self._problem() or self._notices())
        self.remark("note", lambda: session.note)
        self.remark("problem", self._problem)
        self.remark("notices", self._notices)
        self.remark("memory", lambda: session.findings.memory if session.findings else None)
        tip = "Exchange the two layers."
        swap = self.button("swap", "Swap image and PSF", tip, session.selection.swap)
        self.add("", swap, when=lambda: session.findings and SWAPPED in session.findings.doubts)
        tip = "Show how this image was deconvolved, and take over those settings if you like."
        record = self.button("record", "Its settings…", tip, self._show_record)
        source = session.selection
        self.add("", record, when=lambda: source.source and source.source.record)

    def _problem(self) -> Note | None:
        problem, note = self.session.problem, self.session.note
        told = problem is not None and note is not None and note.text == problem.text
        return None if told or problem is None or is_brief(problem) else problem

    def _notices(self) -> list[Note]:
        return [
            Note(str(notice), "warning" if notice.level == "doubtful" else "info")
            for notice in self._controller.notices()
        ]

    def _show_record(self) -> None:
        source = self.session.source
        assert source.record is not None
        if dialogs.take_settings(self, source.metadata.name, records.account(source.record)):
            self._controller.files.load_record()


class Footer(QScrollArea):
    """As tall as its messages, up to a limit beyond which they scroll."""

    def __init__(self, rows: MessageRows, parent: QWidget) -> None:
        super().__init__(parent)
        self._rows = rows
        self.setWidget(rows)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def height_for(self, width: int, most: int) -> int:
        """Lay the messages out for this width, and tell how much of `most` they take."""
        scrolls = self._needed(width) > most
        if scrolls:
            width -= self.verticalScrollBar().sizeHint().width()
        policy = Qt.ScrollBarPolicy
        self.setVerticalScrollBarPolicy(
            policy.ScrollBarAlwaysOn if scrolls else policy.ScrollBarAlwaysOff
        )
        self._rows.setFixedSize(width, self._needed(width))
        return min(self._rows.height(), most)

    def _needed(self, width: int) -> int:
        layout = self._rows.grid
        layout.activate()
        needed = layout.totalHeightForWidth(width) if layout.hasHeightForWidth() else 0
        return int(max(needed, layout.totalMinimumSize().height()))
