"""Gathers the sheets of a batch's files as they finish, and writes their report."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ..._spec.result import Cancelled, Notice, Poll, Report, done, doubtful
from ...io.image import ImageData
from ...io.read import read_image
from .._evidence.api import factor_of
from .._evidence.weighing import Subject, in_words, result_frame
from .._job import Job, calibrated
from ..messages import one_line
from .page import write_report
from .sheet import PICTURE, THUMBNAIL, Sheet, make_sheet, shown_frames


class BatchReport:
    """Files are named by their paths below the folder that holds them all."""

    def __init__(self, path: Path, sources: Sequence[Path], memory: int | str | None) -> None:
        self.path, self._memory = path, memory
        self._side = PICTURE if len(sources) == 1 else THUMBNAIL
        self._sheets: list[Sheet] = []
        try:
            self._root = os.path.commonpath([Path(os.path.abspath(one)).parent for one in sources])
        except ValueError:  # They lie on several drives.
            self._root = ""

    def _name(self, source: Path, series: str) -> str:
        name = Path(os.path.relpath(source, self._root) if self._root else source).as_posix()
        return f"{name}, {series}" if series else name

    def add(
        self,
        source: Path,
        image: ImageData,
        job: Job,
        output: Path,
        cancelled: Poll,
        progress: Report,
    ) -> list[Notice]:
        """Examine a result as it was written, and return what there is to say of that."""
        several = image.series_count > 1
        name = self._name(source, f"series {image.series} ({image.metadata.name})" * several)
        recording, result = job.recording, read_image(output, lazy=True)
        record = result.provenance or {}
        try:
            if not job.tunings:  # It was finished earlier.
                job.use(calibrated(job, cancelled))
            steps = result.metadata.steps_um("ZYX"[-len(recording.layout.spatial) :])
            subjects = [
                Subject(
                    recording,
                    job.calibrated,
                    frame,
                    result_frame(result.data, result.metadata.axes, recording, frame),
                    steps,
                    factor_of(recording, frame.channel),
                    self._memory,
                )
                for frame in shown_frames(recording)
            ]
            sheet = make_sheet(name, subjects, record, self._side, cancelled, progress)
        except Cancelled:
            raise
        except Exception as error:  # The result itself is sound, and the other files go on.
            text = f"The result was written, but could not be examined. {one_line(error)}"
            sheet = make_sheet(name, [], record)
            sheet = replace(sheet, notices=(doubtful("report-failed", text), *sheet.notices))
        self._sheets.append(replace(sheet, output=str(output)))
        return [*_findings(sheet), *(one for one in sheet.doubts if one not in record["notices"])]

    def add_failure(self, source: Path, message: str) -> None:
        self._sheets.append(Sheet(self._name(source, ""), (doubtful("failed", message),)))

    def write(self) -> Notice:
        write_report(self.path, self._sheets)
        return done("report", f"Wrote the report {self.path}")


def _findings(sheet: Sheet) -> Iterator[Notice]:
    for channel in sheet.channels:
        before, after = (in_words(one, channel.after.xy.unit) for one in channel.resolutions)
        notice = done("evidence", f"{channel.peaks} Resolution before: {before}; after: {after}.")
        yield notice.about(channel.label) if len(sheet.channels) > 1 else notice
