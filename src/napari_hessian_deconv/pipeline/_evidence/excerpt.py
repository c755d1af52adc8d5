"""The part of a recording that the evidence for one frame is taken from, and its two halves."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..._solve.psf import WholePsf
from ..._spec.result import Poll, Report, checkpoint_for, unheard
from ..._spec.settings import Region
from ...optics.psf import Psf
from .. import _colours as colours
from .._calibration import ChannelCalibration
from .._deskew import UprightGrid
from .._examine import at_one_ceiling, examine
from .._output import OutputJob
from .._recording import Recording
from ..layout import Frame
from .halves import for_a_half, split

Box = tuple[slice, ...]

# A box is never narrower than this, however deep the stack or long the movie.
_LEAST_SIDE = 48
# The light around a region is read for so many voxels, and a movie for so many frames either way.
_AROUND, _NEIGHBOURS = 24, 4
_SAMPLED_VOXELS = 250_000


def wanted_box(recording: Recording) -> Box:
    """What a result covers of each frame: its region, or all."""
    shape, region = recording.layout.frame_shape, recording.settings.region
    given = [(None, None)] * len(shape) + list(region or ())
    ends = dict(zip(_given_order(recording), given[-len(shape) :], strict=True))
    return tuple(slice(*slice(*ends[axis]).indices(size)[:2]) for axis, size in enumerate(shape))


def chosen_box(
    recording: Recording, frame: Frame, most: float, centre: Sequence[float] | None = None
) -> Box:
    """All that a result covers or, if that has over `most` voxels, a part with all of its planes.

    The part lies around `centre`, which is (y, x), or else where the frame varies most.
    """
    *depth, down, across = whole = wanted_box(recording)
    sizes = [span.stop - span.start for span in whole]
    if math.prod(sizes) <= most:
        return whole
    area = max(most / math.prod(sizes[:-2]), _LEAST_SIDE**2)
    rows = min(sizes[-2], int(max(math.sqrt(area), area / sizes[-1])))
    sides = rows, min(sizes[-1], int(area / rows))
    if centre is None:
        centre = _busiest(recording, frame, whole, sides)
    starts = [
        int(np.clip(round(at - side / 2), span.start, span.stop - side))
        for at, side, span in zip(centre, sides, (down, across), strict=True)
    ]
    return (*depth, *(slice(at, at + side) for at, side in zip(starts, sides, strict=True)))


def _busiest(recording: Recording, frame: Frame, box: Box, sides: Sequence[int]) -> list[float]:
    from scipy.ndimage import uniform_filter

    voxels = math.prod(span.stop - span.start for span in box)
    step = math.ceil((voxels / _SAMPLED_VOXELS) ** (1 / len(box)))
    sample = recording.pixels(frame, [slice(span.start, span.stop, step) for span in box])[0]
    values = np.nan_to_num(np.asarray(sample, float), posinf=0, neginf=0)
    values = values.reshape(-1, *values.shape[-2:])
    spread = np.abs(values - np.median(values)).mean(axis=0)
    mean = uniform_filter(spread, [max(side // step, 1) for side in sides], mode="constant")
    best = np.unravel_index(mean.argmax(), mean.shape)
    return [float(span.start + step * at) for span, at in zip(box[-2:], best, strict=True)]


def corner_in_result(recording: Recording, box: Box) -> tuple[int, ...]:
    """Where the result of a box begins in the whole result."""
    zoom, frame, places = recording.settings.zoom, recording.settings.deskew, []
    for spans in (box, wanted_box(recording)):
        place = np.array([zoom * span.start for span in spans])
        if frame and recording.stage:
            shape = tuple(zoom * (span.stop - span.start) for span in spans)
            grid = UprightGrid(recording.stage, str(frame), shape)
            place = np.divide(grid.origin_um(place.tolist()), grid.voxel_size_um)
        places.append(place)
    return tuple(np.rint(places[0] - places[1]).astype(int).tolist())


def frames_needed(recording: Recording, frame: Frame) -> dict[int, range]:
    """Along each axis that is not spatial: every channel, and the time points that share light."""
    layout, settings = recording.layout, recording.settings
    spans = {
        axis: range(layout.shape[axis]) if axis in layout.channel_axes else range(at, at + 1)
        for axis, at in enumerate(frame.index)
        if isinstance(at, int)
    }
    if (settings.temporal or settings.stabilise) and (time := recording.time_axis) in spans:
        assert time is not None
        count, at = layout.shape[time], spans[time].start
        reach = count if settings.stabilise else _NEIGHBOURS
        spans[time] = range(max(at - reach, 0), min(at + reach + 1, count))
    return spans


class Excerpt:
    """A box of a frame, with the frames that it depends on: corrected, in memory, and split.

    Its halves are recordings like any other, so they are restored by a job, with all that the
    settings ask for. What comes out lies along (z, y, x), and is not deskewed, which would
    interpolate the noise.
    """

    def __init__(
        self,
        recording: Recording,
        calibrated: Sequence[ChannelCalibration],
        frame: Frame,
        box: Box,
        cancelled: Poll | None = None,
    ) -> None:
        self._cancelled, settings, layout = cancelled, recording.settings, recording.layout
        read, region = _with_surroundings(recording, box)
        spans, sizes = frames_needed(recording, frame), (span.stop - span.start for span in read)
        shape = tuple(len(spans[n]) if n in spans else next(sizes) for n in range(len(frame.index)))
        own = replace(layout, shape=shape)
        self._pixels, self._apart = np.zeros((2, *shape), np.float32)
        seen, rng = np.ones(shape, bool), np.random.default_rng(settings.seed or 0)
        self._known = [replace(one, faults=None) for one in calibrated]
        for place in own.frames():
            checkpoint_for(cancelled)()
            one = layout.frame_at(
                [spans[n][at] if isinstance(at, int) else at for n, at in enumerate(place.index)]
            )
            known = calibrated[one.channel]
            assert known.tuning is not None
            examined = examine(recording, one, known)
            pixels, mask = at_one_ceiling(examined.as_recorded(read).corrected(), examined.faults)
            self._pixels[place.index], seen[place.index] = pixels, True if mask is None else mask
            pixels, tuning = (
                np.where(seen[place.index], pixels, np.nan),
                examined.suited(known.tuning),
            )
            self._apart[place.index] = split(pixels, tuning.noise, rng)
            if one.number == frame.number:
                self._frame, self.recorded = place, pixels
                """The frame's own pixels as corrected, with NaN where they are not observed."""
            if one.channel != frame.channel or one.number == frame.number:
                self._known[one.channel] = replace(known, faults=None, tuning=for_a_half(tuning))

        whole, alike = own.frame_shape == layout.frame_shape, copy.copy(recording)
        alike.image, alike.layout, alike.calibration = self._pixels, own, None
        alike.mask = None if seen.all() else seen
        psfs = {
            key: one for key, one in list(recording.seen.items()) if isinstance(one, Psf | WholePsf)
        }
        alike.seen = psfs if whole else {}
        corrected = replace(settings, corrections=False, bleach_correction=False, region=region)
        corrected = replace(corrected, deskew=False, **colours.of_a_box(recording, read))
        self._recording = alike.with_settings(
            corrected if whole else replace(corrected, boundary="free")
        )

    def restored(self, memory: int | str | None, progress: Report) -> tuple[np.ndarray, np.ndarray]:
        return (
            self._run(1, memory, lambda share: progress(share / 2)),
            self._run(-1, memory, lambda share: progress(0.5 + share / 2)),
        )

    def unrestored(self, memory: int | str | None) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self._run(sign, memory, unheard, copied=True) for sign in (1, -1))
        return first, second

    def _run(
        self, sign: int, memory: int | str | None, progress: Report, *, copied: bool = False
    ) -> np.ndarray:
        half = copy.copy(self._recording)
        half.image, half.seen = self._pixels + sign * self._apart, dict(half.seen)
        if copied:
            half.passed_through = tuple(range(half.layout.channels))
        only = {axis: self._frame.index[axis] for axis in half.layout.channel_axes}
        job = OutputJob(half, only, memory=memory)  # type: ignore[arg-type]
        job.other_channels = self._known.__getitem__
        job.use([self._known[channel] for channel in job.channels])
        with closing(job.run(self._cancelled)) as steps:
            for step in steps:
                progress(step.fraction)
        index = tuple(0 if n in only else at for n, at in enumerate(self._frame.index))
        return np.array(inward(half, job.output().image)[index], np.float32)


def _with_surroundings(recording: Recording, box: Box) -> tuple[Box, Region | None]:
    """What to read for a box and, if the settings have a region, the box as a region of that."""
    if recording.settings.region is None:
        return box, None
    read = tuple(
        slice(max(span.start - _AROUND, 0), min(span.stop + _AROUND, size))
        for span, size in zip(box, recording.layout.frame_shape, strict=True)
    )
    inner = [(a.start - b.start, a.stop - b.start) for a, b in zip(box, read, strict=True)]
    return read, tuple(inner[axis] for axis in _given_order(recording))


def _given_order(recording: Recording) -> list[int]:
    """For each spatial axis in the order that the image came in, its place among (z, y, x)."""
    if not recording.axes:
        return list(range(len(recording.layout.spatial)))
    letters = [recording.axes[axis] for axis in recording.layout.spatial]
    return [letters.index(one) for one in recording.settings.axes or "" if one in letters]


def inward(recording: Recording, result: np.ndarray) -> np.ndarray:
    """A result with its spatial axes in the order Z, Y, X."""
    if not recording.axes or not recording.settings.axes:
        return result
    return result.transpose([recording.settings.axes.index(one) for one in recording.axes])
