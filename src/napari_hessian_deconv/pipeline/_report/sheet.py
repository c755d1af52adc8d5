"""All that a report says of one result. It holds no more pixels than its pictures have."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._solve.psf import focal_plane
from ..._spec.result import (
    LEVELS,
    Notice,
    Poll,
    Report,
    Tuning,
    checkpoint_for,
    doubts,
    unheard,
)
from ...optics._resolution import Resolution
from ...optics.width import describe_fwhm
from .._evidence.excerpt import wanted_box
from .._evidence.strength import near_psf
from .._evidence.weighing import Subject, weigh
from .._examine import examine
from .._record_words import RICHARDSON_LUCY
from .._recording import Recording
from .._steps import ranked
from ..layout import Frame
from .pictures import Projections, View, map_view, projections, psf_views

# Of a larger frame, a box of so many voxels is examined, which bounds the time and the memory.
MOST_VOXELS = 2**22
PICTURE, THUMBNAIL = 900, 320


@dataclass(frozen=True, eq=False)
class ChannelSheet:
    """One channel of the frame that is shown."""

    label: str
    method: str
    tuning: Tuning
    factor: float | None
    optics: Mapping[str, Any]
    """Those that its PSF was computed from, fitted ones included."""
    fitted: tuple[str, ...]
    before: Projections
    after: Projections
    psf: Projections | None
    psf_width: str
    real: View
    peaks: str
    resolutions: tuple[Resolution | None, Resolution | None]
    kept: float | None
    """The result's light above the dark level, as a share of the recording's."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """That of a file which failed has only a name and a notice."""

    name: str
    notices: tuple[Notice, ...]
    record: Mapping[str, Any] = field(default_factory=dict)
    channels: tuple[ChannelSheet, ...] = ()
    voxel_um: tuple[float, ...] | None = None
    """The recording's."""
    shown: str = ""
    """Which frame, if there are several."""
    output: str = ""

    @property
    def doubts(self) -> tuple[Notice, ...]:
        return doubts(self.notices)


def shown_frames(recording: Recording) -> list[Frame]:
    """Each restored channel, at the time point and position where the first one shows most."""
    channels = [n for n in range(recording.layout.channels) if n not in recording.passed_through]
    if not channels:
        return []
    best, layout = ranked(recording, channels[0])[0][0].index, recording.layout
    others = [axis for axis in range(len(best)) if axis not in layout.channel_axes]
    return [
        frame
        for frame in layout.frames()
        if frame.channel in channels and all(frame.index[axis] == best[axis] for axis in others)
    ]


def make_sheet(
    name: str,
    subjects: Sequence[Subject],
    record: Mapping[str, Any],
    side: int = PICTURE,
    cancelled: Poll | None = None,
    progress: Report = unheard,
) -> Sheet:
    """`subjects` are the channels of one frame, and `record` is the result's."""
    levels, kinds = (record.get(f"notice_{what}", ()) for what in ("levels", "kinds"))
    said = zip(record.get("notices", ()), kinds, levels, strict=False)
    notices, channels = [Notice(*one) for one in said], []
    for number, subject in enumerate(subjects):
        span = _within(progress, number / len(subjects), 1 / len(subjects))
        channel, found = _channel(subject, side, cancelled, span)
        channels.append(channel)
        notices += [one.about(channel.label) if len(subjects) > 1 else one for one in found]
    ordered = sorted(dict.fromkeys(notices), key=lambda one: -LEVELS.index(one.level))
    sheet = Sheet(name, tuple(ordered), record, tuple(channels))
    if not subjects:
        return sheet
    return replace(sheet, voxel_um=_recorded_voxel(subjects[0]), shown=_place(subjects[0]))


def _within(progress: Report, start: float, length: float) -> Callable[[float], None]:
    return lambda share: progress(start + length * share)


def _recorded_voxel(subject: Subject) -> tuple[float, ...] | None:
    return subject.voxel_um and subject.recording.channel_settings[0].voxel_size


def _place(subject: Subject) -> str:
    recording, layout = subject.recording, subject.recording.layout
    return ", ".join(
        f"{recording.account.metadata.axes[axis]}={at}"
        for axis, at in enumerate(subject.frame.index)
        if isinstance(at, int) and axis not in layout.channel_axes and layout.shape[axis] > 1
    )


def _width(psf: np.ndarray | None, steps: Sequence[float] | None, *, sheared: bool) -> str:
    """The first axis of a sheared PSF is not the optical one."""
    if psf is not None and sheared:
        psf, steps = focal_plane(psf), steps and steps[-2:]
    return "" if psf is None else describe_fwhm(psf, steps)


def _channel(
    subject: Subject, side: int, cancelled: Poll | None, progress: Report
) -> tuple[ChannelSheet, list[Notice]]:
    recording, frame, checkpoint = subject.recording, subject.frame, checkpoint_for(cancelled)
    known, settings = subject.calibrated[frame.channel], recording.settings
    assert known.tuning is not None
    evidence = weigh(subject, MOST_VOXELS, None, cancelled, progress)
    recorded = recording.pixels(frame, wanted_box(recording))[0]
    before = projections(recorded, _recorded_voxel(subject), side, checkpoint)
    after = projections(subject.result, subject.voxel_um, side, checkpoint)

    # An upright stack has empty corners, so there the recording is compared on the same grid.
    means = evidence.means if settings.deskew else (before.mean, after.mean)
    had, has = (mean - known.tuning.dark_level for mean in means)

    model = recording.model(frame.channel, known.fit)
    psf, optics = near_psf(examine(recording, frame, known)), {}
    steps = (model and model.voxel_size_um) or subject.voxel_um
    steps = steps if psf is not None and steps and len(steps) >= psf.ndim else None
    if model is not None and model.optics is not None:
        complete = model.optics.completed()[0]
        values = {name: getattr(complete, name) for name in ("model", *complete.used())}
        optics = {name: value for name, value in values.items() if value}
    sheet = ChannelSheet(
        recording.labels[frame.channel],
        RICHARDSON_LUCY if settings.solver == RICHARDSON_LUCY else settings.regularizer,
        known.tuning,
        subject.factor,
        optics,
        tuple(known.fit.fitted) if known.fit else (),
        before,
        after,
        None if psf is None else psf_views(np.asarray(psf), steps, side),
        _width(psf, steps, sheared=recording.stage is not None),
        map_view(evidence, subject.voxel_um, side),
        str(evidence),
        (evidence.before, evidence.after),
        has / had if had > 0 else None,
    )
    notices = list(evidence.notices)
    for when, found in (("Before", evidence.before), ("After", evidence.after)):
        notices += [one.about(when) for one in found.notices] if found else []
    return sheet, notices
