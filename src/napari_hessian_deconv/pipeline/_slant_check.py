"""Whether a stack is sheared as its PSF is. If not, the result is wrong, yet may look sharp."""

from __future__ import annotations

import numpy as np

from .._estimate.crops import spread_windows
from .._estimate.slant import LEAST_SHAPE, Slant, describe_slant, measure_slant
from .._spec.result import Notice, doubtful
from ._recording import Recording
from ._steps import ranked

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
