"""Solves a region of the frame on show, again and again, each time from where it left off."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._solve.psf import as_split
from ..._spec.methods import CONVEX, chosen_solver
from ..._spec.result import Notice, Tuning, in_step
from ...pipeline._joint import Known
from ...pipeline._task import Blank, Copy, Subvolume
from ...pipeline.tiling import overlaps
from .cache import Cache
from .methods import strength_text
from .planned import Planned
from .regions import (
    PREVIEW_VOXELS,
    Box,
    ViewRegion,
    overlap,
    region_around,
    volume,
    widest_region,
    within,
)
from .request import Request
from .updates import Picture
from .workers import CancelToken, Messages, Throttle

if TYPE_CHECKING:
    from ..._solve.run import Run

# Between the first picture and the last, each repaint would take time from the solver.
_SECONDS_BETWEEN_PICTURES = 0.25
# In a hazy stack, a cut through a thick body is felt over this many widths of the PSF's near part.
# In a simulated nucleus that takes a preview's error from 41% to 12%.
_HAZY = 1.8


@dataclass(frozen=True, eq=False)
class Patch:
    """A picture of a region, for the preview or for a panel."""

    slot: str
    request: Request
    region: ViewRegion
    picture: Picture
    strength: str
    settled: bool
    notices: tuple[Notice, ...] = ()
    """Of the corrections that were made to its pixels."""


class RegionSolve:
    """The runs, one for each shown channel, on one region at one strength."""

    def __init__(
        self,
        planned: Planned,
        region: ViewRegion,
        tunings: list[Tuning],
        token: CancelToken,
        earlier: RegionSolve | None = None,
        known: Known | None = None,
    ) -> None:
        """`earlier` is taken over, and must not be used again. `known` lets frames be tied."""
        self.planned, self.region, self.tunings = planned, region, tunings
        request = planned.request
        self._pixels = _pixels_key(planned)
        # The others have no one minimum to reach, so where they start decides where they end.
        self._cold = chosen_solver(planned.settings) not in CONVEX
        joint = known and planned.joint_task(region.solved, known)
        self._cold |= joint is not None
        if earlier and (earlier._pixels != self._pixels or earlier._cold or self._cold):
            earlier = None
        whole = volume(region.solved) == math.prod(planned.recording.layout.frame_shape)
        exact = whole and not request.provisional
        if earlier and exact and earlier.planned.request.provisional:
            earlier = None  # What follows a first guess starts as a run does, and ends like it.
        same = earlier is not None and earlier.region.solved == region.solved
        channels = request.shown_channels
        self.parts: list[Subvolume] = (
            earlier.parts
            if earlier and same
            else [planned.read(one, region.solved) for one in channels]
        )
        self.psfs = [planned.psf(channel) for channel in channels]
        same = same and earlier is not None and all(map(operator.is_, earlier.psfs, self.psfs))
        self.runs: list[Run | Copy] = []
        self._joint = joint.start(cancelled=token.cancelled) if joint else None
        for number, (part, tuning) in enumerate(zip(self.parts, tunings, strict=True)):
            warm = earlier.runs[number] if earlier and same else None
            moved = not same and not tuning.adaptive  # Weights bring a better start of their own.
            start = earlier._start_for(number, region) if earlier and moved else None
            task = planned.examined(channels[number]).task(part, tuning)
            if self._joint:
                run = self._joint.runs[number]
            else:
                run = task.start(warm=warm, start=start, cancelled=token.cancelled, repeatable=True)
            if isinstance(run, Blank):
                raise ValueError("No pixel in view is observed. Move to a part that is not masked.")
            self.runs.append(run)

    def is_of(self, planned: Planned, region: ViewRegion, tunings: list[Tuning]) -> bool:
        """Whether this is the solve that is asked for, so that it only has to go on."""
        own, other = self.planned.request, planned.request
        alike = (own.frame_key, own.channel) == (other.frame_key, other.channel)
        psfs = map(planned.psf, other.shown_channels)
        return (
            alike
            and (self._pixels, self.region, self.tunings) == (_pixels_key(planned), region, tunings)
            and all(map(operator.is_, self.psfs, psfs))
        )

    def _start_for(self, number: int, region: ViewRegion) -> np.ndarray | None:
        """A first guess for another region, if this one covers most of it."""
        common, zoom = overlap(region.solved, self.region.solved), self.planned.settings.zoom
        if volume(common) < 0.9 * volume(region.solved):
            return None
        known = self.runs[number].image()[within(common, self.region.solved, zoom)]
        missing = [
            ((common[axis][0] - start) * zoom, (stop - common[axis][1]) * zoom)
            for axis, (start, stop) in region.solved.items()
        ]
        return np.pad(known, missing, mode="edge")

    @property
    def strength(self) -> str:
        """That of the current channel, in words."""
        request = self.planned.request
        number = request.shown_channels.index(request.channel)
        if isinstance(self.runs[number], Copy):
            return "left unchanged"
        return strength_text(request.method, self.tunings[number])

    def __iter__(self) -> Iterator[float]:
        """Advance every run by one iteration, and yield the share that is done."""
        return (step.fraction for step in self._joint or in_step(self.runs))

    @property
    def notices(self) -> tuple[Notice, ...]:
        request = self.planned.request
        source, named = request.source, request.source.channel_count > 1
        return tuple(
            notice.about(source.channel_label(channel)) if named else notice
            for channel, part in zip(request.shown_channels, self.parts, strict=True)
            for notice in part.notices
        )

    def picture(self) -> Picture:
        index = within(self.region.shown, self.region.solved, self.planned.settings.zoom)
        return self.planned.picture([run.image()[index] for run in self.runs], self.region.shown)


def _pixels_key(planned: Planned) -> object:
    request = planned.request
    return request.pixels_key, planned.place(request.shown_channels[0]), planned.entry


def region_for(planned: Planned, wanted: Box, most_voxels: float = PREVIEW_VOXELS) -> ViewRegion:
    """`wanted` with the margin that the PSF calls for, reduced if that is too much to solve."""
    zoom, ndim = planned.settings.zoom, len(planned.spatial)
    # All channels get the same region, since they may be shown over one another.
    each = [overlaps(planned.psf(channel), ndim, zoom) for channel in planned.request.channels]
    margins = dict(zip(planned.spatial, np.max(each, axis=0).tolist(), strict=True))
    sizes, most = planned.request.source.sizes, most_voxels / zoom**ndim
    psfs = map(planned.psf, planned.request.channels)
    hazy = [psf.shape[-1] for psf in psfs if as_split(psf).haze is not None]
    if hazy and ndim == 3:
        return widest_region(wanted, sizes, margins, math.ceil(_HAZY * max(hazy) / zoom), most)
    return region_around(wanted, sizes, margins, most)


def shown_tunings(cache: Cache, request: Request, token: CancelToken) -> list[Tuning]:
    return [cache.tuning(request, channel, token) for channel in request.shown_channels]


class Patcher:
    """Holds the last solve of each slot. Only one task at a time may use it."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._solves: dict[str, RegionSolve] = {}

    def patches(self, requests: Mapping[str, Request], wanted: Box, token: CancelToken) -> Messages:
        """Solve what is wanted of each slot's request, all in step, yielding a `Patch` at times."""
        waiting = list(requests)
        going: dict[str, tuple[Iterator[float], Throttle]] = {}
        while waiting:
            for slot in list(waiting):
                if slot not in going:
                    steps = iter(self._begin(slot, requests[slot], wanted, token))
                    going[slot] = steps, Throttle(token, _SECONDS_BETWEEN_PICTURES, share=0.25)
                (steps, throttle), solve = going[slot], self._solves[slot]
                token.check()
                settled = next(steps, None) is None
                if settled:
                    waiting.remove(slot)
                if settled or throttle.due:
                    with throttle:
                        picture = solve.picture()
                    shown = solve.region, picture, solve.strength, settled, solve.notices
                    yield Patch(slot, requests[slot], *shown)

    def _begin(self, slot: str, request: Request, wanted: Box, token: CancelToken) -> RegionSolve:
        planned = self._cache.plan(request, token)
        tunings = shown_tunings(self._cache, request, token)
        token.check()
        earlier = self._solves.pop(slot, None)
        region = region_for(planned, wanted, PREVIEW_VOXELS / planned.tied_frames)
        if (
            earlier is not None
            and earlier.planned.request.plan_key == request.plan_key
            and earlier.planned.tied_frames == planned.tied_frames
            and earlier.region.serves({axis: wanted[axis] for axis in planned.spatial})
        ):
            region = earlier.region
        if earlier is None or not earlier.is_of(planned, region, tunings):
            known = partial(self._cache.calibration, request, token)
            earlier = RegionSolve(planned, region, tunings, token, earlier, known)
        self._solves[slot] = earlier
        return earlier


def whole_or_view(planned: Planned, box: Box | None, most_voxels: float) -> ViewRegion:
    """The whole frame or, if that is too much, what is on show."""
    sizes = planned.request.source.sizes
    whole = {axis: (0, sizes[axis]) for axis in planned.spatial}
    fits = math.prod(sizes[axis] * zoom for axis, zoom in planned.zoom.items()) <= most_voxels
    return region_for(planned, whole, math.inf) if fits else region_for(planned, box or whole)
