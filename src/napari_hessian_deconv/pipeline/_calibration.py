"""All that was automatic in a restoration, frozen, so that other images can be treated alike."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from .._spec.colours import Alignment, Matrix
from .._spec.methods import CONVEX, chosen_solver, wanted_corrections
from .._spec.result import Noise, Notice, Tuning, assumed, done, strengthened
from .._spec.settings import Settings

if TYPE_CHECKING:
    from .._estimate.faults.finding import ChannelFaults
    from ..optics._fit.fit import Fit
    from ..optics.microscope import Optics

# The settings that give a strength its meaning. The last three may be left on auto.
_DECIDING = ("regularizer", "p", "zoom", "noise", "adaptive", "brightness")
# Tuning's notices that say how it was set, and not what the pixels were like that it was set on.
_LASTING = ("correlated-noise", "psf-too-wide", "psf-negative", "psf-corner")


@dataclass(frozen=True, eq=False)
class ChannelCalibration:
    """What the steps have settled for one channel. None is what is not wanted, or not yet known."""

    faults: ChannelFaults | None = None
    fit: Fit | None = None
    tuning: Tuning | None = None

    def on_planes(
        self, own: tuple[int, ...], other: tuple[int, ...]
    ) -> tuple[ChannelCalibration, bool]:
        """For planes of the `other` size, and whether that loses a map of the camera's faults."""
        if self.faults is None or own == other:
            return self, False
        faults, lost = self.faults.for_other_pixels()
        return replace(self, faults=faults), lost


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each channel's noise model, strength and fitted PSF, and the camera's faults.

    It also keeps the `alignment` and the `crosstalk` that it was made with, and applies them.

    `calibrate` makes one. Given to `restore`, nothing in it is estimated again.
    """

    channels: tuple[ChannelCalibration, ...]
    settings: Settings
    """Those that it was made with."""
    frame_shape: tuple[int, ...]
    """Of the first image's frames. The maps of the camera's faults have their planes' size."""

    @property
    def tunings(self) -> list[Tuning]:
        return [one.tuning for one in self.channels if one.tuning is not None]

    @property
    def tau(self) -> tuple[float, ...]:
        """Each channel's."""
        return tuple(one.tau for one in self.tunings)

    @property
    def noise(self) -> tuple[Noise, ...]:
        return tuple(one.noise for one in self.tunings)

    @property
    def optics(self) -> tuple[Optics | None, ...]:
        """Each channel's, with what was fitted; None where no PSF was fitted."""
        return tuple(
            one.fit.optics if one.fit and one.fit.fitted else None for one in self.channels
        )

    @property
    def alignment(self) -> Alignment | None:
        return self.settings.alignment

    @property
    def crosstalk(self) -> Matrix | None:
        return self.settings.crosstalk

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as a JSON file, in place of any earlier calibration of that name."""
        from ._calibration_file import write

        write(self._content(), path)

    def is_saved_in(self, path: str | os.PathLike[str]) -> bool:
        from ._calibration_file import plain

        return plain(self._content()) == plain(self.load(path)._content())

    def _content(self) -> dict[str, Any]:
        return {**vars(self), "channels": [vars(one) for one in self.channels]}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Calibration:
        from ._calibration_file import read

        def build(content: dict[str, Any]) -> Calibration:
            channels = tuple(ChannelCalibration(**one) for one in content["channels"])
            found = cls(channels, content["settings"], content["frame_shape"])
            if not 0 < len(found.tau) == len(channels) or min(found.tau) < 0:
                raise ValueError("a channel has no valid strength")
            return found

        return read(path, build)

    def suited_to(self, recording: Any) -> list[ChannelCalibration]:
        """Its channels under a `Recording`'s settings, or a ValueError if it cannot serve that."""
        layout, settings = recording.layout, recording.settings
        if (len(self.channels), len(self.frame_shape)) != (layout.channels, len(layout.spatial)):
            raise ValueError(
                f"The calibration is for {_described(len(self.channels), self.frame_shape)}, but "
                "the "
                f"image has {_described(layout.channels, layout.frame_shape)}. Name the image's "
                "axes, "
                "or calibrate on images like it."
            )
        for name in (*_DECIDING, "solver"):
            made, asked = (
                _kind(one) if name == "solver" else getattr(one, name)
                for one in (self.settings, settings)
            )
            if asked not in (made, "auto"):
                raise ValueError(
                    f"The calibration was made with {name}={getattr(self.settings, name)!r}, and "
                    "does "
                    f"not hold for {getattr(settings, name)!r}. Give the same, or calibrate again."
                )
        return [self._suited(recording, number) for number in range(layout.channels)]

    def _suited(self, recording: Any, number: int) -> ChannelCalibration:
        known, settings = self.channels[number], recording.channel_settings[number]
        if known.fit is not None and known.fit.fitted:
            _check_optics(known.fit, recording, number)
        assert known.tuning is not None
        notices = [one for one in known.tuning.notices if getattr(one, "kind", "") in _LASTING]
        faults, given = known.faults, (recording.dark[number], recording.flat[number])
        if any(frame is not None for frame in given) and not (faults and faults.has_frames(*given)):
            raise ValueError(
                "The calibration was made without this dark frame or flat field. Give them to "
                "calibrate, which keeps them, and leave them out here."
            )
        if faults and settings.corrections is False and wanted_corrections(self.settings):
            raise ValueError(
                "The calibration was made with corrections, which are now off. Turn them on, or "
                "calibrate without them."
            )
        if settings.temporal == "auto" and known.tuning.temporal is None:
            raise ValueError(
                'The calibration holds no strength along time. Calibrate with temporal="auto", or '
                "give temporal a number."
            )
        stated: dict[str, Any] = {}
        if isinstance(settings.tau, float):
            stated["tau"] = settings.tau
        elif settings.strength != 1:
            stated |= strengthened(known.tuning, settings.strength / self.settings.strength)
        if settings.max_iter is not None:
            stated["max_iter"] = None
        if settings.bounds != "auto":
            stated["bounds"] = settings.bounds or (None, None)
        if settings.saturation != "auto":
            stated["noise"] = replace(known.tuning.noise, saturation=settings.saturation)  # type: ignore[arg-type]
        tuning = replace(known.tuning, **stated)
        known, lost = known.on_planes(self.frame_shape[-2:], recording.layout.frame_shape[-2:])
        return replace(
            known, tuning=replace(tuning, notices=(*notices, _CALIBRATED, *[_OTHER_PIXELS] * lost))
        )


_CALIBRATED = done(
    "calibrated", "The noise model, the strength and the camera's faults are the calibration's."
)
_OTHER_PIXELS: Notice = assumed(
    "calibration-pixels",
    "The calibration was made on planes of another size, so its maps of faulty pixels and fixed "
    "stripes were not used.",
)


def as_calibration(given: Any) -> Calibration | None:
    """One that was passed as it is, or by its file."""
    if isinstance(given, str | os.PathLike):
        return Calibration.load(given)
    if given is not None and not isinstance(given, Calibration):
        raise ValueError(
            f"calibration is a {type(given).__name__}. Give what calibrate returned, or its file."
        )
    return given


def _kind(settings: Settings) -> str:
    """All convex solvers have one minimum, and so share a strength."""
    solver = chosen_solver(settings)
    return "convex" if solver in CONVEX else solver


def _described(channels: int, shape: tuple[int, ...]) -> str:
    return f"{channels} channel{'s' * (channels > 1)} in {len(shape)}-D"


def _check_optics(fit: Fit, recording: Any, channel: int) -> None:
    model = recording.models[channel]
    given = {} if model is None or model.optics is None else vars(model.optics)
    if not given or any(
        value != getattr(fit.optics, name) and not (value is None and name in fit.fitted)
        for name, value in given.items()
    ):
        raise ValueError(
            f"The calibration holds a PSF that was fitted to other optics than those of "
            f"{recording.labels[channel]}. Give the PSF from the same optics, or calibrate again."
        )
