"""A box of a frame with all that restoring it takes, so that any thread or worker can do it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core import devices
from .._solve.objective import device_of
from .._solve.pixels import any_observed
from .._solve.placement import Placement
from .._solve.psf import AnyPsf
from .._spec.result import (
    Cancelled,
    Noise,
    Notice,
    Poll,
    Progress,
    Result,
    Tuning,
    Watcher,
    as_notice,
    assumed,
    done,
    doubtful,
    result_dtype,
    unheard,
)
from .._spec.settings import Settings
from .layout import Frame
from .memory import TooLarge, release_freed
from .tiling import Tiling, plan_tiles

if TYPE_CHECKING:
    from .._estimate.faults.correction import Corrected, Faults
    from .._solve.run import Run

UNOBSERVED = doubtful(
    "unobserved",
    "A frame or tile has no observed pixel, like a dropped frame, and was filled with the dark "
    "level.",
)
NO_ROOM = assumed("device-memory", "The GPU had no room for this work, so the CPU was used.")
# After a device has run out of memory, tiles may take this share of what they took.
_SMALLER = 0.55
OF_EACH_FRAME = ("saturated", "not-finite")
"""The kinds of notice that tuning gives for its sample, and each run for its own pixels."""


@dataclass(frozen=True, eq=False)
class Correction:
    """What is still to be done to the pixels of a box, which are read with a halo."""

    faults: Faults
    inner: tuple[slice, ...]
    """The box itself, within them."""

    def __call__(self, pixels: np.ndarray, mask: np.ndarray | None) -> Corrected:
        if pixels.ndim == 3:
            return self.faults.correct(pixels, mask, self.inner)
        done = self.faults.correct(
            pixels[None], None if mask is None else mask[None], (slice(None), *self.inner)
        )
        return done._replace(
            pixels=done.pixels[0], mask=None if done.mask is None else done.mask[0]
        )


@dataclass(frozen=True, eq=False)
class Subvolume:
    """The pixels of a box in a frame. They are lazy if the image is, until they are read."""

    frame: Frame
    corner: tuple[int, ...]
    """Where the box begins in the frame, on the image's grid."""
    pixels: Any
    mask: Any
    correction: Correction | None = None
    """Until it is made, the pixels and the mask have a halo."""
    notices: tuple[Notice, ...] = ()
    """Of the corrections that were made."""
    ceiling: float | None = None
    """From which level the pixels count as clipped, if corrections have changed their values."""
    placement: Placement | None = None
    """What is left for the blur to do, of pixels that were read aside by whole voxels."""
    unpadded: bool = False
    """Whether the pixels still lack the part of the box that lies beyond the frame."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The box's."""
        if self.placement is not None and self.unpadded:
            return self.placement.shape
        if self.correction is None:
            return tuple(self.pixels.shape)
        return tuple(span.stop - span.start for span in self.correction.inner)

    def corrected(self) -> Subvolume:
        """The same in memory, and corrected. Every pixel that a run sees comes through here."""
        pixels, mask = np.asarray(self.pixels), None if self.mask is None else np.asarray(self.mask)
        part = replace(self, pixels=pixels, mask=mask, correction=None, unpadded=False)
        if self.correction is not None:
            part = replace(part, **self.correction(pixels, mask)._asdict())
        if self.placement is not None and self.unpadded:
            pixels, mask = self.placement.padded(part.pixels, part.mask)
            part = replace(part, pixels=pixels, mask=mask)
        return part


@dataclass(frozen=True, eq=False)
class Task:
    """`ExaminedFrame.task` makes one. It can be pickled, and holds only the pixels it needs."""

    part: Subvolume
    psf: AnyPsf
    settings: Settings
    tuning: Tuning
    unchanged: bool = False
    """Whether the pixels are only to be copied."""
    around: Subvolume | None = None
    """The box with the part of the frame whose haze reaches it, if the PSF has a haze."""

    def start(
        self,
        *,
        warm: Run | StandIn | None = None,
        start: np.ndarray | None = None,
        cancelled: Poll | None = None,
        report: Watcher = unheard,
        repeatable: bool = False,
    ) -> Run | StandIn:
        """The engine's run, whose `warm` and `start` these are; a `Blank` if nothing was seen."""
        from .._solve.run import Run

        part, tuning, stand_in = self.read()
        if stand_in is not None:
            return stand_in
        warms = isinstance(warm, Run) and warm.can_warm(self.settings, tuning)
        return Run(
            part.pixels,
            # A warm start has the blur already, so the surroundings are not read again.
            self.psf if warms else self.own_psf(),
            self.settings,
            tuning,
            part.mask,
            warm=warm if isinstance(warm, Run) else None,
            start=start,
            cancelled=cancelled,
            report=report,
            repeatable=repeatable,
            placement=part.placement,
        )

    def read(self) -> tuple[Subvolume, Tuning, StandIn | None]:
        """The corrected pixels, their tuning, and what stands in if there is nothing to solve."""
        part = self.part.corrected()
        if self.unchanged:
            return part, self.tuning, Copy(part, self.settings.zoom)
        tuning, seen = self._tuning_for(part), any_observed(part.pixels, part.mask)
        return part, tuning, None if seen else Blank(part, self.settings, tuning)

    @property
    def members(self) -> tuple[Task, ...]:
        """As a `JointTask` has them, so that schedulers treat both alike."""
        return (self,)

    def with_members(self, members: Sequence[Task]) -> Task:
        return members[0]

    def own_psf(self) -> AnyPsf:
        from .._solve.start import psf_for_box

        seen = self.around and self.around.corrected()
        around = (seen.corner, seen.pixels, seen.mask) if seen else None
        return psf_for_box(self.psf, self.part.corner, self.settings.zoom, around)

    def solve(self, report: Watcher = unheard, cancelled: Poll | None = None) -> Result:
        """Run to the end, as a dask task does: in smaller tiles, if the device has no room."""
        report, settings = report if callable(report) else unheard, self.settings
        budget, shape = devices.room(device_of(settings)), self.part.shape
        while True:
            try:
                tiling = plan_tiles(shape, self.psf, settings, budget)
            except TooLarge:
                on_cpu = replace(self, settings=replace(settings, device=devices.CPU))
                result = on_cpu.solve(report, cancelled)
                return replace(result, notices=(*result.notices, NO_ROOM))
            with suppress(devices.DeviceFull):
                if tiling.count == 1:
                    return self._solve_whole(report, cancelled)
                return self._solve_tiles(tiling, report, cancelled)
            budget = _SMALLER * tiling.memory(
                None if self.psf is None else self.psf.shape, settings
            )

    def _solve_whole(self, report: Watcher, cancelled: Poll | None) -> Result:
        release_freed()
        run = self.start(cancelled=cancelled, report=report)
        release_freed()  # The first guess leaves gaps of other sizes than the solver's arrays.
        for progress in run:
            if cancelled is not None and cancelled():
                raise Cancelled
            report(progress)
        return run.result()

    def _solve_tiles(self, tiling: Tiling, report: Watcher, cancelled: Poll | None) -> Result:
        whole = self.part.corrected()
        results: list[Result] = []
        image = np.zeros(np.multiply(whole.shape, tiling.zoom), result_dtype(whole.pixels.dtype))

        def of_all(step: Progress) -> None:
            report(replace(step, fraction=(len(results) + step.fraction) / tiling.count))

        for tile in tiling.tiles():
            part = replace(
                whole,
                corner=tuple(
                    at + span.start for at, span in zip(whole.corner, tile.region, strict=True)
                ),
                pixels=whole.pixels[tile.region],
                mask=None if whole.mask is None else whole.mask[tile.region],
                placement=whole.placement and whole.placement.within(tile.region),
            )
            task = replace(self, part=part, around=self.around or whole)
            result = task._solve_whole(of_all, cancelled)
            image[tile.kept] += tiling.weighted(tile, result.image)
            results.append(replace(result, image=image))
        text = f"The GPU had too little memory, so the work was cut into {tiling.count} tiles."
        said = {as_notice(one).kind: one for result in results for one in result.notices}
        return replace(
            max(results, key=lambda one: one.iterations),
            objective=sum(one.objective for one in results),
            converged=all(one.converged for one in results),
            notices=(*said.values(), done("device-memory", text)),
        )

    def _tuning_for(self, part: Subvolume) -> Tuning:
        """Tuning saw only a sample, which may have stayed below the camera's ceiling."""
        from .._estimate.faults.limits import find_saturation

        tuning, pixels = self.tuning, part.pixels
        kept = tuple(one for one in tuning.notices if as_notice(one).kind not in OF_EACH_FRAME)
        noise, known = tuning.noise, tuning.noise.saturation
        unclipped = known is None or (
            pixels.dtype.kind in "ui" and known == np.iinfo(pixels.dtype).max
        )
        if part.ceiling is not None:
            noise = replace(noise, saturation=part.ceiling if part.ceiling < np.inf else None)
        elif self.settings.saturation == "auto" and unclipped:
            found = find_saturation([pixels], any_value=self.settings.noise != "gaussian")
            # A plateau that is no brighter than what tuning saw cannot be the ceiling.
            if found is not None and found > tuning.dark_level + tuning.background + tuning.peak:
                noise = replace(noise, saturation=found)
        return replace(tuning, noise=noise, notices=(*kept, *part.notices))


class Blank:
    """Stands in for the run of a box in which nothing was observed."""

    def __init__(self, part: Subvolume, settings: Settings, tuning: Tuning) -> None:
        self._shape = tuple(size * settings.zoom for size in part.pixels.shape)
        self._tuning = tuning

    def __iter__(self) -> Iterator[Progress]:
        return iter(())

    def image(self) -> np.ndarray:
        lower, upper = self._tuning.bounds
        level = np.clip(self._tuning.dark_level, lower, np.inf if upper is None else upper)
        return np.full(self._shape, level, np.float32)

    def result(self) -> Result:
        tuning = self._tuning
        return Result(
            self.image(),
            tuning.tau,
            0.0,
            0,
            True,
            tuning.noise,
            notices=(*tuning.notices, UNOBSERVED),
        )


class Copy:
    """Stands in for the run of a channel that is left unchanged. A zoom interpolates linearly."""

    def __init__(self, part: Subvolume, zoom: int) -> None:
        self._pixels, self._zoom = part.pixels, zoom

    def __iter__(self) -> Iterator[Progress]:
        return iter(())

    def image(self) -> np.ndarray:
        image, zoom = self._pixels.astype(result_dtype(self._pixels.dtype)), self._zoom
        for axis, size in enumerate(image.shape if zoom > 1 else ()):
            rise = np.diff(image, axis=axis, append=image.take([-1], axis))
            steps = [image, *(image + rise * (step / zoom) for step in range(1, zoom))]
            shape = (*image.shape[:axis], size * zoom, *image.shape[axis + 1 :])
            image = np.stack(steps, axis + 1).reshape(shape)
        return image

    def predicted(self) -> np.ndarray:
        """The recording that the image would give, which is the one it came from."""
        return self._pixels.astype(result_dtype(self._pixels.dtype))

    def result(self) -> Result:
        return Result(self.image(), 0.0, 0.0, 0, True, Noise(0.0))


StandIn = Blank | Copy
