"""Results from the releases that read DeltaVision and Huygens images in their stored order."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path, PureWindowsPath

from .._spec.result import assumed, done
from .image import ReadError
from .readers._rows import turned
from .readers.source import Series
from .readers.vendors import deltavision, ics
from .record import Record, is_restored

_TURNED = done(
    "rows-turned",
    "An earlier release stored this result bottom row first. The rows were flipped to match its "
    "input; other programs show it upside down until it is saved again.",
)


def like_its_input(series: Series, record: Record | None, path: Path) -> Series:
    """A result, the same way up as its input is read today."""
    if not record or record.top_row_first or not is_restored(record.provenance):
        return series
    source = str((record.provenance or {}).get("source"))
    name = PureWindowsPath(source)  # which takes both kinds of slash
    if name.suffix.lower() in deltavision.SUFFIXES:
        return turned(series, _TURNED)
    if name.suffix.lower() not in ics.SUFFIXES:
        return series
    # Only the input can tell who wrote it. It may have been moved along with its result.
    for place in (Path(source), *(folder / name.name for folder in path.resolve().parents[:2])):
        with suppress(OSError, ReadError):
            return turned(series, _TURNED) if ics.is_from_huygens(place) else series
    text = (
        f"An earlier release made this result from {name.name}, which was not found. If Huygens "
        "wrote that file, the result is upside down: put the file beside it, and open it again."
    )
    return series.with_notices(assumed("rows-unknown", text))
