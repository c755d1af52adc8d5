"""The pipeline's released classes and functions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._solve.pixels import observed_pixels, takes_whole_psf
from .._solve.psf import as_split
from .._spec.result import Notice, Result, Tuning, as_notice, doubts, unheard
from .._spec.settings import Settings
from ..io.readers import vendors
from ..pipeline import _examine, _job, _notices, _prepare, _steps, _task, _views
from ..pipeline._calibration import ChannelCalibration
from ..pipeline._memo import Memo
from ..pipeline._recording import Account, Recording
from ..pipeline._steps import FAULTS, FIT, NOISE, STEPS, Study
from ..pipeline.labels import channel_labels
from ..pipeline.layout import Frame
from ..pipeline.memory import budget


@dataclass(frozen=True)
class Axes:
    """Turns a frame's arrays into planes (z, y, x), and back."""

    z: int | None
    """The frame's axis of depth; None if it is a plane."""

    @classmethod
    def of(cls, layout: Any, letters: str | None) -> Axes:
        if len(layout.spatial) < 3:
            return cls(None)
        return cls(0 if letters is None else layout.spatial.index(letters.index("Z")))

    def planes(self, array: Any) -> Any:
        if array is None:
            return None
        return array[None] if self.z is None else np.moveaxis(array, self.z, 0)

    def frame(self, planes: Any) -> Any:
        if planes is None:
            return None
        return planes[0] if self.z is None else np.moveaxis(planes, 0, self.z)

    def by_plane(self, each: Any, flat: Any) -> tuple[Any, ...]:
        """A value for each axis of a frame, along (z, y, x). `flat` stands for a missing z."""
        rest = list(each)
        return (flat if self.z is None else rest.pop(self.z), *rest)

    def by_frame(self, each: Any) -> list[Any]:
        rest = list(each[1:])
        return rest if self.z is None else [*rest[: self.z], each[0], *rest[self.z :]]


@dataclass(frozen=True, eq=False)
class Mending:
    """What is still to be done to the pixels of a box, which are read with a halo."""

    faults: Any
    axes: Axes
    inner: tuple[slice, ...]
    """The box itself, within them."""

    def __call__(self, pixels: np.ndarray, mask: np.ndarray | None) -> Any:
        inner = self.axes.by_plane(self.inner, slice(None))
        mended = self.faults.mend(self.axes.planes(pixels), self.axes.planes(mask), inner)
        return mended._replace(
            pixels=self.axes.frame(mended.pixels), mask=self.axes.frame(mended.mask)
        )


class Cut(_task.Subvolume):
    def __init__(
        self,
        frame: Frame,
        corner: Any,
        pixels: Any,
        mask: Any,
        mending: Any = None,
        notices: Any = (),
        ceiling: float | None = None,
        correction: Any = None,
        **later: Any,
    ) -> None:
        correction = mending or correction
        super().__init__(frame, corner, pixels, mask, correction, notices, ceiling, **later)

    mending = property(lambda self: self.correction)

    def read(self) -> Any:
        return self.corrected()


class Task(_task.Task):
    def __init__(
        self,
        cut: Any = None,
        psf: Any = None,
        settings: Any = None,
        tuning: Any = None,
        unchanged: bool = False,
        around: Any = None,
        part: Any = None,
    ) -> None:
        super().__init__(cut or part, psf, settings, tuning, unchanged, around)

    cut: Any = property(lambda self: self.part)


class Blank(_task.Blank):
    def __init__(self, cut: Any, settings: Settings, tuning: Tuning) -> None:
        super().__init__(cut, settings, tuning)


class Copy(_task.Copy):
    def __init__(self, cut: Any, zoom: int) -> None:
        super().__init__(cut, zoom)


@dataclass(frozen=True, eq=False)
class Refinement:
    before: Any
    after: Any
    notice: Notice
    fitted: Mapping[str, Any] = field(default_factory=dict)
    deviance: tuple[float, float] | None = None

    optics = property(lambda self: self.after.optics)

    @property
    def notices(self) -> tuple[Notice, ...]:
        new = () if self.after is self.before else map(as_notice, self.after.notices)
        return (self.notice, *(one for one in new if one.kind in ("psf-computed", "axial-scale")))


def refine(
    psf: Any, read: Any, layout: Any, settings: Settings, cancelled: Any, progress: Any
) -> Refinement:
    pixels, mask, saturation = read()
    plain = replace(settings, axes=None, tau="auto", corrections=False, saturation=saturation)
    whole = (slice(None),) * pixels.ndim
    frames = Frames(pixels[whole], psf, plain, None if mask is None else mask[whole])
    frames.prepare(0, cancelled, progress)
    return frames.refinements[0]


class Frames(Recording):
    """A recording that calibrates itself as it is asked."""

    def _known(
        self,
        channel: int,
        steps: Any = (FAULTS,),
        cancelled: Any = None,
        progress: Any = unheard,
        memory: float = math.inf,
    ) -> ChannelCalibration:
        study = Study([self], channel, memory, cancelled)
        return _steps.calibrate_channel(
            study, steps, progress, self.seen.setdefault("memo", Memo())
        )

    @property
    def psfs(self) -> list[Any]:
        return [self.psf(n, self._known(n, ()).fit) for n in range(self.layout.channels)]

    @property
    def refinements(self) -> dict[int, Refinement]:
        fits = ((n, self._known(n, ()).fit) for n in range(self.layout.channels))
        return {
            n: Refinement(self.models[n], self.model(n, fit), fit.notice, fit.fitted, fit.deviance)
            for n, fit in fits
            if fit is not None
        }

    result_shape = property(lambda self: self.layout.zoomed(self.settings.zoom))
    corrections = property(lambda self: _Corrections(self))

    def will_fit(self, channel: int) -> bool:
        return Study([self], channel).is_fitted and channel not in self.refinements

    def _examined(self, frame: Frame, unfade: bool = True) -> _examine.ExaminedFrame:
        return _examine.examine(self, frame, self._known(frame.channel), unfade=unfade)

    def cut(self, frame: Any, box: Any = None) -> Any:
        if isinstance(frame, tuple):  # The first release took an index, and gave pixels and mask.
            return self.pixels(Frame(0, 0, frame))
        return Cut(**vars(self._examined(frame).subvolume(box)))

    def view(self, frame: Frame) -> tuple[Any, Any]:
        return self._examined(frame, unfade=False).arrays()

    def read(self, frame: Frame, box: Any = None) -> Any:
        return self.cut(frame, box).read()

    def task(self, cut: Any, tuning: Tuning) -> Task:
        return Task(**vars(self._examined(cut.frame).task(cut, tuning)))

    def start(self, cut: Any, tuning: Tuning, **how: Any) -> Any:
        return self.task(cut, tuning).start(**how)

    def prepare(self, channel: int, cancelled: Any = None, progress: Any = unheard) -> None:
        self.sample(channel)
        self._known(channel, (FAULTS, FIT), cancelled, progress)

    def tune(
        self,
        channel: int,
        cancelled: Any = None,
        progress: Any = unheard,
        *,
        search: bool = True,
        memory: Any = None,
    ) -> Any:
        return self._known(
            channel, STEPS if search else (FAULTS, NOISE), cancelled, progress, budget(memory)
        ).tuning

    def notices(self) -> list[Notice]:
        return _notices.recording_notices(self)

    doubts = notices

    def sample(self, channel: int) -> list[Frame]:
        return [frame for frame, _ in _steps.ranked(self, channel)]


class _Corrections:
    def __init__(self, frames: Frames) -> None:
        self._frames, self.dark, self.flat = frames, frames.dark, frames.flat

    def _under(self, settings: Settings) -> Any:
        return self._frames.with_settings(settings)

    def mending(self, box: Any, faults: Any) -> tuple[list[slice], Any]:
        frames = self._frames
        part = _examine.ExaminedFrame(
            frames, frames.frames(0)[0], ChannelCalibration(), faults
        ).subvolume(box)
        assert part.correction is not None
        starts = [
            at - span.start for at, span in zip(part.corner, part.correction.inner, strict=True)
        ]
        return [
            slice(at, at + n) for at, n in zip(starts, part.pixels.shape, strict=True)
        ], part.correction

    def faults(self, frame: Frame, settings: Settings) -> Any:
        return self._under(settings)._examined(frame, unfade=False).faults

    def with_fading(self, frame: Frame, settings: Settings) -> Any:
        return self._under(settings)._examined(frame).faults

    def tuning_for(self, frame: Frame, tuning: Tuning, settings: Settings) -> Tuning:
        return self._under(settings)._examined(frame).suited(tuning)


class Corrections(_Corrections):
    def __init__(
        self, recorded: Any, psfs: Any, layout: Any, axes: Any, dark: Any = None, flat: Any = None
    ) -> None:
        settings = Settings(axes=axes)
        given = [psfs(channel, settings)[0] for channel in range(layout.channels)]
        frames = Frames(
            np.broadcast_to(np.float32(0), layout.shape), given, settings, dark=dark, flat=flat
        )
        vars(frames)["pixels"] = lambda frame, box=None: recorded(
            frame, box or [slice(None)] * len(layout.spatial)
        )
        super().__init__(frames)


def corrected_views(read: Any, shape: tuple[int, ...], dtype: Any, faults: Any) -> tuple[Any, Any]:
    return _views.lazy_pair(lambda box: _examine.at_one_ceiling(read(box), faults), shape, dtype)


def _stack(psf: Any, layout: Any, settings: Settings) -> Recording:
    plain = replace(settings, axes=None, tau="auto", voxel_size=None)
    return Recording(np.broadcast_to(np.float32(0), layout.frame_shape), psf, plain)


def engine_psf(psf: Any, layout: Any, settings: Settings, made: Any) -> Any:
    if psf is None or psf.data.ndim != len(layout.spatial):
        return None
    split = _stack(psf, layout, settings).psf(0)
    return made.setdefault(psf, split) if as_split(split).cores else None


def shortfalls(psfs: Any, layout: Any, settings: Settings) -> list[Notice]:
    modelled = any(engine_psf(psf, layout, Settings(), {}) for psf in psfs)
    return [_notices.NOT_WHOLE] if modelled and not takes_whole_psf(settings) else []


@dataclass(frozen=True, eq=False)
class Plan:
    data: Any
    psfs: list[np.ndarray | None]
    settings: Settings
    mask: Any
    metadata: Any
    """Of the result."""
    notices: tuple[Notice, ...]
    warnings: tuple[Notice, ...]
    """Those of the notices that cast doubt on the result."""
    psf_accounts: tuple[tuple[Notice, ...], ...]
    """For each of `psfs`, what was done or assumed to make it."""
    psf_notices: tuple[tuple[Notice, ...], ...] = ()
    """For each of `psfs`, that account and the doubts, which are among `notices` too."""
    dark: list[np.ndarray] | None = None
    """One for all channels or one for each, and so is `flat`."""
    flat: list[np.ndarray] | None = None
    passed_through: tuple[int, ...] = ()
    """The channels that are copied as they are, such as those of transmitted light."""
    models: tuple[Any, ...] = ()
    """What each of `psfs` came from, with its optics or its beads."""
    optics: tuple[Mapping[str, Any], ...] = ()
    """What the user gave of each channel's optics."""

    def frames(self) -> Frames:
        frames = Frames(
            self.data,
            self.psfs,
            self.settings,
            self.mask,
            dark=self.dark,
            flat=self.flat,
            passed_through=self.passed_through,
            models=self.models,
            labels=channel_labels(self.metadata, self.data.shape),
        )
        frames.account = Account(self.metadata, self.notices, self.psf_notices, self.optics)
        return frames

    def fitted_optics(self, frames: Any) -> list[dict[str, Any]]:
        return _prepare.fitted_optics(self.frames(), frames.refinements)

    @classmethod
    def of(cls, recording: Any) -> Plan:
        (data, psfs, mask), account = recording.given, recording.account
        return cls(
            data,
            psfs,
            recording.settings,
            mask,
            account.metadata,
            account.notices,
            doubts(account.notices),
            tuple(
                tuple(one for one in said if one.level != "doubtful")
                for said in account.psf_notices
            ),
            account.psf_notices,
            dark=None if recording.dark[0] is None else recording.dark,
            flat=None if recording.flat[0] is None else recording.flat,
            passed_through=recording.passed_through,
            models=tuple(recording.models[: len(psfs)]),
            optics=account.optics,
        )


def make_plan(image: Any, recipe: Any, *, psf_images: Any = (), mask: Any = None) -> Plan:
    return Plan.of(_prepare.make_recording(image, recipe, psf_images=psf_images, mask=mask))


class Job(_job.Job):
    """A job that calibrates itself. Set `tunings`, one per channel, to skip the tuning."""

    def __init__(
        self,
        image: Any,
        psf: Any,
        settings: Settings,
        mask: Any = None,
        *,
        memory: Any = None,
        scheduler: Any = None,
    ) -> None:
        super().__init__(Frames(image, psf, settings, mask), memory=memory, scheduler=scheduler)

    @classmethod
    def of(cls, frames: Any, only: Any = None, *, memory: Any = None, scheduler: Any = None) -> Job:
        job = cls.__new__(cls)
        _job.Job.__init__(job, frames, only, memory=memory, scheduler=scheduler)
        job.use([frames._known(channel, ()) for channel in job.channels])
        return job

    frames: Any = property(lambda self: self.recording)
    experiment = frames

    def tune(self, cancelled: Any = None, progress: Any = unheard) -> Iterator[_job.JobProgress]:
        known = []
        for number, channel in enumerate(self.channels):

            def report(share: float, number: int = number) -> None:
                progress((number + share) / len(self.channels))

            if number < len(self.tunings):
                self.frames.prepare(channel, cancelled, report)
            else:
                yield _job.JobProgress("tuning", 0.0)
                self.tunings.append(
                    self.frames.tune(channel, cancelled, report, memory=self.budget)
                )
            known.append(replace(self.frames._known(channel), tuning=self.tunings[number]))
        self.use(known)

    def run(self, cancelled: Any = None, *, abreast: bool = False, watched: bool = True) -> Any:
        self.check_room()
        yield from self.tune(cancelled)
        yield from super().run(cancelled, abreast=abreast, watched=watched)


# Of the first release.

PLUGINS = {
    suffix: (one.library, 'pip install "napari-hessian-deconv[formats]"')
    for one in vendors.FORMATS
    for suffix in {".nd2", ".lif", ".czi"} & {*one.suffixes}
}


def open_bioio(path: Any) -> Any:
    return next(one for one in vendors.FORMATS if path.suffix.lower() in one.suffixes).open(path)


def observed_in(image: Any, mask: Any) -> Any:
    return observed_pixels(image, mask, None)


@dataclass(frozen=True, eq=False)
class Model:
    psf: np.ndarray | None
    settings: Settings
    tuning: Tuning


def _piece(image: Any, mask: Any, model: Model) -> Task:
    cut = Cut(Frame(0, 0, (slice(None),) * image.ndim), (0,) * image.ndim, image, mask)
    return Task(cut, model.psf, model.settings, model.tuning)


class Solve:
    def __init__(self, image: Any, mask: Any, model: Model, cancelled: Any = None) -> None:
        self._run = _piece(image, mask, model).start(cancelled=cancelled)

    def __iter__(self) -> Any:
        return iter(self._run)

    def image(self) -> np.ndarray:
        return self._run.image()

    def result(self) -> Result:
        return self._run.result()


def solve_piece(
    image: Any, mask: Any, model: Model, report: Any = None, cancelled: Any = None
) -> Result:
    return _piece(image, mask, model).solve(report, cancelled)
