"""Gives all tasks the same `Recording` for a request, and one memo of its calibration."""

from __future__ import annotations

import threading
import zlib
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

import numpy as np

from ..._spec.methods import wanted_corrections
from ..._spec.result import Report, Tuning, unheard
from ..._spec.settings import Settings
from ...pipeline._calibration import ChannelCalibration
from ...pipeline._memo import Memo
from ...pipeline._prepare import make_recording
from ...pipeline._recording import Recording
from ...pipeline._steps import FAULTS, FIT, NOISE, STEPS, STRENGTH, TEMPORAL, memo_key, recalled
from ...pipeline.channels import implied_model
from ...pipeline.recipe import Recipe
from .methods import RICHARDSON_LUCY, amount, scaled
from .planned import Planned
from .request import Request
from .workers import CancelToken

# A recording holds pixels and PSFs, so few are kept besides those in use. Memos take little room.
_RECENT_RECORDINGS, _IDLE_MEMOS = 3, 16


@dataclass(frozen=True, eq=False)
class _Entry:
    """A task writes only to the entry that it read from, so an outdated one spoils no other."""

    recording: Recording
    memo: Memo


class Cache:
    """The methods that take a token may take long. The others are for the GUI thread."""

    def __init__(self) -> None:
        self._entries: WeakValueDictionary[Hashable, _Entry] = WeakValueDictionary()
        self._recent: deque[_Entry] = deque(maxlen=_RECENT_RECORDINGS)
        self._memos: dict[Hashable, tuple[Hashable, Memo]] = {}
        """Each with the state of those pixels that can change while a request's key does not."""
        self._lock = threading.Lock()

    def forget_pixels(self, keep: Request | None = None) -> None:
        """Let go of the recordings that no task is using, except that of `keep`."""
        kept = None if keep is None else self._entries.get(keep.plan_key)
        self._recent = deque(filter(None, [kept]), _RECENT_RECORDINGS)

    def _memo(self, request: Request) -> Memo:
        return self._memos.get(request.plan_key, (None, Memo()))[1]

    def known(self, request: Request, channel: int, *, searched: bool) -> Tuning | None:
        """A channel's noise model and, if `searched`, its automatic strength; None if not found."""
        if channel not in request.channels:
            return None
        step, number = STRENGTH if searched else NOISE, request.channels.index(channel)
        if searched and request.recipe.settings.temporal == "auto":
            step = TEMPORAL
        return recalled(self._memo(request), step, number, request.recipe.settings)

    def prepared(self, request: Request, channel: int) -> bool:
        """Whether a channel's PSF is the one that a run would use."""
        settings = request.recipe.settings
        stack = "Z" in request.source.axes and not request.recipe.plane_by_plane
        given = (request.recipe.psf.optics or ({},)) * (channel + 1)
        model = implied_model(request.source.metadata, channel, given[channel])
        refine, fitted = settings.refine_psf, stack or given[channel].get("model", model) == "sted"
        if request.recipe.psf.kind != "optics" or refine is False or not (fitted or refine is True):
            return True
        if channel not in request.channels:
            return False
        key = memo_key(FIT, request.channels.index(channel), settings, ChannelCalibration())
        return key in self._memo(request).found

    def ready(self, request: Request) -> bool:
        """Whether nothing slow is left to find for the channels on show."""
        return all(
            self.prepared(request, channel)
            and (not _is_searched(request, channel) or self.known(request, channel, searched=True))
            for channel in request.shown_channels
        )

    def plan(self, request: Request, token: CancelToken, *, afresh: bool = False) -> Planned:
        """With `afresh`, it is made again if the PSF, the mask or a camera's frame was edited."""
        while not self._lock.acquire(timeout=0.02):
            token.check()
        try:
            entry = self._entry(request, token, afresh)
        finally:
            self._lock.release()
        own = entry.recording.settings
        settings = replace(request.recipe.settings, axes=own.axes, voxel_size=own.voxel_size)
        return Planned(request, entry.recording.with_settings(settings), entry.memo, entry)

    def _entry(self, request: Request, token: CancelToken, afresh: bool) -> _Entry:
        key, source = request.plan_key, request.source
        entry = self._entries.get(key)
        if entry is None or afresh or entry.memo is not self._memo(request):
            mask = request.painted.mask(source) if request.painted else None
            if self._memos.get(key, (None,))[0] != (contents := _contents(request, mask)):
                for old in [old for old in self._memos if old not in self._entries][:-_IDLE_MEMOS]:
                    del self._memos[old]
                self._memos[key] = contents, Memo()
            if entry is None or entry.memo is not self._memo(request):
                psfs = [one.image() for one in request.psf_sources]
                recording = make_recording(
                    source.image(), request.recipe, psf_images=psfs, mask=mask
                )
                token.check()
                entry = self._entries[key] = _Entry(recording, self._memo(request))
        if entry in (recent := self._recent):
            recent.remove(entry)
        recent.append(entry)
        return entry

    def prepare(
        self, request: Request, channel: int, token: CancelToken, progress: Report = unheard
    ) -> None:
        """Fit a channel's PSF to the image, if that is still to be done."""
        self.plan(request, token).calibrated(channel, (FAULTS, FIT), token.cancelled, progress)

    def find(
        self,
        request: Request,
        channel: int,
        token: CancelToken,
        *,
        searched: bool,
        progress: Report = unheard,
    ) -> Tuning:
        """A channel's noise model, with the automatic strength if `searched` and else a guess."""
        steps = STEPS if searched else (FAULTS, NOISE)
        known = self.plan(request, token).calibrated(channel, steps, token.cancelled, progress)
        assert known.tuning is not None
        return known.tuning

    def tuning(
        self, request: Request, channel: int, token: CancelToken, progress: Report = unheard
    ) -> Tuning:
        """The tuning of one of the source's channels, at the strength that was asked for."""
        strength = request.strengths[channel]
        searched = _is_searched(request, channel) and not request.provisional
        if not request.provisional:
            self.prepare(request, channel, token, progress)
        tuning = self.find(request, channel, token, searched=searched, progress=progress)
        if strength.automatic:
            return tuning
        value = strength.value
        if value is None:
            value = scaled(request.method, amount(request.method, tuning), strength.factor)
        if request.method == RICHARDSON_LUCY:
            return replace(tuning, max_iter=round(value))
        return replace(tuning, tau=value)

    def calibration(self, request: Request, token: CancelToken, number: int) -> ChannelCalibration:
        """All that solving takes, for a channel as the recording counts it."""
        channel = request.channels[number]
        tuning = self.tuning(request, channel, token)
        return replace(self.plan(request, token).calibrated(channel, (FAULTS,)), tuning=tuning)

    def recipe(self, request: Request, token: CancelToken) -> Recipe:
        """The recipe with a number in place of each strength that is not the automatic one."""
        amounts: list[float | None] = [
            None
            if strength.automatic or channel not in request.channels
            else amount(request.method, self.tuning(request, channel, token))
            for channel, strength in enumerate(request.strengths)
        ]
        settings = _with_amounts(request, amounts)
        if settings.temporal == "auto" and any(amounts):
            # It was chosen at the automatic tau, and would be another at this one.
            found = {self.tuning(request, channel, token).temporal for channel in request.channels}
            settings = replace(
                settings, temporal=(found.pop() or False) if len(found) == 1 else "auto"
            )
        if wanted_corrections(settings) != wanted_corrections(request.recipe.settings):
            settings = replace(settings, corrections=True)  # A number for tau would turn them off.
        return replace(request.recipe, settings=settings)


def _is_searched(request: Request, channel: int) -> bool:
    return request.strengths[channel].value is None or request.recipe.settings.temporal == "auto"


def _contents(request: Request, mask: np.ndarray | None) -> Hashable:
    """Changes when a PSF or the mask is edited in place, or a camera's frame is written anew."""
    arrays = [mask, *(part for source in request.psf_sources for part in source.parts)]
    files = filter(None, (request.recipe.dark, request.recipe.flat, request.recipe.calibration))
    return (
        *(checksum(array) for array in arrays if isinstance(array, np.ndarray)),
        *(file.stat().st_mtime_ns for file in files if file.exists()),
    )


def checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).data)


def _with_amounts(request: Request, amounts: list[float | None]) -> Settings:
    settings = request.recipe.settings
    if request.method == RICHARDSON_LUCY:
        return replace(settings, max_iter=next((round(n) for n in amounts if n), None))
    taus = tuple("auto" if tau is None else tau for tau in amounts)
    return replace(settings, tau=taus if len(set(taus)) > 1 else taus[0])  # type: ignore[arg-type]
