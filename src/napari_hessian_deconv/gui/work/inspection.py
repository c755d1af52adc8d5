"""Looks at a request before it is run: its PSF, its noise, its memory, and likely mistakes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._estimate.doubts import SWAPPED, looks_swapped
from ..._spec.result import Notice, as_notice, doubts
from ...optics._shear import sheared
from ...optics.psf import Psf
from ...optics.width import around, describe_fwhm, find_peak, fwhm
from ...pipeline._job import Job
from ...pipeline._notices import fit_notices, slant_notices
from ...pipeline._prepare import PLANE_BY_PLANE
from ...pipeline.memory import format_bytes
from ._outputs import output_job
from .cache import Cache
from .planned import Planned
from .request import Request
from .updates import Note
from .workers import CancelToken, Messages, reporter

_PREPARATIONS = {
    "psf-background": "background removed",
    "psf-centred": "centred",
    "psf-resampled": "resampled",
    "psf-trimmed": "trimmed",
    "psf-flattened": "flattened to 2-D",
    "optics-assumed": "some optics assumed",
    PLANE_BY_PLANE.kind: "used plane by plane",
    "beads-rejected": "some beads rejected",
    "psf-sheared": "sheared",
    "haze-removed": "with the haze",
    "psf-refined": "fitted to the image",
    "psf-kept": "ideal PSF kept",
}
_MENTIONED_BYTES = 500e6
_LARGEST_PSF = 2**23
# What the user must not miss, although it is only something that was done.
_PROMINENT = ("passed-through", "psf-refined")
# What was assumed before a fit has found it.
_GUESSES = ("direction-assumed", "optics-assumed", "saturation-assumed")
# The pictures reach so many of the PSF's widths from its peak, along z and across.
_SHOWN_WIDTHS = 2, 4


@dataclass(frozen=True, eq=False)
class PsfView:
    """The PSF as it will be used."""

    xy: np.ndarray
    xz: np.ndarray | None
    voxel_size: tuple[float, ...]
    width: str
    xz_before: np.ndarray | None = None
    """Of the ideal PSF, if a fitted one has taken its place."""


@dataclass(frozen=True, eq=False)
class Findings:
    """What is known of a request once its PSFs are made."""

    psf: PsfView | None
    psf_notices: tuple[Notice, ...]
    notices: tuple[Notice, ...]
    """Of all that was assumed or is doubtful."""
    memory: Note | None
    frame_count: int
    model: Psf | None = None
    width: float = 0.0
    """The PSF's FWHM along x, in pixels."""
    passed_through: bool = False
    fitted: Mapping[str, Any] = field(default_factory=dict)
    """The optics that were fitted to the image."""

    @property
    def doubts(self) -> tuple[Notice, ...]:
        return doubts(self.notices)

    @property
    def psf_summary(self) -> str:
        """The PSF's width, and in a word each what was done to it."""
        if self.passed_through:
            return "This channel has no PSF, and is left unchanged."
        if self.psf is None:
            return ""
        kinds = {notice.kind for notice in self.psf_notices}
        words = ", ".join(word for kind, word in _PREPARATIONS.items() if kind in kinds)
        return (
            f"{self.psf.width}. {words[0].upper()}{words[1:]}." if words else f"{self.psf.width}."
        )


def inspect(
    cache: Cache, request: Request, searches: Sequence[Request], token: CancelToken
) -> Messages:
    """Yield `Findings`, the steps of `searches`, and None whenever the cache has learnt more."""
    yield _findings(cache.plan(request, token))
    cache.find(request, request.channel, token, searched=False)
    yield None
    for one in searches:
        for channel in one.shown_channels:
            name = f" of {one.source.channel_name(channel)}" if one.source.channel_count > 1 else ""
            cache.prepare(
                one, channel, token, reporter(token, f"Fitting the PSF{name}", timed=False)
            )
            if one.strengths[channel].value is None:
                progress = reporter(token, f"Finding the strength{name}", timed=False)
                cache.find(one, channel, token, searched=True, progress=progress)
        yield None


def _findings(planned: Planned) -> Findings:
    job, plan, channel = output_job(planned), planned.account, planned.request.channel
    number, model = planned.number(channel), planned.model(channel)
    fit = planned.fits.get(number)
    account = [one for one in planned.psf_notices(channel) if one.level != "doubtful"]
    notices = [*slant_notices(planned.recording), *plan.notices]
    if fit is not None:
        news = fit_notices(planned.recording, number, fit)
        outdated = {one.kind for one in news} | (set(_GUESSES) if fit.fitted else set())
        left_open = [as_notice(one) for one in model.notices] if model and fit.fitted else []
        left_open = [one for one in left_open if one.kind in _GUESSES]
        account = [*news, *left_open, *(one for one in account if one.kind not in outdated)]
        notices = [one for one in notices if one.kind not in outdated]
        several = planned.request.source.channel_count > 1
        label = planned.request.source.channel_label(channel)
        notices += [one.about(label) if several else one for one in (*left_open, fit.notice)]
    account += [one for one in plan.notices if one.kind == PLANE_BY_PLANE.kind]
    if _swapped(planned, model):
        notices.insert(0, SWAPPED)
    before = planned.recording.models[number] if fit is not None and fit.fitted else None
    return Findings(
        None if model is None else _psf_view(planned, model, before),
        tuple(account),
        tuple(one for one in notices if one.level != "done" or one.kind in _PROMINENT),
        memory_note(job),
        job.layout.frame_count,
        model,
        0.0 if model is None else float(np.nan_to_num(fwhm(model.data)[-1])),
        number in planned.recording.passed_through,
        {} if fit is None else fit.fitted,
    )


def memory_note(job: Job) -> Note | None:
    """What a large job takes; None for a small one."""
    if job.tiling.count == 1 and job.memory_needed < _MENTIONED_BYTES:
        return None
    tiles = f", in {job.tiling.count} tiles" if job.tiling.count > 1 else ""
    return Note(
        f"A run takes up to {format_bytes(job.memory_needed)} of memory{tiles}. "
        f"Its result has {format_bytes(job.nbytes)}."
    )


def _psf_view(planned: Planned, psf: Psf, before: Psf | None) -> PsfView:
    size = planned.result_metadata().steps_um("ZYX"[-psf.data.ndim :])
    if (stage := psf.stage) is not None:  # It is shown as it stands in the sample.
        psf = replace(psf, data=sheared(psf.data, stage.axis, -stage.shear))
        size = stage.upright_voxel_um
    widths = np.nan_to_num(fwhm(psf.data), nan=max(psf.data.shape))
    reach = np.ceil(widths * np.take(_SHOWN_WIDTHS, [0, 1, 1])[-len(widths) :]).astype(int)
    xy, xz = _sections(psf.data, reach)
    xz_before = None if before is None else _sections(before.data, reach)[1]
    return PsfView(xy, xz, size or (1.0,) * psf.data.ndim, describe_fwhm(psf.data, size), xz_before)


def _sections(psf: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    reach = np.clip(reach, 2, np.array(psf.shape) // 2)
    padded = np.pad(psf, [(n, n) for n in reach])
    core = padded[around(np.add(find_peak(psf), reach), reach)]
    return (core, None) if psf.ndim == 2 else (core[reach[0]], core[:, reach[1]])


def _swapped(planned: Planned, psf: Psf | None) -> bool:
    request = planned.request
    if request.recipe.psf.kind != "file" or psf is None or planned.settings.zoom > 1:
        return False
    if math.prod(planned.recording.layout.frame_shape) > _LARGEST_PSF:
        return False
    return looks_swapped(planned.read(request.channel).pixels, psf.data)
