"""Looks at a request before it is run: its PSF, its noise, its memory, and likely mistakes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...optics.width import describe_fwhm, find_peak
from ...pipeline.job import Job
from ...pipeline.memory import format_bytes
from .frames import Frames
from .lanes import Messages, Ticket
from .messages import Note
from .request import Request
from .workbench import Workbench

SWAPPED = "The image is sharper than its PSF, which blur cannot cause. Are the two swapped?"
_PREPARATIONS = {
    "background": "background removed",
    "Centred": "centred",
    "Resampled": "resampled",
    "Trimmed": "trimmed",
    "focal plane": "focal plane",
    "projection": "projection",
    "Assumed": "some optics assumed",
    "plane by plane": "used plane by plane",
}
_MENTIONED_BYTES = 500e6
_LARGEST_PSF = 2**23


@dataclass(frozen=True, eq=False)
class PsfView:
    """The PSF as it will be used."""

    xy: np.ndarray
    xz: np.ndarray | None
    voxel_size: tuple[float, ...]
    width: str


@dataclass(frozen=True, eq=False)
class Findings:
    psf: PsfView | None
    psf_notices: tuple[str, ...]
    doubts: tuple[str, ...]
    memory: Note | None
    frame_count: int

    @property
    def psf_summary(self) -> str:
        """The PSF's width, and in a word each what was done to it."""
        done = [word for word in _PREPARATIONS if any(word in one for one in self.psf_notices)]
        words = ", ".join(_PREPARATIONS[word] for word in done).capitalize()
        return "" if self.psf is None else f"{self.psf.width}. {words}{'.' * bool(words)}".strip()


def inspect(workbench: Workbench, request: Request, ticket: Ticket) -> Messages:
    """Yield `Findings`, and then None whenever the workbench has learnt more."""
    frames = Frames(request, workbench.plan(request, ticket))
    job, plan = frames.job(), frames.plan
    doubts = [SWAPPED] if _swapped(frames) else []
    notices = [notice.removeprefix("PSF: ") for notice in plan.notices if "PSF" in notice]
    yield Findings(
        _psf_view(frames),
        tuple(notice for notice in notices if not notice.endswith(plan.warnings)),
        (*doubts, *plan.warnings),
        memory_note(job),
        job.layout.frame_count,
    )
    workbench.find(request, request.channel, ticket, searched=False)
    yield None
    if request.strengths[request.channel].factor != 1:
        workbench.find(request, request.channel, ticket, searched=True)
        yield None


def memory_note(job: Job) -> Note | None:
    """What a large job takes; None for a small one."""
    if job.tiling.count == 1 and job.memory_needed < _MENTIONED_BYTES:
        return None
    tiles = f", in {job.tiling.count} tiles" if job.tiling.count > 1 else ""
    return Note(
        f"A run takes up to {format_bytes(job.memory_needed)} of memory{tiles}. "
        f"Its result has {format_bytes(job.nbytes)}."
    )


def _psf_view(frames: Frames) -> PsfView | None:
    psf = frames.psf(frames.request.channel)
    if psf is None:
        return None
    axes = [axis for axis in "ZYX" if axis in frames.spatial]
    psf = psf.transpose([frames.spatial.index(axis) for axis in axes])
    size = frames.result_metadata().steps_um("".join(axes))
    peak = find_peak(psf)
    xy, xz = (psf, None) if psf.ndim == 2 else (psf[peak[0]], psf[:, peak[1]])
    return PsfView(xy, xz, size or (1.0,) * psf.ndim, describe_fwhm(psf, size))


def _swapped(frames: Frames) -> bool:
    """Blur only spreads light, so an image has at least as many bright voxels as its PSF."""
    request = frames.request
    psf = frames.psf(request.channel)
    if request.recipe.psf.kind != "file" or psf is None or frames.plan.settings.zoom > 1:
        return False
    if math.prod(frames.experiment.layout.frame_shape) > _LARGEST_PSF:
        return False
    image = np.asarray(frames.cut(request.channel)[0], np.float32)
    return 0 < 2 * _bright_voxels(image) < _bright_voxels(psf)


def _bright_voxels(image: np.ndarray) -> int:
    """How many lie above half the peak, hot pixels apart."""
    light = ndimage.grey_opening(np.nan_to_num(image, posinf=0, neginf=0), size=2, axes=(-2, -1))
    light = light - np.median(light)
    return int(np.count_nonzero(light > light.max() / 2))
