"""What a job tells the user: of its recording, of a fitted PSF, and of single frames."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from .._estimate.crops import spread_windows
from .._estimate.doubts import MOST_CHANNELS, look_like_channels
from .._estimate.slant import LEAST_SHAPE, Slant, describe_slant, measure_slant
from .._solve.pixels import takes_whole_psf
from .._spec.methods import FEWEST_FRAMES, chosen_solver
from .._spec.result import Notice, Tuning, as_notice, assumed, done, doubtful
from ..optics._doubts import psf_doubts
from ._colours import colour_notices
from ._movie import strength_along_time, times
from ._recording import Recording
from ._steps import ranked
from ._task import OF_EACH_FRAME
from .layout import Frame, Layout

if TYPE_CHECKING:
    from ..optics._fit.fit import Fit

# About how many voxels show whether planes are channels.
_SAMPLED_VOXELS = 250_000
# Frames whose contrasts differ by more than this factor are hardly of one channel.
_UNEVEN = 20
# What a fitted PSF's own account adds to that of the ideal one.
_NEWS = ("psf-computed", "axial-scale")
# A sentence names at most so many frames, or unbroken runs of them, and counts the rest.
_MOST_NAMED = 8
# A movie of so many frames is dim if its structure is under so many times the noise.
_MOVIE, _DIM = 6, 6
# Intervals that differ by this share of the usual one are worth a word.
_UNEVEN_TIMES = 0.1


def recording_notices(recording: Recording) -> list[Notice]:
    """Of what holds for all of its frames. It goes by those that have been `ranked` so far."""
    if "psf doubts" not in recording.seen:
        recording.seen["psf doubts"] = _psf_notices(recording)
    notices = [*_axes_notices(recording), *recording.seen["psf doubts"]]
    modelled = any(map(recording.is_modelled, range(recording.layout.channels)))
    if modelled and not takes_whole_psf(recording.settings):
        notices.append(NOT_WHOLE)
    if recording.alignment or recording.crosstalk:
        notices += colour_notices(recording)
    return notices


def movie_notices(recording: Recording, channel: int, tuning: Tuning) -> list[Notice]:
    """Of what `temporal` did for a channel, or could do."""
    settings = recording.settings
    if recording.duration < FEWEST_FRAMES or channel in recording.passed_through:
        return []
    if strength := strength_along_time(settings, tuning):
        how = " (automatic)" * (settings.temporal == "auto")
        text = (
            f"Its frames were restored together, with a strength of {strength:.2g}{how} along time"
        )
        uneven = np.ptp(np.diff(times(recording))) > _UNEVEN_TIMES
        return [done("temporal", text + ", at the file's uneven times" * bool(uneven) + ".")]
    if settings.temporal:
        return [done("temporal", "Neighbouring frames did not help, so each was restored alone.")]
    dim = 0 < tuning.brightness < _DIM * tuning.noise.sigma and chosen_solver(settings) == "admm"
    return [_DIM_MOVIE] * (dim and "T" in (recording.axes or "") and recording.duration >= _MOVIE)


def drift_notices(recording: Recording, drift: np.ndarray | None) -> list[Notice]:
    settings = recording.settings
    for name, fewest in (("temporal", FEWEST_FRAMES), ("stabilise", 2)):
        if getattr(settings, name) and recording.duration < fewest:
            text = f"The image has fewer than {fewest} time points, so {name} changed nothing."
            return [doubtful("no-movie", f"{text} If it is a movie, name its axis T.")]
    if drift is None:
        return []
    if not drift.any():
        return [done("drift", "The stage did not drift measurably.")]
    farthest = np.abs(drift).reshape(-1, drift.shape[-1]).max(axis=0)
    listed = ", ".join(
        f"{far:.1f} along {axis}" for far, axis in zip(farthest[::-1], "xyz", strict=False)
    )
    outcome = "That was allowed for, and is still in the result."
    if settings.stabilise:
        outcome = "That was taken out, and what had left the field is dark."
    return [
        done("drift", f"The stage drifted by up to these numbers of voxels: {listed}. {outcome}")
    ]


_DIM_MOVIE = done(
    "dim-movie",
    'This movie is dim. If its frames are alike, restore it as a whole (temporal "auto").',
)
NOT_WHOLE = assumed(
    "psf-not-whole",
    "Annealing and a periodic boundary need a plain convolution, so the middle plane's PSF serves "
    "every depth, without its far haze.",
)


def _psf_notices(recording: Recording) -> list[Notice]:
    """Of the PSFs that were given as pixels, naming the channel unless all have the doubt."""
    each = [
        [] if psf is None or (model and model.optics) else list(psf_doubts(psf))
        for psf, model in zip(recording.arrays, recording.models, strict=True)
    ]
    if all(notices == each[0] for notices in each):
        return each[0]
    labelled = zip(recording.labels, each, strict=True)
    return [one.about(label) for label, notices in labelled for one in notices]


def _planes_are_channels(recording: Recording, frame: Frame) -> bool:
    depth, *plane = recording.layout.frame_shape
    if len(plane) < 2 or not 1 < depth <= MOST_CHANNELS:
        return False
    if "planes are channels" not in recording.seen:
        side = math.isqrt(_SAMPLED_VOXELS // depth)
        middle = [slice(max(size - side, 0) // 2, (size + side) // 2) for size in plane]
        pixels, _ = recording.pixels(frame, [slice(None), *middle])
        recording.seen["planes are channels"] = look_like_channels(np.asarray(pixels))
    return recording.seen["planes are channels"]


def _axes_notices(recording: Recording) -> list[Notice]:
    """Of axes that were not named, and may be something other than was assumed."""
    layout, settings = recording.layout, recording.settings
    shape = layout.shape
    if settings.axes is not None or len(shape) == 2:
        return []
    looked = [one for c in range(layout.channels) if (one := recording.seen.get(("ranked", c)))]
    uneven = any(frames[0][1] > _UNEVEN * frames[-1][1] > 0 for frames in looked)
    if shape[-1] <= 4 and min(shape[-3:-1]) > 8:
        text = (
            f"The last axis, of length {shape[-1]}, was taken for X. "
            'If it holds colours or channels, name the axes, as in axes="YXS".'
        )
    elif looked and _planes_are_channels(recording, looked[0][0][0]):
        text = (
            f"Axis {layout.spatial[0]}, of length {shape[-3]}, was taken for Z, but its "
            'planes differ as channels do. If they are, name the axes, as in axes="ZCYX".'
        )
    elif uneven and "auto" in (settings.tau, settings.noise):
        text = (
            "The frames differ greatly in contrast, but share one tau and one noise model. "
            'If they are channels, name the axes, as in axes="CYX".'
        )
    else:
        return []
    return [doubtful("axes-unnamed", text)]


def fit_notices(recording: Recording, channel: int, fit: Fit | None) -> list[Notice]:
    if fit is None:
        return []
    model = recording.model(channel, fit)
    new = map(as_notice, model.notices) if model and fit.fitted else ()
    return [fit.notice, *(one for one in new if one.kind in _NEWS)]


class FrameNotices:
    """Hears what each run says, and tells it once for each kind, naming the frames."""

    def __init__(self, layout: Layout, axes: str | None) -> None:
        self._layout, self._axes = layout, axes
        named = (*layout.spatial, *layout.channel_axes)
        self._counting = [
            axis for axis, size in enumerate(layout.shape) if axis not in named and size > 1
        ]
        self._found: dict[tuple[int, str], dict[tuple[int, ...], Notice]] = {}
        """For each channel and kind, the first notice of each frame."""
        self._heard: set[int] = set()

    def add(self, frame: Frame, notices: Iterable[str]) -> None:
        self._heard.add(frame.channel)
        place = tuple(at for axis in self._counting if isinstance(at := frame.index[axis], int))
        for notice in map(as_notice, notices):
            self._found.setdefault((frame.channel, notice.kind), {}).setdefault(place, notice)

    def of_channel(self, channel: int, tuning: Tuning, *, tiled: bool) -> list[Notice]:
        """What tuning found, and then what the runs found besides."""
        notices = [as_notice(one) for one in tuning.notices]
        if self._counting:  # Tuning looked at a few frames only.
            notices = [one for one in notices if one.kind not in OF_EACH_FRAME]
        elif channel in self._heard:  # It also counted pixels that are masked, or were corrected.
            notices = [
                one
                for one in notices
                if one.kind not in OF_EACH_FRAME or (channel, one.kind) in self._found
            ]
        told = {one.kind for one in notices}
        return notices + [
            self._naming_frames(frames, tiled)
            for (its_channel, kind), frames in self._found.items()
            if its_channel == channel and kind not in told
        ]

    def _naming_frames(self, frames: dict[tuple[int, ...], Notice], tiled: bool) -> Notice:
        first, *others = sorted(frames)
        notice = frames[first]
        tile = tiled and notice.kind in OF_EACH_FRAME
        if not self._counting:
            return notice.about("In a tile") if tile else notice
        alike = len(set(frames.values())) == 1
        subject = self._listed([first, *others] if alike else [first]).capitalize()
        if len(self._counting) == 1:
            subject += f" (of 0 to {self._layout.shape[self._counting[0]] - 1})"
        elif self._axes:
            subject += f" along {' and '.join(self._axes[axis] for axis in self._counting)}"
        if tile:
            subject += ", in a tile"
        if not alike:
            subject += f", and similarly {self._listed(others)}"
        return notice.about(subject)

    @staticmethod
    def _listed(places: Sequence[tuple[int, ...]]) -> str:
        """Such as "frames 2, 5 to 9 and 3 more"."""

        def name(place: tuple[int, ...]) -> str:
            return str(place if len(place) > 1 else place[0])

        runs = [
            [place for _, place in run]
            for _, run in groupby(enumerate(places), lambda at: (at[1][:-1], at[1][-1] - at[0]))
        ]
        names = [
            f"{name(run[0])} to {name(run[-1])}" if len(run) > 1 else name(run[0])
            for run in runs[:_MOST_NAMED]
        ]
        if rest := sum(map(len, runs[_MOST_NAMED:])):
            names.append(f"{rest} more")
        listed = f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
        return f"{'frames' if len(places) > 1 else 'frame'} {listed}"


# Whether a stack is sheared as its PSF is. If not, the result is wrong, yet may look sharp.

# The box with the most contrast is looked at, out of up to so many of this shape.
_BOXES, _SHAPE = 6, (24, 128, 128)
# In pixels for each plane. Less than this may be a drift, or the specimen's own lean.
_LEAST_ERROR, _LEAST_UNSTATED = 0.5, 1.0


def slant_notices(recording: Recording) -> list[Notice]:
    """A doubt if the first restored channel says otherwise than its PSF or its stated scan."""
    if "slant" not in recording.seen:
        recording.seen["slant"] = _compared(recording)
    return recording.seen["slant"]


def _compared(recording: Recording) -> list[Notice]:
    shape, stage = recording.layout.frame_shape, recording.stage
    channels = [n for n in range(recording.layout.channels) if n not in recording.passed_through]
    if len(shape) < 3 or np.less(shape, LEAST_SHAPE).any() or not channels:
        return []
    psf = recording.arrays[channels[0]]
    if psf is None and stage is None:
        return []
    if (found := measure_slant(box := _richest(recording, channels[0]))) is None:
        return []
    moves = f"The stack's detail moves {describe_slant(found.shift)}"
    if stage is not None:
        # A camera's own pattern stays in place, and may outweigh a dim specimen.
        views = found, measure_slant(box, without_pattern=True)
        if any(one and _suits(one, stage.slant, _LEAST_ERROR) for one in views):
            return []
        text = (
            f"{moves}, but the stated scan makes that {describe_slant(stage.slant)}. Check the "
            "scan's direction, the sheet's angle and the stage's step, and that the stack has not "
            "been deskewed already."
        )
        return [doubtful("shear-mismatch", text)]
    if _suits(found, np.zeros(2), _LEAST_UNSTATED) or not found.is_one_sided:
        return []
    assert psf is not None
    own = measure_slant(psf)
    if own is not None and _suits(found, own.shift, _LEAST_UNSTATED):
        return []
    text = (
        f"{moves}, and the PSF does not. If this is a stage-scanned light sheet, give the sheet's "
        "angle and the scan's direction (sheet_angle_deg and scan). Otherwise the stage drifted: "
        "align the planes first."
    )
    return [doubtful("shear-mismatch", text)]


def _suits(found: Slant, shift: np.ndarray, allowed: float) -> bool:
    return found.agrees_with(shift) or bool(np.linalg.norm(found.shift - shift) <= allowed)


def _richest(recording: Recording, channel: int) -> np.ndarray:
    shape, (frame, _) = recording.layout.frame_shape, ranked(recording, channel)[0]

    def read(window: tuple[slice, ...]) -> np.ndarray:
        pixels, mask = recording.pixels(frame, window)
        return np.where(True if mask is None else mask, np.asarray(pixels, np.float32), np.nan)

    def contrast(box: np.ndarray) -> float:
        finite = box[np.isfinite(box)]
        return float(finite.std(dtype=np.float64)) if finite.size else 0.0

    windows = spread_windows(shape, tuple(map(int, np.minimum(shape, _SHAPE))), _BOXES)
    return max(map(read, windows), key=contrast)
