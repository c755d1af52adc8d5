"""The evidence for one frame of a result."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..._spec.result import Notice, Poll, Report, assumed, doubtful, unheard
from ...optics._resolution import NoSignal, Resolution, checked_plane_or_stack, of_one_image
from .._calibration import ChannelCalibration
from .._deskew import Deskewed, UprightGrid
from .._examine import examine
from .._recording import Recording
from ..layout import Frame
from .detail import peaks_of, support
from .excerpt import Excerpt, chosen_box, corner_in_result, frames_needed, wanted_box
from .sharpness import checked_against, of_halves, within_the_psf
from .strength import judge_strength, near_psf, width_of

_PROCESSED = doubtful(
    "evidence-processed",
    "The recording has been smoothed or resampled, so its noise cannot be split in two. More may "
    "pass as real than is, and no resolution is given.",
)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What two independent halves of the photons say of one plane or stack of a result."""

    image: np.ndarray
    """The result, or the part of it that was examined."""
    support: np.ndarray
    """Each voxel's detail as a multiple of the least that counts as real."""
    peaks: np.ndarray
    """True at each local maximum that looks like a spot, whether or not it is real."""
    before: Resolution | None
    after: Resolution | None
    """Either is None if there is no detail to measure it on."""
    notices: tuple[Notice, ...] = ()
    """Such as that the strength is too low or too high."""
    corner: tuple[int, ...] = ()
    """Where `image` begins in the result."""
    means: tuple[float, float] = (math.nan, math.nan)
    """Of the recording, laid on the grid of `image`, and of its restored halves."""

    @property
    def real(self) -> np.ndarray:
        """True where the result's detail stands above what noise alone would make."""
        return self.support >= 1

    def __str__(self) -> str:
        count, real = np.count_nonzero(self.peaks), np.count_nonzero(self.peaks & self.real)
        if not count:
            return "The result has no peaks that look like spots."
        return f"Peaks that stand above the noise: {real} of {count}."


@dataclass(frozen=True, eq=False)
class Subject:
    """One frame of a result, and all that it was made from."""

    recording: Recording
    calibrated: Sequence[ChannelCalibration]
    """For each channel of the recording, with the strength that was used."""
    frame: Frame
    result: Any
    """Along (z, y, x). It may be lazy."""
    voxel_um: tuple[float, ...] | None
    """The result's. Without it, the resolutions are in its voxels."""
    factor: float | None
    """The strength as a multiple of the automatic one, if that is known."""
    memory: int | str | None = None


def weigh(
    subject: Subject,
    most: float = math.inf,
    centre: Sequence[float] | None = None,
    cancelled: Poll | None = None,
    progress: Report = unheard,
) -> Evidence:
    """Of a frame of over `most` voxels, only a box is examined: at `centre`, or the busiest."""
    recording, frame, settings = subject.recording, subject.frame, subject.recording.settings
    if frame.channel in recording.passed_through:
        raise ValueError("This channel was left as it was recorded. Choose one that was restored.")
    frames = math.prod(map(len, frames_needed(recording, frame).values()))
    whole = wanted_box(recording)
    box = chosen_box(recording, frame, most * recording.layout.channels / frames, centre)
    excerpt = Excerpt(recording, subject.calibrated, frame, box, cancelled)
    halves = _filled(excerpt.restored(subject.memory, lambda share: progress(0.9 * share)))
    recorded = _filled(excerpt.unrestored(subject.memory))
    noise = (recorded[0] - recorded[1]) / 2

    notices: list[Notice] = []
    part = tuple(
        slice((span.start - of.start) * settings.zoom, (span.stop - of.start) * settings.zoom)
        for span, of in zip(box, whole, strict=True)
    )
    if box != whole:
        down, across = (f"{span.start} to {span.stop - 1}" for span in box[-2:])
        text = f"The evidence is from rows {down} and columns {across} of the recording."
        notices.append(assumed("evidence-part", text))
    # A stage scan is weighed on its recorded grid, where the halves stand in for an upright result.
    if settings.deskew:
        image = (halves[0] + halves[1]) / 2
    else:
        image = np.asarray(subject.result[part], np.float32)

    examined = examine(recording, frame, known := subject.calibrated[frame.channel])
    voxel, width = subject.voxel_um or (1.0,) * image.ndim, width_of(examined)

    def of_the_recording() -> Resolution:
        pixels = checked_plane_or_stack(excerpt.recorded, "image")
        found = of_one_image(pixels, [step * settings.zoom for step in voxel[-pixels.ndim :]])
        return checked_against(found, near_psf(examined), voxel)

    def of_the_result() -> Resolution:
        found = of_halves(halves, noise, voxel)
        return within_the_psf(found, near_psf(examined), voxel)

    before = _measured(of_the_recording)
    after = before and _measured(of_the_result)
    if recording.stage:
        before, after = (one and _in_the_planes(one) for one in (before, after))
    if before and any(one.kind == "resolution-processed" for one in before.notices):
        before = after = None
        notices.append(_PROCESSED)
    assert known.tuning is not None
    notices += filter(None, [judge_strength(examined, known.tuning, subject.factor, cancelled)])
    (finite,) = _filled([image])
    maps = image, support(finite, halves, noise, width), peaks_of(finite, noise, width)
    if recording.stage and settings.deskew:
        maps = _upright(UprightGrid(recording.stage, str(settings.deskew), image.shape), *maps)
        maps = (np.asarray(subject.result, np.float32) if box == whole else maps[0]), *maps[1:]
    return Evidence(
        *maps,
        before,
        after,
        tuple(notices),
        corner_in_result(recording, box),
        (float(np.mean(recorded, dtype=float)), float(np.mean(halves, dtype=float))),
    )


def result_frame(data: Any, axes: str, recording: Recording, frame: Frame) -> Any:
    """A frame, along (z, y, x), out of the result of a recipe whose axes have these letters."""
    spatial = "ZYX"[-len(recording.layout.spatial) :]
    place = dict(zip(recording.account.metadata.axes, frame.index, strict=True))
    data = data[tuple(slice(None) if axis in spatial else place.get(axis, 0) for axis in axes)]
    left = [axis for axis in axes if axis in spatial]
    data = data.transpose([left.index(axis) for axis in spatial if axis in left])
    return data if len(left) == len(spatial) else data[None]  # A file has no axis of length 1.


def _in_the_planes(found: Resolution) -> Resolution:
    """A sheared stack's first axis is not the optical one, so it gives no axial figure."""
    notices = tuple(one for one in found.notices if one.kind != "resolution-z-step")
    return replace(found, axial_um=None, notices=notices)


def _upright(grid: UprightGrid, *maps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The image, its support and its peaks."""
    image, real, peaks = (
        Deskewed(one.astype(np.float32), (0, 1, 2), grid, [0, 0, 0])[:, :, :] for one in maps
    )
    return image, real, (peaks > 0.1) & (peaks == ndimage.maximum_filter(peaks, 3))


def _measured(measure: Callable[[], Resolution]) -> Resolution | None:
    try:
        return measure()
    except NoSignal:
        return None


def _filled(images: Sequence[np.ndarray]) -> Any:
    """What is not observed is alike in both halves."""
    finite = np.isfinite(images[0])
    if finite.all():
        return tuple(images)
    level = np.median(images[0][finite]) if finite.any() else 0
    return tuple(np.where(finite, one, level).astype(np.float32) for one in images)


def in_words(found: Resolution | None, unit: str) -> str:
    """Such as "0.25 µm across, 0.71 µm along z"."""
    if found is None:
        return "not measurable"
    if found.axial_um is None:
        return f"{found.lateral_um:.3g} {unit}"
    return f"{found.lateral_um:.3g} {unit} across, {found.axial_um:.3g} {unit} along z"
