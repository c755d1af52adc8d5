"""Projections of a plane or stack, and their HTML, each with a scale bar."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from PIL import Image

from ..._spec.result import Checkpoint
from ...optics.width import around, find_peak, width_at
from .._evidence.weighing import Evidence

_GAMMA = 0.7
# A green and a magenta that people with colour blindness can tell apart.
REAL, UNSURE = (0, 214, 143), (255, 64, 255)
_TINT = 0.65
# The PSF is shown out to so many times its full width at half maximum.
_PSF_REACH = 4

Limits = tuple[float, float]


@dataclass(frozen=True, eq=False)
class View:
    """A small picture that knows how large the field in it is."""

    values: np.ndarray
    """Intensities, or colours."""
    size: tuple[float, float]
    """Its height and width, in the `unit`."""
    unit: str

    @property
    def limits(self) -> Limits:
        low, high, peak = map(float, np.percentile(self.values, (0.5, 99.8, 100)))
        # A sparse image has fewer bright pixels than the percentile leaves out.
        return low, max(high, low + 0.4 * (peak - low))


@dataclass(frozen=True, eq=False)
class Projections:
    """Maximum projections, and the mean of all that was finite."""

    xy: View
    xz: View | None
    mean: float


def projections(
    frame: Any, voxel_um: Sequence[float] | None, side: int, checkpoint: Checkpoint
) -> Projections:
    """Of (y, x) or (z, y, x), which is read a plane at a time."""
    top, rows, total, count = None, [], 0.0, 0
    for z in range(frame.shape[0] if frame.ndim == 3 else 1):
        checkpoint()
        plane = np.asarray(frame[z] if frame.ndim == 3 else frame, np.float32)
        plane = np.where(finite := np.isfinite(plane), plane, np.nan)
        total, count = total + plane[finite].sum(dtype=float), count + int(finite.sum())
        top = plane if top is None else np.fmax(top, plane)
        rows.append(np.fmax.reduce(plane, axis=0))
    assert top is not None
    steps = tuple(voxel_um or (1.0,) * frame.ndim)
    unit = "µm" if voxel_um else "pixels"
    xz = _view(np.array(rows), (steps[0], steps[-1]), unit, side) if len(rows) > 1 else None
    return Projections(_view(top, steps[-2:], unit, side), xz, total / count if count else math.nan)


def psf_views(psf: np.ndarray, voxel_um: Sequence[float] | None, side: int) -> Projections:
    """Sections through its peak."""
    peak = find_peak(psf)
    core = psf[around(peak, [math.ceil(_PSF_REACH * one) for one in width_at(psf, peak)])]
    peak, steps = find_peak(core), tuple(voxel_um or (1.0,) * psf.ndim)
    unit = "µm" if voxel_um else "pixels"
    if core.ndim == 2:
        return Projections(_view(core, steps[-2:], unit, side), None, math.nan)
    xz = _view(core[:, peak[1]], (steps[0], steps[-1]), unit, side) if len(core) > 1 else None
    return Projections(_view(core[peak[0]], steps[-2:], unit, side), xz, math.nan)


def map_view(evidence: Evidence, voxel_um: Sequence[float] | None, side: int) -> View:
    """The result from above, tinted where it is real, and at the peaks that are not."""
    from scipy.ndimage import binary_dilation

    image, real, peaks = (
        one.reshape(-1, *one.shape[-2:]) for one in (evidence.image, evidence.real, evidence.peaks)
    )
    brightest = np.nan_to_num(image, nan=-np.inf).argmax(axis=0)[None]
    image, real, peaks = (np.take_along_axis(one, brightest, 0)[0] for one in (image, real, peaks))
    steps, unit = tuple(voxel_um or (1.0, 1.0))[-2:], "µm" if voxel_um else "pixels"
    grey = _view(image, steps, unit, side)
    colours = np.repeat(_levels(grey.values, grey.limits)[..., None], 3, axis=-1)
    for where, colour in ((real, REAL), (binary_dilation(peaks & ~real) & ~real, UNSURE)):
        share = _TINT * _view(where.astype(np.float32), steps, unit, side).values[..., None]
        colours += share * (np.multiply(colour, 0.45 + 0.55 * colours / 255) - colours)
    return View(colours.astype(np.uint8), grey.size, unit)


def _view(plane: np.ndarray, steps: Sequence[float], unit: str, side: int) -> View:
    finite = np.isfinite(plane)
    plane = np.where(finite, plane, plane[finite].min() if finite.any() else 0).astype(np.float32)
    small = Image.fromarray(plane).resize(
        [min(size, side) for size in plane.shape[::-1]], Image.Resampling.BOX
    )
    return View(np.asarray(small), (plane.shape[0] * steps[0], plane.shape[1] * steps[1]), unit)


def _levels(values: np.ndarray, limits: Limits, gamma: float = _GAMMA) -> np.ndarray:
    low, high = limits
    return 255 * np.clip((values - low) / (high - low or 1), 0, 1) ** gamma


def figure(view: View, caption: str, limits: Limits | None = None, gamma: float = _GAMMA) -> str:
    """An HTML figure, with the picture inside it. It is never much taller than wide."""
    pixels = view.values
    if pixels.ndim == 2:
        pixels = _levels(pixels, limits or view.limits, gamma).astype(np.uint8)
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "PNG")
    height, width = view.size
    power = 10.0 ** math.floor(math.log10(width / 4))
    bar = max(power * factor for factor in (1, 2, 5) if power * factor <= width / 3.99)
    return (
        f'<figure><div class="picture" style="aspect-ratio:{width / height:.4f};'
        f'width:{100 * min(1.25 * width / height, 1):.1f}%">'
        f'<img alt="{escape(caption)}" '
        f'src="data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}">'
        f'<span class="bar" style="width:{100 * bar / width:.2f}%"><b>{bar:g}&nbsp;{view.unit}</b>'
        f"</span></div><figcaption>{escape(caption)}</figcaption></figure>"
    )
