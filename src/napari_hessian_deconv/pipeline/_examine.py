"""One frame under a calibration: what is wrong with it alone, and its boxes, ready to solve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.regularizers import make_regularizer
from .._estimate.faults import finding
from .._estimate.faults.correction import HALO, Faults
from .._solve.placement import Placement
from .._solve.psf import Part, as_split
from .._spec.methods import wanted_corrections
from .._spec.result import Tuning, done, doubtful
from . import _colours as colours
from ._movie import beside, drift, time_of
from ._recording import Recording
from ._task import Correction, Subvolume, Task
from .layout import Frame

if TYPE_CHECKING:
    from .._estimate.faults.movie import Exposure
    from ._calibration import ChannelCalibration

Box = Sequence[slice]
# Enough for the frames that are calibrated on, and those that are being solved.
_FRAMES_KEPT = 32
# A frame of up to so many voxels is corrected at once, as its crops would be read many times over.
_SMALL_FRAME = 1 << 22


def examine(
    recording: Recording, frame: Frame, known: ChannelCalibration, *, unfade: bool = True
) -> ExaminedFrame:
    """Add the frame's own faults to the camera's: its stripes, flicker, bleaching and fading."""
    faults = _own_faults(recording, frame, known.faults)
    if faults is not None and unfade and recording.settings.bleach_correction:
        faults = _with_fading(recording, frame, known, faults)
    return ExaminedFrame(recording, frame, known, faults)


def read_planes(
    recording: Recording, frame: Frame, box: Box
) -> tuple[np.ndarray, np.ndarray | None]:
    """A box along (z, y, x), whether or not the frame has a z."""
    pixels, mask = recording.pixels(frame, box[-len(recording.layout.spatial) :])
    shape = (1, *pixels.shape)[-3:]
    return np.asarray(pixels).reshape(shape), None if mask is None else np.asarray(mask).reshape(
        shape
    )


def psf_planes(recording: Recording, channel: int) -> np.ndarray | None:
    """The PSF as it was given, along (z, y, x), at every sample of the image."""
    psf, zoom = recording.arrays[channel], recording.settings.zoom
    if psf is None:
        return None
    return psf[tuple(slice(size // 2 % zoom, None, zoom) for size in psf.shape)][
        (None,) * (3 - psf.ndim)
    ]


def _own_faults(
    recording: Recording, frame: Frame, shared: finding.ChannelFaults | None
) -> Faults | None:
    if shared is None:
        return None
    kept, wanted = recording.seen.setdefault("faults", {}), wanted_corrections(recording.settings)
    if (found := kept.get((frame.number, shared, wanted))) is None:
        psf, split = psf_planes(recording, frame.channel), as_split(recording.psf(frame.channel))
        parts: list[Part] = [] if psf is None else [(psf, 1)]
        if split.haze is not None and recording.settings.zoom == 1:
            parts = [(split.cores[len(split.cores) // 2], 1), (split.haze, split.binning)]
        read, shape = (
            partial(read_planes, recording, frame),
            (1, *recording.layout.frame_shape)[-3:],
        )
        found = finding.examine(read, shape, shared, psf, parts, wanted)
        if len(kept) >= _FRAMES_KEPT:
            kept.clear()
        kept[frame.number, shared, wanted] = found
    return found


def _exposure(recording: Recording, frame: Frame, known: ChannelCalibration) -> Exposure | None:
    from .._estimate.faults.movie import exposure_of

    if (key := ("exposure", frame.number, known.faults)) not in recording.seen:
        faults = _own_faults(recording, frame, known.faults) or Faults()
        read, shape = (
            partial(read_planes, recording, frame),
            (1, *recording.layout.frame_shape)[-3:],
        )
        recording.seen[key] = exposure_of(read, shape, faults)
    return recording.seen[key]


def _with_fading(
    recording: Recording, frame: Frame, known: ChannelCalibration, faults: Faults
) -> Faults:
    from .._estimate.faults.movie import fading

    if recording.time_axis is None:
        text = "The image has no axis of time, so there was no fading to even out."
        return replace(faults, notices=(*faults.notices, doubtful("fading", text)))
    first = beside(recording, frame, 0)
    own, at_first = (_exposure(recording, one, known) for one in (frame, first))
    if (gain := fading(own, at_first, faults.offset)) == 1:
        return faults
    text = f"The light above {faults.offset:.4g} was scaled to that of the first frame."
    return replace(faults, fading=gain, notices=(*faults.notices, done("fading", text)))


@dataclass(frozen=True, eq=False)
class ExaminedFrame:
    """A job takes every tile through one, and the dock's preview the box in view."""

    recording: Recording
    frame: Frame
    known: ChannelCalibration
    faults: Faults | None
    """None if no correction is wanted."""

    def _spans(self, box: Box | None) -> list[range]:
        shape = self.recording.layout.frame_shape
        pairs = zip(box or [slice(None)] * len(shape), shape, strict=True)
        return [range(size)[span] for span, size in pairs]

    def _placement(self) -> Placement | None:
        """Where the frame recorded what the result shows: aside, for its colour and the drift."""
        recording, beads = self.recording, self.recording.alignment
        placement = colours.placement(recording, beads, self.frame.channel) if beads else None
        if not recording.settings.stabilise:
            return placement
        shift = drift(recording, self.frame)[time_of(recording, self.frame)]
        placement = placement or Placement((0.0,) * len(shift))
        return replace(placement, shift=tuple((shift + placement.shift).tolist()))

    def subvolume(self, box: Box | None = None) -> Subvolume:
        """What was recorded of a box of the result, or of all of it, as yet unread."""
        spans, shape = self._spans(box), self.recording.layout.frame_shape
        if (placement := self._placement()) is None:
            return self.as_recorded(box)
        steps, placement = placement.of_box(spans, shape)
        # Even a box that has left the frame takes one pixel, for the sake of its type.
        aside = [
            slice(min(max(span.start + step, 0), size - 1), max(span.stop + step, 1))
            for span, step, size in zip(spans, steps, shape, strict=True)
        ]
        corner = tuple(span.start for span in spans)
        return replace(self.as_recorded(aside), corner=corner, placement=placement, unpadded=True)

    def as_recorded(self, box: Box | None) -> Subvolume:
        """A box of the recording itself, wherever drift or an alignment puts that in the result."""
        spans, shape = self._spans(box), self.recording.layout.frame_shape
        halos = (0, HALO, HALO)[-len(shape) :] if self.faults else (0,) * len(shape)
        outer = [
            slice(max(span.start - halo, 0), min(span.stop + halo, size))
            for span, halo, size in zip(spans, halos, shape, strict=True)
        ]
        inner = tuple(
            slice(a.start - b.start, a.stop - b.start) for a, b in zip(spans, outer, strict=True)
        )
        correction = None
        if self.faults is not None:
            correction = Correction(self.faults.within([slice(None), *outer][-3:]), inner)
        corner = tuple(span.start for span in spans)
        pixels, mask = self.recording.pixels(self.frame, outer)
        return Subvolume(self.frame, corner, pixels, mask, correction)

    def arrays(self) -> tuple[Any, Any]:
        """The corrected pixels and the mask. A large frame's are read where they are sliced."""
        if self.faults is None:
            return self.recording.pixels(self.frame)
        if math.prod(shape := self.recording.layout.frame_shape) <= _SMALL_FRAME:
            return self._corrected(None)
        from ._views import lazy_pair

        changed = self.faults.changes_values
        return lazy_pair(
            self._corrected,
            shape,
            self.recording.result_dtype if changed else self.recording.image.dtype,
        )

    def _corrected(self, box: Box | None) -> tuple[np.ndarray, np.ndarray | None]:
        return at_one_ceiling(self.as_recorded(box).corrected(), self.faults)

    def task(self, part: Subvolume, tuning: Tuning) -> Task:
        """What solves a subvolume, here or on another machine."""
        from .._solve.start import box_around

        recording, channel = self.recording, self.frame.channel
        settings, shape = recording.channel_settings[channel], recording.layout.frame_shape
        if part.shape != shape:
            # The edges of a box are not the image's, so they cannot be joined.
            settings = replace(settings, boundary="free")
        psf = recording.psf(channel, self.known.fit)
        box = [slice(at, at + size) for at, size in zip(part.corner, part.shape, strict=True)]
        around = self.subvolume(wider) if (wider := box_around(psf, box, shape)) else None
        return Task(
            part, psf, settings, self.suited(tuning), channel in recording.passed_through, around
        )

    def suited(self, tuning: Tuning) -> Tuning:
        """The channel's tuning, for pixels whose fading was evened out."""
        recording, faults = self.recording, self.faults
        if faults is None or faults.fading == 1:
            return tuning
        from .._estimate.faults.movie import scaled

        degree = make_regularizer(recording.settings, len(recording.layout.spatial)).degree
        return scaled(tuning, 1 / faults.fading, faults.offset, degree)


def at_one_ceiling(part: Subvolume, faults: Faults | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Its pixels and mask, where saturated pixels keep the level at which they clipped."""
    if part.ceiling in (None, np.inf) or faults is None or faults.saturation is None:
        return part.pixels, part.mask
    return np.where(part.pixels >= part.ceiling, faults.saturation, part.pixels), part.mask
