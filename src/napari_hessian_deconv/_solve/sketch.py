"""A sharper picture at once, to look at while a large frame is tuned and solved."""

from __future__ import annotations

import numpy as np

from .._core import arrays as fourier
from .._core.operators.filters import Convolution
from .._spec.settings import Settings
from .objective import make_grid

# A white scene would call for a floor of the noise's share of the variance, times the blur's mean
# power. Real scenes have less fine detail, hence this factor and these limits on the product.
_CAUTION, _FLOOR_RANGE = 30, (0.1, 10)
# No frequency gains more than this, or a thick body would come out as grain and ringing.
_MOST_GAIN = 6
# The noise is judged on about this many pixels.
_SAMPLE = 200_000


def _noise_share(values: np.ndarray) -> float:
    """Of the variance. Second differences along a row hold six times the noise, and little else."""
    rows = values.reshape(-1, values.shape[-1])[:: values.size // _SAMPLE | 1].astype(np.float64)
    if rows.shape[1] < 3 or not rows.var():
        return 1.0
    return float(np.diff(rows, 2).var() / 6 / rows.var())


def sketch(image: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """One Wiener filter of the mirrored image, kept above the image's lowest value."""
    grid = make_grid(image.shape, psf.shape, Settings())
    values = image.astype(np.float32)
    if image.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        values[~finite] = values[finite].mean() if finite.any() else 0
    lowest = values.min()
    margins = [
        (part.start, size - part.stop) for part, size in zip(grid.field, grid.shape, strict=True)
    ]
    spectrum = fourier.forward(np.pad(values, margins, "symmetric"))
    blur = Convolution(grid, psf)
    floor = float(np.clip(_CAUTION * _noise_share(values), *_FLOOR_RANGE) * np.sum(psf**2))
    floor = max(floor, (0.5 / _MOST_GAIN) ** 2)
    blur.on_spectrum(spectrum, adjoint=True)
    spectrum *= np.float32(1 + floor) / (blur.power() + np.float32(floor))
    return np.maximum(fourier.inverse(spectrum, grid.shape)[grid.field], lowest, out=values)
