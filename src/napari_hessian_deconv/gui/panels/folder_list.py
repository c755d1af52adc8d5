"""The list of a folder's files, to be confirmed before they are run."""

from __future__ import annotations

from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QCheckBox,
    QDialog,
    QDialogButtonBox,
    QHeaderView,
    QLabel,
    QPushButton,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from ..tools.folders import Listing
from .controls import wrapped

_HEADINGS = ("File", "Holds", "Why it may not suit")


class FolderList(QDialog):
    """Files that do not suit the settings are flagged, and start without a tick."""

    def __init__(self, listing: Listing, warning_colour: str, parent: QWidget) -> None:
        super().__init__(parent)
        self._listing = listing
        self.setWindowTitle("Run a folder")
        self.resize(860, 440)
        flagged = sum(1 for one in listing.files if one.flags)
        lines = [f"The results go to {listing.output}.", *listing.remarks]
        if flagged:
            lines.insert(
                0, f"Flagged, and left out unless you tick them: {flagged} of {len(listing.files)}."
            )
        self.summary = QLabel("\n".join(lines))
        self.summary.setTextFormat(Qt.TextFormat.PlainText)
        self.summary.setWordWrap(True)
        self.table = self._make_table(QColor(warning_colour))
        self.comparable = QCheckBox(
            "Calibrate once for all files, so that their results can be compared"
        )
        self.comparable.setToolTip(
            wrapped(
                "The files share one noise model, strength and fitted PSF, which are found on "
                "all of them."
            )
        )
        self.comparable.setVisible(listing.request.recipe.calibration is None)
        self.report = QCheckBox("Write a report, with pictures and a methods paragraph")
        self.report.setToolTip(
            wrapped("One web page beside the results. It takes two more restorations of each file.")
        )
        self.go, back = QPushButton(), QPushButton("Cancel")
        self.go.setToolTip(wrapped("Restore the files that are ticked."))
        back.setToolTip(wrapped("Restore nothing."))
        buttons = QDialogButtonBox()
        buttons.addButton(self.go, QDialogButtonBox.ButtonRole.AcceptRole)
        buttons.addButton(back, QDialogButtonBox.ButtonRole.RejectRole)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        layout = QVBoxLayout(self)
        for widget in (self.table, self.summary, self.comparable, self.report, buttons):
            layout.addWidget(widget)
        self.table.itemChanged.connect(self._count)
        self._count()

    def _make_table(self, warning: QColor) -> QTableWidget:
        table = QTableWidget(len(self._listing.files), len(_HEADINGS))
        table.setHorizontalHeaderLabels(_HEADINGS)
        table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        table.setSelectionMode(QTableWidget.SelectionMode.NoSelection)
        self._ticks = []
        for row, one in enumerate(self._listing.files):
            items = list(
                map(
                    QTableWidgetItem,
                    (self._listing.name_of(one.path), one.description, " ".join(one.flags)),
                )
            )
            items[0].setCheckState(Qt.CheckState.Unchecked if one.flags else Qt.CheckState.Checked)
            items[-1].setForeground(warning)
            for column, item in enumerate(items):
                table.setItem(row, column, item)
            self._ticks.append(items[0])
        across, down = table.horizontalHeader(), table.verticalHeader()
        assert across is not None and down is not None
        across.setMaximumSectionSize(360)
        table.resizeColumnsToContents()
        across.setStretchLastSection(True)
        down.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        down.hide()
        return table

    def chosen(self) -> list[Path]:
        ticks = zip(self._listing.files, self._ticks, strict=True)
        return [one.path for one, tick in ticks if tick.checkState() == Qt.CheckState.Checked]

    def _count(self) -> None:
        count = len(self.chosen())
        self.go.setText(f"Restore {count} {'file' if count == 1 else 'files'}")
        self.go.setEnabled(count > 0)
