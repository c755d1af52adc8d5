"""A recording's axis of time: which frames follow each other, when, and where the stage was."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._estimate.crops import fitted_shape, richest_window
from .._spec.result import Poll, Report, Tuning, checkpoint_for, unheard
from .._spec.settings import Settings
from ._recording import Recording
from .layout import Frame

# The drift is measured in a window of about this shape.
_WINDOW = {2: (384, 384), 3: (24, 160, 160)}


def time_of(recording: Recording, frame: Frame) -> int:
    at: Any = 0 if (axis := recording.time_axis) is None else frame.index[axis]
    return at


def beside(
    recording: Recording, frame: Frame, time: int | None = None, channel: int | None = None
) -> Frame:
    """The frame of the same place at another time, or in another channel."""
    layout, index = recording.layout, list(frame.index)
    if time is not None and (axis := recording.time_axis) is not None:
        index[axis] = time
    if channel is not None and layout.channel_axes:
        sizes = [layout.shape[axis] for axis in layout.channel_axes]
        for axis, at in zip(layout.channel_axes, np.unravel_index(channel, sizes), strict=True):
            index[axis] = int(at)
    return layout.frame_at(index)


def strength_along_time(settings: Settings, tuning: Tuning | None) -> float:
    if settings.temporal == "auto":
        return (tuning and tuning.temporal) or 0.0
    return float(settings.temporal)


def times(recording: Recording) -> np.ndarray:
    """Of each time point, in the usual interval between two. A file may have them unevenly."""
    count = recording.duration
    stamps = recording.account.metadata.times_s if hasattr(recording, "account") else ()
    if len(stamps) != count or count < 2 or not (np.diff(stamps) > 0).all():
        return np.arange(count, dtype=float)
    return np.subtract(stamps, stamps[0]) / np.median(np.diff(stamps))


def drift(
    recording: Recording,
    frame: Frame,
    span: range | None = None,
    cancelled: Poll | None = None,
    progress: Report = unheard,
) -> np.ndarray:
    """Where the stage was at each time of this frame's movie, or of a `span` of it, in voxels.

    All channels share it. A span is measured by itself unless the whole is known already.
    """
    from .._estimate.drift import drift_of

    whole, first = range(recording.duration), beside(recording, frame, 0, 0)
    span = whole if span is None else span
    if (known := recording.seen.get(("drift", first.number, whole))) is not None:
        return known[span.start : span.stop]
    if (key := ("drift", first.number, span)) not in recording.seen:
        recording.seen[key] = drift_of(_frames(recording, first, span, cancelled, progress))
    return recording.seen[key]


def _frames(
    recording: Recording, first: Frame, span: range, cancelled: Poll | None, progress: Report
) -> Iterator[np.ndarray]:
    layout, checkpoint = recording.layout, checkpoint_for(cancelled)
    channels = [c for c in range(layout.channels) if c not in recording.passed_through] or [0]
    size = fitted_shape(layout.frame_shape, _WINDOW[len(layout.spatial)])
    middle = beside(recording, first, span[len(span) // 2], channels[0])
    window = richest_window(*recording.pixels(middle), size)
    for done, time in enumerate(span):
        checkpoint()
        progress(done / len(span))
        read = (recording.pixels(beside(recording, first, time, c), window) for c in channels)
        yield np.array(
            [
                np.where(True if mask is None else mask, np.asarray(pixels, np.float32), math.nan)
                for pixels, mask in read
            ]
        )
