"""How much light each frame of a movie has, so that its fading can be evened out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._spec.result import Tuning
from ..._spec.settings import Camera
from ..noise import SIDE, background_and_brightness
from .correction import Faults
from .finding import Read, columns_in

# A frame with less than this share of the first one's light is blank, and not faded.
_BLANK = 0.01


@dataclass(frozen=True)
class Exposure:
    """How much light a frame has, in the image's units."""

    mean: float
    darkest: float
    brightness: float

    @classmethod
    def of(cls, crops: Sequence[np.ndarray]) -> Exposure | None:
        """From planes with NaN where they are not observed; None if too little is."""
        blocks = []
        for planes in crops:
            sides = [min(SIDE, size) for size in planes.shape[1:]]
            rows, columns = (
                size // side for size, side in zip(planes.shape[1:], sides, strict=True)
            )
            tiled = planes[:, : rows * sides[0], : columns * sides[1]]
            tiled = tiled.reshape(len(planes), rows, sides[0], columns, sides[1])
            seen = np.isfinite(tiled)
            counts = seen.sum(axis=(2, 4))
            enough = counts > math.prod(sides) / 2
            blocks.append(tiled.sum(axis=(2, 4), where=seen, dtype=float)[enough] / counts[enough])
        means = np.concatenate(blocks)
        if not means.size:
            return None
        return cls(float(means.mean()), *background_and_brightness(means, -math.inf))


def exposure_of(read: Read, shape: tuple[int, ...], faults: Faults) -> Exposure | None:
    """Of all of a small frame, or of the same few columns of planes in each large one."""
    boxes = columns_in(shape)
    faults = replace(faults, spikes=None)
    return Exposure.of([faults.within(box).examined(*read(box)) for box in boxes])


def fading(exposure: Exposure | None, first: Exposure | None, offset: float) -> float:
    """A frame's light above the offset, as a share of the first frame's. 1 if either has none."""
    if exposure is None or first is None or first.mean <= offset:
        return 1.0
    share = (exposure.mean - offset) / (first.mean - offset)
    return share if _BLANK < share < 1 / _BLANK else 1.0


def scaled(tuning: Tuning, factor: float, offset: float, degree: int) -> Tuning:
    """For pixels whose light above `offset` was multiplied: the result is then multiplied too.

    `degree` is the power of the image's units that the regularizer has.
    """

    def moved(level: float) -> float:
        return offset + factor * (level - offset)

    noise, camera = tuning.noise, tuning.noise.camera
    if camera is not None:
        camera = Camera(camera.gain * factor, moved(camera.offset), camera.read_noise)
    strength = factor ** ((2 if camera is None else 0) - degree)
    lower, upper = tuning.bounds
    return replace(
        tuning,
        tau=tuning.tau * strength,
        noise=replace(noise, sigma=noise.sigma * factor, camera=camera),
        # The dark level moves with the pixels, but a bound that was stated holds for the result.
        bounds=(moved(lower) if lower == tuning.dark_level else lower, upper),
        dark_level=moved(tuning.dark_level),
        background=tuning.background * factor,
        brightness=tuning.brightness * factor,
        peak=tuning.peak * factor,
    )
