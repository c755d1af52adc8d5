"""The steps that calibrate a channel, in order. Each settles one field of its calibration."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from .._core.devices import working
from .._estimate import channel as estimate
from .._estimate.crops import fitted_shape, richest_window
from .._estimate.faults import finding
from .._estimate.strength import counting
from .._solve.pixels import any_observed, observed_pixels
from .._solve.steadiness import Clip
from .._spec.methods import FEWEST_FRAMES, wanted_corrections
from .._spec.result import Noise, Poll, Report, Tuning, checkpoint_for, strengthened, unheard
from .._spec.settings import Camera, Settings
from ._calibration import Calibration, ChannelCalibration
from ._examine import ExaminedFrame, examine, psf_planes, read_planes
from ._movie import time_of
from ._recording import Recording
from .layout import Frame

if TYPE_CHECKING:
    from ..optics._fit.fit import Fit
    from ..optics.psf import Psf
    from ._memo import Memo

T = TypeVar("T")

# How many frames of a channel are looked at to calibrate it, and about how many voxels of each.
SAMPLED_FRAMES = 6
_SAMPLED_VOXELS = 250_000
# They are chosen from up to so many at once if those are in memory.
_FRAMES_IN_MEMORY = 200
# An empty frame has no more than this many times the variance of its noise.
_OVER_NOISE = 1.2
# The strength along time is chosen on so many frames, and a box of about this shape in them.
_CLIP = {2: (10, 88, 88), 3: (8, 16, 48, 48)}
# The settings that have no say in a frame's noise or strength, and their defaults.
_LATER: dict[str, Any] = dict.fromkeys(("temporal", "stabilise", "deskew"), False)
_LATER |= dict.fromkeys(("region", "alignment", "crosstalk"))


@dataclass(frozen=True, eq=False)
class Study:
    """One channel of some recordings that were made alike, and the limits of the work on it."""

    recordings: Sequence[Recording]
    channel: int
    memory: float = math.inf
    cancelled: Poll | None = None

    @property
    def settings(self) -> Settings:
        return self.recordings[0].channel_settings[self.channel]

    @property
    def is_copied(self) -> bool:
        return self.channel in self.recordings[0].passed_through

    @property
    def is_fitted(self) -> bool:
        return not self.is_copied and is_fitted(
            self.recordings[0].models[self.channel], self.settings
        )

    def once(self, step: Step, find: Callable[[], T]) -> T:
        """For findings that the other channels' calibrations need too."""
        first, *others = self.recordings
        key = memo_key(step, self.channel, first.settings, ChannelCalibration()), *others
        if key not in first.seen:
            first.seen[key] = find()
        return first.seen[key]

    def richest(self) -> list[tuple[Recording, Frame]]:
        """A few frames, the one that shows the most first."""
        frames = [(one, frame) for one in self.recordings for frame, _ in ranked(one, self.channel)]
        if len(self.recordings) > 1:
            frames.sort(key=lambda pair: -contrast(*pair))
        return frames[:SAMPLED_FRAMES]

    def examined(self, known: ChannelCalibration) -> tuple[list[ExaminedFrame], Settings]:
        """Those frames, and the settings for their corrected pixels, which may hide the ceiling.

        A movie's fading is left in, so that all of its frames have the same noise.
        """
        plane = self.recordings[0].layout.frame_shape[-2:]
        frames = [
            examine(
                one, frame, known.on_planes(plane, one.layout.frame_shape[-2:])[0], unfade=False
            )
            for one, frame in self.richest()
        ]
        found = [one.faults for one in frames if one.faults]
        changed = any(faults.changes_values for faults in found)
        return frames, replace(
            self.settings, saturation=found[0].saturation
        ) if changed else self.settings


def camera_faults(
    study: Study, _: ChannelCalibration, progress: Report
) -> finding.ChannelFaults | None:
    """What all frames share: how values were stored, faulty pixels, fixed stripes and padding."""
    recording, channel, settings = study.recordings[0], study.channel, study.settings
    frames = recording.dark[channel], recording.flat[channel]
    wanted = (
        wanted_corrections(settings)
        or settings.bleach_correction
        or any(one is not None for one in frames)
    )
    if study.is_copied or not wanted:
        return None

    def find() -> finding.ChannelFaults | None:
        sample, psf = _planes(study, recording.layout.frame_shape), psf_planes(recording, channel)
        return finding.study(sample, psf, settings, *frames)

    return study.once(FAULTS, find)


def psf_fit(study: Study, _: ChannelCalibration, progress: Report) -> Fit | None:
    """What was left open of a PSF from optics. All channels agree on the slide's medium."""
    if not study.is_fitted:
        return None
    from ..optics._fit.fit import on_one_slide

    models = study.recordings[0].models
    studies = [replace(study, channel=number) for number in range(len(models))]
    studies = [one for one in studies if one.is_fitted]
    given = {n: psf.optics for n, psf in enumerate(models) if psf and psf.optics}
    fits: dict[int, Fit] = {}
    for one in studies:
        find = partial(_own_fit, one, lambda share: progress((len(fits) + share) / len(studies)))
        fits[one.channel] = one.once(FIT, find)
    return on_one_slide(study.channel, given, fits)


def _own_fit(study: Study, progress: Report) -> Fit:
    """What one channel shows by itself."""
    from ..optics._fit.fit import Fit, fit_optics, kept, obstacle

    recording, settings = study.richest()[0][0], study.settings
    psf = recording.models[study.channel]
    assert psf and psf.optics and psf.voxel_size_um
    voxel = tuple(settings.zoom * size for size in psf.voxel_size_um)
    if notice := obstacle(psf.optics, voxel, recording.layout.frame_shape):
        return Fit(psf.optics, {}, notice)
    known = ChannelCalibration(faults=camera_faults(study, ChannelCalibration(), unheard))
    frames, settings = study.examined(known)
    # No method or strength may change the fit, so of all settings it heeds only a known camera.
    noise = settings.noise if isinstance(settings.noise, Camera) else "auto"
    pixels, mask = frames[0].arrays()
    try:
        tuning = estimate.measure(
            [(pixels, mask)],
            None,
            Settings(noise=noise, saturation=settings.saturation, adaptive=False),
        )
    except ValueError:  # No pixel is usable. The run says so, or fills the frame.
        return Fit(psf.optics, {}, kept("empty"))
    with working(settings.threads, settings.device):
        return fit_optics(
            pixels,
            psf.optics,
            voxel,
            tuning,
            mask,
            thorough=settings.refine_psf is True,
            seed=settings.seed or 0,
            checkpoint=checkpoint_for(study.cancelled),
            progress=progress,
        )


def noise(study: Study, known: ChannelCalibration, progress: Report) -> Tuning:
    """The noise and the bounds, with a first guess at the strength."""
    if study.is_copied:
        return Tuning(0.0, Noise(0.0))
    if _is_blank(study):
        return Tuning(
            study.settings.tau if isinstance(study.settings.tau, float) else 0.0, Noise(0.0)
        )
    frames, settings = study.examined(known)
    psf = frames[0].recording.psf(study.channel, known.fit)
    return estimate.measure([one.arrays() for one in frames], psf, settings, study.memory)


def strength(study: Study, known: ChannelCalibration, progress: Report) -> Tuning | None:
    """Tau, or where Richardson-Lucy stops."""
    tuning = known.tuning
    if tuning is None or study.is_copied or _is_blank(study):
        return tuning
    if estimate.searches(study.settings):
        (best, *_), settings = study.examined(known)
        psf, limits = best.recording.psf(study.channel, known.fit), (study.memory, study.cancelled)
        tuning = estimate.search(*best.arrays(), psf, settings, tuning, *limits, progress)
    return replace(tuning, **strengthened(tuning, study.settings.strength))


def strength_in_time(study: Study, known: ChannelCalibration, progress: Report) -> Tuning | None:
    """How firmly a movie's frames are tied, from a clip around the one that shows the most."""
    if (tuning := known.tuning) is None or study.settings.temporal != "auto":
        return tuning
    recording, frame = study.richest()[0]
    if study.is_copied or _is_blank(study) or recording.duration < FEWEST_FRAMES:
        return replace(tuning, temporal=0.0)
    from .._estimate.temporal import choose_strength
    from ._joint import joint_task

    count, *size = _CLIP[len(recording.layout.spatial)]
    first = max(min(time_of(recording, frame) - count // 2, recording.duration - count), 0)
    span = range(recording.duration)[first : first + count]
    size = list(fitted_shape(recording.layout.frame_shape, tuple(size)))
    box = richest_window(*recording.pixels(frame), tuple(size))
    # No bearing on the strength is worth moving the pixels for, or solving other channels.
    plain = recording.with_settings(replace(recording.settings, stabilise=False, alignment=None))
    tied = replace(known, tuning=replace(tuning, temporal=1.0))
    task = joint_task(plain, [frame], span, box, lambda _: tied, [study.channel])
    members, (clip,), _ = task.solvable()
    if len(members) < FEWEST_FRAMES or not isinstance(clip, Clip):
        return replace(tuning, temporal=0.0)
    checkpoint = counting(checkpoint_for(study.cancelled), progress, [(members[0].image, None)] * 2)
    return replace(tuning, temporal=choose_strength(members, clip, checkpoint))


class Step(NamedTuple):
    find: Callable[[Study, ChannelCalibration, Report], Any]
    field: str
    heeds: Callable[[Settings, ChannelCalibration], Hashable]
    """All that decides what it finds, besides the pixels."""
    work: float = 0.0
    """Its usual share of the time."""


def _everything(settings: Settings, known: ChannelCalibration) -> Hashable:
    fitted = known.fit.optics if known.fit is not None and known.fit.fitted else None
    return replace(settings, axes=None, voxel_size=None, **_LATER), fitted


FAULTS, FIT, NOISE, STRENGTH, TEMPORAL = STEPS = (
    Step(
        camera_faults,
        "faults",
        lambda s, _: (wanted_corrections(s), s.noise, s.saturation, s.bleach_correction),
    ),
    Step(psf_fit, "fit", lambda s, _: (s.refine_psf, s.seed or 0), work=0.35),
    Step(noise, "tuning", _everything),
    Step(strength, "tuning", _everything, work=0.65),
    Step(
        strength_in_time, "tuning", lambda s, k: (_everything(s, k), s.temporal == "auto"), work=0.6
    ),
)


def calibrate_channel(
    study: Study,
    steps: Sequence[Step] = STEPS,
    progress: Report = unheard,
    memo: Memo | None = None,
) -> ChannelCalibration:
    """Take these steps. With a `memo`, none is taken twice, and what others have found is used."""
    recording, known = study.recordings[0], ChannelCalibration()
    idle = [FIT] * (not study.is_fitted) + [TEMPORAL] * (study.settings.temporal != "auto")
    total, done = sum(step.work for step in steps if step not in idle) or 1, 0.0
    for step in STEPS:
        key = memo_key(step, study.channel, recording.settings, known)
        work = step.work if step in steps and step not in idle else 0

        def report(share: float, done: float = done, work: float = work) -> None:
            progress((done + share * work) / total)

        if step in steps:
            find = (
                partial(_given, study, step)
                if recording.calibration
                else partial(step.find, study, known)
            )
            found = find(report) if memo is None else memo.get(key, find, study.cancelled, report)
            known, done = replace(known, **{step.field: found}), done + work
        elif step is FIT and memo is not None:
            known = replace(known, fit=memo.found.get(key))
    return known


def _given(study: Study, step: Step, progress: Report) -> Any:
    recording = study.recordings[0]
    assert recording.calibration is not None
    return getattr(recording.calibration.suited_to(recording)[study.channel], step.field)


def calibrate_all(
    recordings: Sequence[Recording],
    memory: float,
    cancelled: Poll | None = None,
    progress: Report = unheard,
) -> Calibration:
    """Every channel of some recordings that were made alike."""
    kinds = {(one.layout.channels, len(one.layout.spatial)) for one in recordings}
    if len(kinds) > 1:
        raise ValueError(
            "The images differ in their number of channels or of spatial axes, so one calibration "
            "cannot serve them. Calibrate each kind by itself."
        )
    count = recordings[0].layout.channels
    recordings[0].check_colours()
    channels: list[ChannelCalibration] = []
    for channel in range(count):
        study = Study(recordings, channel, memory, cancelled)
        channels.append(
            calibrate_channel(study, STEPS, lambda share: progress((len(channels) + share) / count))
        )
    return Calibration(tuple(channels), recordings[0].settings, recordings[0].layout.frame_shape)


def memo_key(step: Step, channel: int, settings: Settings, known: ChannelCalibration) -> Hashable:
    return step.find, channel, step.heeds(settings, known)


def recalled(memo: Memo, step: Step, channel: int, settings: Settings) -> Any:
    """What a step has found, or None. The noise from before a fit serves until it is redone."""
    fit = memo.found.get(memo_key(FIT, channel, settings, ChannelCalibration()))
    found = memo.found.get(memo_key(step, channel, settings, ChannelCalibration(fit=fit)))
    if found is None and step is NOISE:
        return memo.found.get(memo_key(step, channel, settings, ChannelCalibration()))
    return found


def is_fitted(psf: Psf | None, settings: Settings) -> bool:
    """Whether these settings ask anything of this PSF. One for planes is fitted only on demand."""
    if psf is None or psf.optics is None or psf.beads or settings.refine_psf is False:
        return False
    if psf.optics.model == "sted" and psf.optics.saturation_factor is psf.optics.fwhm_um is None:
        return True
    return settings.refine_psf is True or (psf.data.ndim == 3 and psf.optics.model != "gaussian")


def _is_blank(study: Study) -> bool:
    """Whether it is one of several channels, and has no observed pixel."""
    frames = (one.pixels(frame) for one in study.recordings for frame in one.frames(study.channel))
    return study.recordings[0].layout.channels > 1 and not any(any_observed(*one) for one in frames)


def _planes(study: Study, shape: tuple[int, ...]) -> finding.Sample:
    """From all over the frames that have this shape."""
    alike = [one for one in study.recordings if one.layout.frame_shape == shape]
    frames = [(one, frame) for one in alike for frame in one.frames(study.channel)]
    depth, *plane = (1, *shape)[-3:]
    voxels = finding.SAMPLED_VOXELS
    whole = math.prod(plane) <= voxels
    taken = plane if whole else [min(size, math.isqrt(voxels) // 2) for size in plane]
    middle = finding.middle_of(tuple(plane), tuple(taken))
    most = min(finding.SAMPLED_PLANES, voxels // math.prod(taken)) if whole else 1
    if len(frames) == 1 and depth <= most:
        pixels, mask = read_planes(*frames[0], [slice(None), *middle])
        return finding.Sample(pixels, mask, whole, depth > 1)
    total = len(frames) * depth
    places = ((np.arange(min(most, total)) + 0.5) * total / min(most, total)).astype(int)
    if depth > 1:  # Even steps could land on one depth in every frame.
        places += np.arange(len(places)) * depth // len(places) - places % depth
    parts = [
        read_planes(frames[number][0], frames[number][1], [slice(z, z + 1), *middle])
        for number, z in (divmod(place, depth) for place in np.unique(places).tolist())
    ]
    pixels, masks = np.concatenate([pixels for pixels, _ in parts]), None
    if any(mask is not None for _, mask in parts):
        masks = np.concatenate(
            [np.ones(one.shape, bool) if mask is None else mask for one, mask in parts]
        )
    return finding.Sample(pixels, masks, whole, depth >= len(pixels))


def ranked(recording: Recording, channel: int) -> list[tuple[Frame, float]]:
    """A few frames from all over the series that are not blank, the highest contrast first."""
    if (key := ("ranked", channel)) not in recording.seen:
        recording.seen[key] = _ranked(recording, recording.frames(channel))
    return recording.seen[key]


def _ranked(recording: Recording, frames: list[Frame]) -> list[tuple[Frame, float]]:
    if len(frames) == 1:
        return [(frames[0], 0.0)]
    # Frames that have to be read are taken a few at a time, until one of them shows a specimen.
    at_once = _FRAMES_IN_MEMORY if isinstance(recording.image, np.ndarray) else SAMPLED_FRAMES
    stride, seen = math.ceil(len(frames) / at_once), []
    for shift in range(stride):
        seen += [(frame, contrast(recording, frame)) for frame in frames[shift::stride]]
        seen.sort(key=lambda pair: -pair[1])
        if _shows_a_specimen(recording, seen[0][0]):
            break
    varied = [pair for pair in seen if pair[1] > 0] or seen[:1]
    return [
        varied[int(n)] for n in np.unique(np.linspace(0, len(varied) - 1, SAMPLED_FRAMES).round())
    ]


def _shows_a_specimen(recording: Recording, frame: Frame) -> bool:
    """Whether its pixels vary clearly more than neighbours, which differ by their noise alone."""
    step = math.ceil(math.prod(recording.layout.frame_shape) / _SAMPLED_VOXELS)
    box = [
        *[slice(None)] * (len(recording.layout.spatial) - 2),
        slice(None, None, step),
        slice(None),
    ]
    values = np.asarray(recording.pixels(frame, box)[0], dtype=np.float64)
    steps = np.diff(values)
    steps, values = steps[np.isfinite(steps)], values[np.isfinite(values)]
    return bool(steps.size and values.var() > _OVER_NOISE * steps.var() / 2)


def contrast(recording: Recording, frame: Frame) -> float:
    """The standard deviation of a sample of the observed pixels; -1 if there are none."""
    shape = recording.layout.frame_shape
    step = math.ceil((math.prod(shape) / _SAMPLED_VOXELS) ** (1 / len(shape)))
    pixels, mask = recording.pixels(frame, [slice(None, None, step)] * len(shape))
    values = np.asarray(pixels, dtype=np.float64)
    values = values[observed_pixels(values, None if mask is None else np.asarray(mask), None)]
    return float(values.std()) if values.size else -1.0
