"""Solves a region of the frame on show, again and again, each time from where it left off."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...engine.capabilities import chosen_solver
from ...engine.result import Tuning, in_step
from ...engine.solvers.table import CONVEX
from ...pipeline.arrays import any_observed
from ...pipeline.tiling import overlaps
from .frames import Frames
from .lanes import Messages, Pace, Ticket
from .messages import Picture
from .methods import strength_text
from .regions import PREVIEW_VOXELS, Box, Region, overlap, region_around, volume, within
from .request import Request
from .workbench import Workbench

if TYPE_CHECKING:
    from ...engine.run import Run

# Between the first picture and the last, each repaint would take time from the solver.
_SECONDS_BETWEEN_PICTURES = 0.25


@dataclass(frozen=True, eq=False)
class Patch:
    slot: str
    request: Request
    region: Region
    picture: Picture
    strength: str
    settled: bool


class RegionSolve:
    """The runs, one for each shown channel, on one region at one strength."""

    def __init__(
        self,
        frames: Frames,
        region: Region,
        tunings: list[Tuning],
        ticket: Ticket,
        earlier: RegionSolve | None = None,
    ) -> None:
        """`earlier` is taken over, and must not be used again."""
        from ...engine.run import Run

        self.frames, self.region, self.tunings = frames, region, tunings
        request = frames.request
        self._pixels = request.plan_key, frames.place(request.shown_channels[0])
        # The others have no one minimum to reach, so where they start decides where they end.
        self._cold = chosen_solver(frames.plan.settings) not in CONVEX
        if earlier and (earlier._pixels != self._pixels or earlier._cold or self._cold):
            earlier = None
        same = earlier is not None and earlier.region.solved == region.solved
        whole = volume(region.solved) == np.prod(frames.experiment.layout.frame_shape)
        self.cuts: list[tuple[np.ndarray, Any]] = earlier.cuts if earlier and same else self._read()
        self.runs: list[Run] = []
        for number, channel in enumerate(request.shown_channels):
            settings = frames.settings(channel)
            image, mask = self.cuts[number]
            run = Run(
                image,
                frames.psf(channel),
                # The edges of a crop are not the image's, so they cannot be joined.
                settings if whole else replace(settings, boundary="free"),
                tunings[number],
                mask,
                warm=earlier.runs[number] if earlier and same else None,
                start=earlier._start_for(number, region) if earlier and not same else None,
                cancelled=ticket.cancelled,
            )
            self.runs.append(run)

    def _read(self) -> list[tuple[np.ndarray, Any]]:
        cuts = []
        for channel in self.frames.request.shown_channels:
            image, mask = self.frames.cut(channel, self.region.solved)
            cuts.append((np.asarray(image), None if mask is None else np.asarray(mask)))
            if not any_observed(*cuts[-1]):
                raise ValueError("No pixel in view is observed. Move to a part that is not masked.")
        return cuts

    def _start_for(self, number: int, region: Region) -> np.ndarray | None:
        """A first guess for another region, if this one covers most of it."""
        common, zoom = overlap(region.solved, self.region.solved), self.frames.plan.settings.zoom
        if volume(common) < 0.9 * volume(region.solved):
            return None
        known = self.runs[number].image()[within(common, self.region.solved, zoom)]
        missing = [
            ((common[axis][0] - start) * zoom, (stop - common[axis][1]) * zoom)
            for axis, (start, stop) in region.solved.items()
        ]
        return np.pad(known, missing, mode="edge")

    def __iter__(self) -> Iterator[float]:
        """Advance every run by one iteration, and yield the share that is done."""
        return (step.fraction for step in in_step(self.runs))

    def picture(self) -> Picture:
        index = within(self.region.shown, self.region.solved, self.frames.plan.settings.zoom)
        return self.frames.picture([run.image()[index] for run in self.runs], self.region.shown)


def region_for(frames: Frames, wanted: Box, most_voxels: float = PREVIEW_VOXELS) -> Region:
    """`wanted` with the margin that the PSF calls for, reduced if that is too much to solve."""
    zoom, ndim = frames.plan.settings.zoom, len(frames.spatial)
    each = [overlaps(frames.psf(channel), ndim, zoom) for channel in frames.request.shown_channels]
    margins = dict(zip(frames.spatial, np.max(each, axis=0).tolist(), strict=True))
    return region_around(wanted, frames.request.source.sizes, margins, most_voxels / zoom**ndim)


def shown_tunings(workbench: Workbench, request: Request, ticket: Ticket) -> list[Tuning]:
    return [workbench.tuning(request, channel, ticket) for channel in request.shown_channels]


class Patcher:
    """Holds the last solve of each slot. Only one task at a time may use it."""

    def __init__(self, workbench: Workbench) -> None:
        self._workbench = workbench
        self._solves: dict[str, RegionSolve] = {}

    def patches(self, requests: Mapping[str, Request], wanted: Box, ticket: Ticket) -> Messages:
        """Solve what is wanted of each slot's request, all in step, yielding a `Patch` at times."""
        going = {}
        for slot, request in requests.items():
            solve = self._begin(slot, request, wanted, ticket)
            going[slot] = solve, iter(solve), Pace(ticket, _SECONDS_BETWEEN_PICTURES, share=0.25)
        while going:
            for slot, (solve, steps, pace) in list(going.items()):
                ticket.check()
                settled = next(steps, None) is None
                if settled:
                    del going[slot]
                if settled or pace.due:
                    with pace:
                        picture = solve.picture()
                    strength = strength_text(requests[slot].method, solve.tunings[0])
                    yield Patch(slot, requests[slot], solve.region, picture, strength, settled)

    def _begin(self, slot: str, request: Request, wanted: Box, ticket: Ticket) -> RegionSolve:
        frames = Frames(request, self._workbench.plan(request, ticket))
        tunings = shown_tunings(self._workbench, request, ticket)
        ticket.check()
        earlier = self._solves.pop(slot, None)
        region = region_for(frames, wanted)
        if (
            earlier is not None
            and earlier.frames.request.plan_key == request.plan_key
            and earlier.region.serves({axis: wanted[axis] for axis in frames.spatial})
        ):
            region = earlier.region
        solve = self._solves[slot] = RegionSolve(frames, region, tunings, ticket, earlier)
        return solve


def whole_or_view(frames: Frames, box: Box | None, most_voxels: float) -> Region:
    """The whole frame or, if that is too much, what is on show."""
    sizes = frames.request.source.sizes
    whole = {axis: (0, sizes[axis]) for axis in frames.spatial}
    fits = math.prod(sizes[axis] * zoom for axis, zoom in frames.zoom.items()) <= most_voxels
    return region_for(frames, whole, math.inf) if fits else region_for(frames, box or whole)
