"""The table beside a folder's results: each file's strength, time and warnings."""

from __future__ import annotations

import csv
import io
import itertools
import re
import time
from collections.abc import Generator, Mapping
from contextlib import closing
from pathlib import Path

from .._spec.result import doubtful
from ..io.write import read_provenance
from ..io.writers._files import NameRefused, extended, write_whole
from .batch import BatchProgress, Event, FileNotice, Outcome
from .messages import one_line
from .provenance import source_name

COLUMNS = ("file", "status", "tau", "iterations", "seconds", "warnings", "result", "folder")
_NAME = "deconvolution-results"
_STATUSES = {"done": "restored", "skipped": "restored", "failed": "failed"}
# A spreadsheet runs a cell that begins with one of these signs. Some take a semicolon for a comma.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')

Row = dict[str, str]


class ResultsTable:
    """It keeps the rows of earlier runs into the folder, and is written anew after each file."""

    def __init__(self, folder: Path) -> None:
        for number in itertools.count(1):
            self.path = folder / (f"{_NAME}.csv" if number == 1 else f"{_NAME}-{number}.csv")
            if (rows := _read(extended(self.path))) is not None:  # Or it is somebody else's file.
                break
        self._rows: list[Row] = rows or []
        self._begun: set[Path] = set()
        self._seconds = {row["result"]: row["seconds"] for row in self._rows}

    def follow(self, events: Generator[Event]) -> Generator[Event]:
        """Pass a batch's events on, and note how each file ends."""
        begun, writable = time.monotonic(), True
        source: Path | None = None
        warnings: list[str] = []
        with closing(events):
            for event in events:
                if isinstance(event, BatchProgress) and event.source != source:
                    source, begun, warnings = event.source, time.monotonic(), []
                elif isinstance(event, FileNotice) and event.notice is not None:
                    if event.notice.level == "doubtful":
                        warnings.append(event.notice)
                elif isinstance(event, Outcome):
                    self._add(event.source, self._cells(event, time.monotonic() - begun, warnings))
                    begun, warnings = time.monotonic(), []
                    try:
                        self.write()
                    except OSError as error:
                        if writable:
                            text = f"{self.path.name} cannot be written. {one_line(error)}"
                            yield FileNotice.of(event.source, doubtful("table-unwritten", text))
                        writable = False
                        # A spreadsheet has the table open, and may keep it so.
                        if isinstance(error, NameRefused) and error.kept.suffix == ".csv":
                            self.path = error.kept
                yield event

    def leave_out(self, source: Path, why: str) -> None:
        """Note a file that is not run, unless an earlier run has restored it."""
        key = _named(source).items()
        if not any(key <= row.items() and row["result"] for row in self._rows):
            self._add(source, {"status": "left out", "warnings": why})

    def write(self) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, COLUMNS, restval="", quoting=csv.QUOTE_ALL)
        writer.writeheader()
        writer.writerows(sorted(self._rows, key=lambda row: (row["folder"], row["file"])))
        extended(self.path.parent).mkdir(parents=True, exist_ok=True)
        # Without the mark at its start, Excel does not take the text for UTF-8.
        write_whole(self.path, text.getvalue().encode("utf-8-sig", "backslashreplace"))

    def _cells(self, outcome: Outcome, seconds: float, warnings: list[str]) -> Row:
        cells = {"status": _STATUSES[outcome.status], "seconds": f"{seconds:.1f}"}
        if outcome.output is None:
            return cells | {"warnings": outcome.message}
        record = read_provenance(outcome.output) or {}
        inside = outcome.output.is_relative_to(folder := self.path.parent)
        result = outcome.output.relative_to(folder).as_posix() if inside else outcome.output.name
        if outcome.status == "skipped":
            cells["seconds"] = self._seconds.get(safe_cell(result), "")
            levels = zip(record.get("notices", ()), record.get("notice_levels", ()), strict=False)
            warnings = [text for text, level in levels if level == "doubtful"]
        return cells | {
            "tau": " ".join(f"{tau:.4g}" for tau in record.get("tau", ())),
            "iterations": str(record.get("iterations", "")),
            "warnings": " ".join(warnings),
            "result": result,
        }

    def _add(self, source: Path, cells: Mapping[str, str]) -> None:
        """A file has a row for each of its results, and for each failure of its latest run."""
        key = _named(source)
        new = {name: safe_cell(cells.get(name, "")) for name in COLUMNS} | key
        if source not in self._begun:
            self._begun.add(source)
            self._rows = [
                row
                for row in self._rows
                if not key.items() <= row.items() or self._is_there(row["result"])
            ]
        self._rows = [
            row for row in self._rows if not new["result"] or row["result"] != new["result"]
        ]
        self._rows.append(new)

    def _is_there(self, result: str) -> bool:
        """A cell may have gained an apostrophe, so the folder's names are made safe to compare."""
        folder = extended(self.path.parent)
        paths = folder.glob("/".join("*" * (result.count("/") + 1)))
        return any(safe_cell(path.relative_to(folder).as_posix()) == result for path in paths)


def _named(source: Path) -> Row:
    path = Path(source_name(source))
    return {"file": safe_cell(path.name), "folder": safe_cell(str(path.parent))}


def safe_cell(text: str) -> str:
    """Text that a spreadsheet does not take for a formula."""
    return _FORMULA.sub(r"\1'", re.sub(r"[\x00-\x1f]+", " ", text))


def _read(path: Path) -> list[Row] | None:
    """No rows if there is no such file, and None if it is not one of these tables."""
    if not path.exists():
        return []
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.DictReader(file, restval="")
            rows = [{name: safe_cell(row.get(name, "")) for name in COLUMNS} for row in reader]
            return rows if tuple(reader.fieldnames or ()) == COLUMNS else None
    except (OSError, ValueError, csv.Error):
        return None
