"""The part of a recording that the evidence for one frame is taken from, and its two halves."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from itertools import product

import numpy as np

from ..._solve.psf import WholePsf
from ..._spec.result import Poll, Report, checkpoint_for, unheard
from ...optics.psf import Psf
from .._calibration import ChannelCalibration
from .._examine import at_one_ceiling, examine, time_axis
from .._job import Job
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


def frames_needed(recording: Recording, frame: Frame) -> dict[int, range]:
    """Along each axis that is not spatial: every channel, and the time points that share light."""
    layout, settings = recording.layout, recording.settings
    spans = {
        axis: range(layout.shape[axis]) if axis in layout.channel_axes else range(at, at + 1)
        for axis, at in enumerate(frame.index)
        if isinstance(at, int)
    }
    if (settings.temporal or settings.stabilise) and (time := time_axis(recording)) in spans:
        assert time is not None
        count, at = layout.shape[time], spans[time].start
        reach = count if settings.stabilise else _NEIGHBOURS
        spans[time] = range(max(at - reach, 0), min(at + reach + 1, count))
    return spans


class Excerpt:
    """A box of a frame, with the frames that it depends on: corrected, in memory, and split.

    Its halves are recordings like any other, so they are restored by a `Job`, with all that the
    settings ask for. What comes out lies on the result's grid, along (z, y, x).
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
        read, region = box, None
        if settings.region is not None:
            read = tuple(
                slice(max(span.start - _AROUND, 0), min(span.stop + _AROUND, size))
                for span, size in zip(box, layout.frame_shape, strict=True)
            )
            inner = [(a.start - b.start, a.stop - b.start) for a, b in zip(box, read, strict=True)]
            region = tuple(inner[axis] for axis in _given_order(recording))
        spans = frames_needed(recording, frame)
        sizes = iter(span.stop - span.start for span in read)
        shape = tuple(
            len(spans[n]) if n in spans else next(sizes) for n in range(len(layout.shape))
        )
        own = replace(layout, shape=shape)

        def local(index: Sequence[int | slice]) -> Frame:
            return own.frame_at(
                [spans[n].index(at) if n in spans else at for n, at in enumerate(index)]
            )  # type: ignore[arg-type]

        self._frame = local(frame.index)
        self._pixels, self._apart = np.zeros((2, *shape), np.float32)
        seen, rng = np.ones(shape, bool), np.random.default_rng(settings.seed or 0)
        self._known = [replace(one, faults=None) for one in calibrated]
        for index in product(*(spans.get(n, [slice(None)]) for n in range(len(shape)))):  # type: ignore[arg-type]
            checkpoint_for(cancelled)()
            one = layout.frame_at(index)
            if (tuning := calibrated[one.channel].tuning) is None:
                continue
            examined, place = examine(recording, one, calibrated[one.channel]), local(index).index
            pixels, mask = at_one_ceiling(examined.subvolume(read).corrected(), examined.faults)
            seen[place], tuning = True if mask is None else mask, examined.suited(tuning)
            self._pixels[place] = pixels
            self._apart[place] = split(np.where(seen[place], pixels, np.nan), tuning.noise, rng)
            if one.channel != frame.channel or one.number == frame.number:
                known = self._known[one.channel]
                self._known[one.channel] = replace(known, tuning=for_a_half(tuning))
        self.recorded = np.where(seen, self._pixels, np.nan)[self._frame.index]
        """The frame's own pixels as corrected, with NaN where they are not observed."""

        same = own.frame_shape == layout.frame_shape
        alike = copy.copy(recording)
        alike.layout, alike.mask = own, None if seen.all() else seen
        alike.image, alike.calibration = self._pixels, None
        alike.seen = {
            k: v for k, v in recording.seen.items() if isinstance(v, Psf | WholePsf) and same
        }
        boundary = settings.boundary if same else "free"
        self._recording = alike.with_settings(
            replace(
                settings,
                corrections=False,
                bleach_correction=False,
                region=region,
                boundary=boundary,
            )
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
        job = Job(half, only, memory=memory)  # type: ignore[arg-type]
        job.use([self._known[channel] for channel in job.channels])
        with closing(job.run(self._cancelled)) as steps:
            for step in steps:
                progress(step.fraction)
        index = tuple(0 if n in only else at for n, at in enumerate(self._frame.index))
        return np.array(inward(half, job.result().image)[index], np.float32)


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
