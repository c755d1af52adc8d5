"""The part of a frame that a preview solves: what is looked at, and a margin that is not shown."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

Box = Mapping[str, tuple[int, int]]
"""Start and stop along each of some axes."""

PREVIEW_VOXELS = 2**22
# Planes on either side of the one on show that are shown too, so that small steps solve nothing.
_SPARE_PLANES = 2
_LEAST_SIDE = 32


@dataclass(frozen=True)
class ViewRegion:
    """What is shown, within what is solved."""

    shown: Box
    solved: Box
    reduced: bool = False
    """Whether it is only the middle of what was wanted."""

    def serves(self, wanted: Box) -> bool:
        """Whether it covers `wanted` without being much more work than a region made for that."""
        plane = [axis for axis, (start, stop) in wanted.items() if stop - start > 1]
        area = math.prod(wanted[axis][1] - wanted[axis][0] for axis in plane)
        own = math.prod(self.shown[axis][1] - self.shown[axis][0] for axis in plane)
        return overlap(self.shown, wanted) == dict(wanted) and area > 0.4 * own


def region_around(
    wanted: Box, sizes: Mapping[str, int], margins: Mapping[str, int], most_voxels: float
) -> ViewRegion:
    """The region for `wanted`, along the axes of `margins`, within a frame of these `sizes`."""
    shown = {axis: wanted[axis] for axis in margins}
    for axis, (start, stop) in shown.items():
        if stop - start == 1:
            shown[axis] = max(start - _SPARE_PLANES, 0), min(stop + _SPARE_PLANES, sizes[axis])
    reduced = False
    while True:
        solved = {
            axis: (max(start - margins[axis], 0), min(stop + margins[axis], sizes[axis]))
            for axis, (start, stop) in shown.items()
        }
        longest = max(shown, key=lambda axis: shown[axis][1] - shown[axis][0])
        start, stop = shown[longest]
        if volume(solved) <= most_voxels or stop - start <= _LEAST_SIDE:
            break
        trim = (stop - start) // 16
        shown[longest], reduced = (start + trim, stop - trim), True
    # At the frame's own edge the preview is the full run, so there is nothing to hide.
    for axis, (start, stop) in solved.items():
        first, last = shown[axis]
        shown[axis] = (0 if start == 0 else first, stop if stop == sizes[axis] else last)
    return ViewRegion(shown, solved, reduced)


def widest_region(
    wanted: Box,
    sizes: Mapping[str, int],
    margins: Mapping[str, int],
    across: int,
    most_voxels: float,
) -> ViewRegion:
    """With margins of up to `across` along Y and X, as far as that leaves all of `wanted` shown.

    If that is most of the frame, it is the whole frame, whose picture is that of a run.
    """
    whole = {axis: (0, sizes[axis]) for axis in margins}
    for reach in range(across, 0, -1):
        wider = {**margins, **{axis: max(margins[axis], reach) for axis in "YX"}}
        region = region_around(wanted, sizes, wider, most_voxels)
        if volume(whole) <= min(2 * volume(region.solved), most_voxels):
            return ViewRegion(whole, whole)
        if not region.reduced and volume(region.solved) <= most_voxels:
            return region
    return region_around(wanted, sizes, margins, most_voxels)


def volume(box: Box) -> int:
    return math.prod(max(stop - start, 0) for start, stop in box.values())


def overlap(box: Box, other: Box) -> dict[str, tuple[int, int]]:
    return {
        axis: (max(start, other[axis][0]), min(stop, other[axis][1]))
        for axis, (start, stop) in box.items()
    }


def within(part: Box, whole: Box, zoom: int = 1) -> tuple[slice, ...]:
    """The index of `part` in an array that holds `whole`, on a grid `zoom` times finer."""
    return tuple(
        slice((part[axis][0] - start) * zoom, (part[axis][1] - start) * zoom)
        for axis, (start, _) in whole.items()
    )


# Released names.
Region = ViewRegion
