"""Where a box of the result was recorded, if drift or a chromatic shift moved it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import like
from .._core.operators.displacement import Displaced, Unblurred

# In pixels. A magnification or rotation that moves no pixel of a box farther than this is left out.
_NEGLIGIBLE = 0.03
# The result is estimated this many voxels beyond what was recorded. Farther out it is dark.
_ESTIMATED = 3


@dataclass(frozen=True)
class Placement:
    """What the result shows at r was recorded at `r + shift + slope (r - middle)`, in voxels."""

    shift: tuple[float, ...]
    slope: tuple[tuple[float, ...], ...] = ((0.0, 0.0), (0.0, 0.0))
    """A matrix over y and x."""
    shape: tuple[int, ...] = ()
    recorded: tuple[slice, ...] = ()
    """Of a box: its shape, and the part of it that the camera saw."""

    def of_box(self, box: Sequence[range], shape: Sequence[int]) -> tuple[list[int], Placement]:
        """From a frame's: how far aside to read the box's pixels, and what is left to the blur."""
        middle = np.array([one.start + one.stop for one in box]) / 2 - np.divide(shape, 2)
        shift = np.array(self.shift)
        shift[-2:] += np.dot(self.slope, middle[-2:])
        whole = np.rint(shift).astype(int).tolist()
        recorded = tuple(
            slice(*np.clip([-one.start - step, size - one.start - step], 0, len(one)).tolist())
            for one, step, size in zip(box, whole, shape, strict=True)
        )
        rest = tuple((shift - whole).tolist())
        return whole, Placement(rest, self.slope, tuple(map(len, box)), recorded)

    def within(self, region: Sequence[slice]) -> Placement:
        """For a part of a box whose pixels have been read."""
        box = [range(size)[span] for span, size in zip(region, self.shape, strict=True)]
        whole, part = self.of_box(box, self.shape)
        recorded = tuple(
            slice(*np.clip([span.start - one.start, span.stop - one.start], 0, len(one)).tolist())
            for span, one in zip(self.recorded, box, strict=True)
        )
        return Placement(
            tuple(np.add(whole, part.shift).tolist()), self.slope, part.shape, recorded
        )

    def padded(self, pixels: np.ndarray, mask: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """From the recorded part, the whole box and its mask."""
        if pixels.shape == self.shape and all(one.stop > one.start for one in self.recorded):
            return pixels, mask
        seen, widths = np.zeros(self.shape, bool), []
        if all(one.stop > one.start for one in self.recorded):
            seen[self.recorded] = True if mask is None else mask
        for span, own, size in zip(self.recorded, pixels.shape, self.shape, strict=True):
            widths.append((before := min(span.start, size - own), size - own - before))
        return np.pad(pixels, widths, "edge"), seen

    def darken(self, image: np.ndarray, zoom: int, dark: float) -> None:
        """Blank what lies far from all that was recorded, in place."""
        for axis, span in enumerate(self.recorded):
            lines, reach = np.moveaxis(image, axis, 0), _ESTIMATED * (span.stop > span.start)
            lines[: max(span.start - reach, 0) * zoom] = lines[(span.stop + reach) * zoom :] = dark


def _displaced(blur: Any, problem: Any, placement: Placement) -> Any:
    grid, zoom = problem.grid, problem.settings.zoom
    halves = [(part.stop - part.start) / 2 for part in grid.field[-2:]]
    slope = None
    if (np.abs(placement.slope) @ halves).max() > _NEGLIGIBLE:
        inverse = np.linalg.inv(np.eye(2) + placement.slope) - np.eye(2)
        slope = tuple(map(tuple, inverse.tolist()))
    if slope is None and not any(placement.shift):
        return None
    return Displaced(grid, blur, tuple(zoom * step for step in placement.shift), slope)


def placed(problem: Any, placement: Placement) -> Any:
    """A `BoxProblem` whose blur also moves the image to where it was recorded."""
    blur = _displaced(problem.blur, problem, placement)
    return problem if blur is None else problem.blurred_by(blur)


def move(problem: Any, source: Placement | None, target: Placement | None) -> Displaced | None:
    """What takes an image from one channel's place to another's; None if they share it."""
    source, target = (
        one or Placement((0.0,) * len(problem.grid.shape)) for one in (source, target)
    )
    stretch = (np.eye(2) + target.slope) @ np.linalg.inv(np.eye(2) + source.slope)
    between = Placement(
        tuple(np.subtract(target.shift, source.shift).tolist()),
        tuple(map(tuple, (stretch - np.eye(2)).tolist())),
    )
    one = like(np.ones((), np.float32), problem.data.y)
    return _displaced(Unblurred(problem.grid, one), problem, between)
