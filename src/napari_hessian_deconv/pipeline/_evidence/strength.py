"""Whether a strength is too low or too high, as a small box of the frame shows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._solve.psf import as_split
from ..._solve.run import Run
from ..._solve.weights import point_width
from ..._spec.result import Notice, Poll, Tuning, checkpoint_for, doubtful
from ...optics.residual import leaves_structure
from .._examine import ExaminedFrame, at_one_ceiling
from .._task import Subvolume
from .detail import grain
from .excerpt import chosen_box
from .halves import for_a_half, split

_VOXELS = 128 * 128
# The automatic strength predicts unseen voxels best, and the data hardly tell it from one within
# this factor. Further off, it takes less to doubt a strength.
_NEAR = 2.0
# The result's noise over the recording's, from which its grains look like spots: for a strength
# that is well below the automatic one, and for any.
_GRAINY, _VERY_GRAINY = 0.6, 1.6

TOO_LOW = doubtful("strength-low", "The strength is too low: noise alone makes spots.")
TOO_HIGH = doubtful("strength-high", "The strength is too high: it removes recorded detail.")
DIM_PARTS = doubtful(
    "strength-low",
    "The strength is too low for dim parts: noise makes spots there.",
)


def judge_strength(
    frame: ExaminedFrame, tuning: Tuning, factor: float | None, cancelled: Poll | None = None
) -> Notice | None:
    """`factor` is the strength as a multiple of the automatic one, if that is known."""
    recording = frame.recording
    # The neighbouring frames hold the noise down too, which one frame cannot show.
    if recording.settings.temporal or frame.frame.channel in recording.passed_through:
        return None
    part = frame.subvolume(chosen_box(recording, frame.frame, _VOXELS)).corrected()

    def solved(part: Subvolume, tuning: Tuning) -> Run | None:
        run = frame.task(part, tuning).start(cancelled=cancelled)
        for _ in run:
            checkpoint_for(cancelled)()
        return run if isinstance(run, Run) else None

    noise, (pixels, mask) = frame.suited(tuning).noise, at_one_ceiling(part, frame.faults)
    if factor is not None and factor > _NEAR:
        run = solved(part, tuning)
        return TOO_HIGH if run and leaves_structure(pixels, run.predicted(), noise, mask) else None
    rng = np.random.default_rng(recording.settings.seed or 0)
    apart = split(pixels if mask is None else np.where(mask, pixels, np.nan), noise, rng)
    first, second = (
        solved(replace(part, pixels=part.pixels + sign * apart), for_a_half(tuning))
        for sign in (1, -1)
    )
    if first is None or second is None:
        return None
    zoom = recording.settings.zoom
    samples = (slice(None, None, zoom),) * apart.ndim
    width = max(width_of(frame) / zoom, 1.0)
    found = grain((first.image()[samples], second.image()[samples]), apart, width)
    if factor is not None and factor < 1 / _NEAR and found > _GRAINY:
        return TOO_LOW
    return DIM_PARTS if found > _VERY_GRAINY else None


def near_psf(frame: ExaminedFrame) -> np.ndarray | None:
    psf = frame.recording.psf(frame.frame.channel, frame.known.fit)
    return None if psf is None else as_split(psf).near


def width_of(frame: ExaminedFrame) -> float:
    """That of a point, in the result's pixels."""
    psf = near_psf(frame)
    return max(1.0 if psf is None else point_width(psf), frame.recording.settings.zoom)
