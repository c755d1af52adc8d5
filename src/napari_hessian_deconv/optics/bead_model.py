"""What an average bead says of the PSF: without the bead's own size, or as fitted optics."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft
from scipy.optimize import least_squares
from scipy.special import spherical_jn

from .._core.arrays import frequencies
from .._spec import result as notice
from .._spec.values import checked_number
from ._fit.fit import aberrations
from .microscope import ABERRATIONS, BLURS, Optics
from .point import point_image
from .width import around, describe_fwhm, fwhm

# A solid sphere, however sharply it is imaged, has an FWHM of this share of its diameter.
_SPHERE_FWHM = 0.87
# Beads wider than this share of their image hide most of the PSF.
_LARGE_BEAD = 0.9
# Removing the bead's size amplifies no frequency more than 1 / (2 * root of this), or 3.5 times.
_DAMPING = 0.02
# The fit looks this many FWHM from the centre, as (z, y, x), and wraps no light within this rim.
_WINDOW, _RIM = (3, 4, 4), 4
# Voxels are weighted as if shot noise and this share of the peak were their variance.
_FLOOR = 0.03
# Strong spherical aberration is a minimum of its own, so the fit starts from the best of these.
_SPHERICAL_STARTS = (0.0, -0.4, 0.4, -0.8, 0.8)
# Limits of an aberration in radians rms, the step of its derivative, and the weakest worth a word.
_STRONGEST, _STEP, _NOTABLE = 2.0, 0.01, 0.05
# A Strehl ratio from here on counts as diffraction-limited (Maréchal).
_GOOD_STREHL = 0.8
# A model that explains less of the bead's variance than this is the wrong model.
_LEAST_EXPLAINED = 0.9


def checked_diameter(bead_um: float, average: np.ndarray, voxel: tuple[float, ...] | None) -> float:
    """The beads' diameter, unless their image rules it out."""
    diameter = checked_number("bead_um", bead_um, least=0)
    if voxel is None:
        raise ValueError(
            "The beads' size cannot be removed, since their image has no voxel size. Give that."
        )
    width = min(fwhm(average, voxel)[-2:])
    if _SPHERE_FWHM * diameter > width:
        hint = (
            " It is probably in nm."
            if _SPHERE_FWHM * diameter / 1000 < width < diameter / 20
            else ""
        )
        raise ValueError(
            f"Beads of {diameter:g} µm cannot make spots that are {width:.2g} µm wide.{hint} "
            "Give the diameter in µm, and check the voxel size."
        )
    return diameter


def size_notices(
    diameter: float, average: np.ndarray, result: np.ndarray, voxel: tuple[float, ...]
) -> list[notice.Notice]:
    text = f"Removed the beads' own size of {diameter:g} µm: {describe_fwhm(result, voxel)}."
    said = [notice.done("bead-size", text)]
    if diameter > _LARGE_BEAD * min(fwhm(average, voxel)[-2:]):
        text = "The beads are wider than the PSF, and hide its finest detail. Use smaller ones."
        said.append(notice.doubtful("bead-size", text))
    return said


def without_bead(average: np.ndarray, voxel: tuple[float, ...], diameter: float) -> np.ndarray:
    """The PSF whose blur of a solid sphere is `average`."""
    grid = tuple(fft.next_fast_len(size + 2 * _RIM, real=True) for size in average.shape)
    sphere = _sphere(grid, voxel, diameter)
    spectrum = fft.rfftn(average, grid) * (1 + _DAMPING) * sphere / (sphere**2 + _DAMPING)
    sharp = fft.irfftn(spectrum, grid)[tuple(map(slice, average.shape))]
    return np.where(average > 0, np.maximum(sharp, 0), 0)


def _sphere(grid: tuple[int, ...], voxel: tuple[float, ...], diameter: float) -> np.ndarray:
    """The spectrum of a solid sphere; on two axes, that of its projection."""
    squares = sum((f / size) ** 2 for f, size in zip(frequencies(grid), voxel, strict=True))
    x = np.maximum(np.pi * diameter * np.sqrt(squares), 1e-6)
    return 3 * spherical_jn(1, x) / x


@dataclass(frozen=True)
class BeadFit:
    optics: Optics
    """Those given, with the aberrations and the extra blur that were left open filled in."""
    notices: tuple[notice.Notice, ...]
    """The report on the objective, and any doubt."""


def fit_bead(
    average: np.ndarray, voxel: tuple[float, ...], optics: Optics, diameter: float = 0.0
) -> BeadFit:
    """Fit the model of `optics` to a centred 3-D bead, by least squares."""
    if optics.model == "gaussian" or average.ndim != 3:
        raise ValueError(
            "Fitting the optics to beads needs a 3-D stack, and a model of the microscope other "
            "than a Gaussian. Give those, or use the beads' average as it is."
        )
    origin, widths = np.array(average.shape) // 2, np.array(fwhm(average))
    reach = np.minimum(np.ceil(_WINDOW * widths), (np.array(average.shape) - 1) // 2).astype(int)
    bead = average[around(origin, reach)] / average.max()
    grid = tuple(2 * (reach + _RIM) + 1)
    sphere, along = _sphere(grid, voxel, diameter), frequencies(grid)
    # Planes beyond the end of the beads' stack are empty, but were not measured to be dark.
    weights = bead.any(axis=(1, 2), keepdims=True) / np.sqrt(bead + _FLOOR)
    terms = [name for name in ABERRATIONS if getattr(optics, name) is None]
    blurs = [name for name in BLURS if getattr(optics, name) is None]
    # The axes of the variances that are fitted. Shifts and variances are in units of the FWHM.
    axes = [(0,) if name == "blur_z_um" else (1, 2) for name in blurs]
    widths_um = widths * voxel

    @lru_cache(maxsize=8)
    def spectrum(values: tuple[float, ...]) -> np.ndarray:
        changes: dict[str, Any] = dict(zip(terms, values, strict=True))
        return sphere * fft.rfftn(point_image(replace(optics, **changes), voxel, reach + _RIM))

    def model(x: np.ndarray) -> np.ndarray:
        shaped = spectrum(tuple(x[3 : 3 + len(terms)].tolist()))
        for f, shift in zip(along, x[:3] * widths, strict=True):
            shaped = shaped * np.exp(-2j * np.pi * f * shift)
        for own, variance in zip(axes, x[3 + len(terms) :], strict=True):
            squares = sum((along[axis] / voxel[axis]) ** 2 for axis in own)
            shaped = shaped * np.exp(-2 * np.pi**2 * variance * widths_um[own[-1]] ** 2 * squares)
        image = fft.irfftn(shaped, grid)[_RIM:-_RIM, _RIM:-_RIM, _RIM:-_RIM]
        # The brightness and the background follow linearly.
        columns = np.stack([(image / image.max() * weights).ravel(), weights.ravel()], axis=1)
        scale, level = np.linalg.solve(columns.T @ columns, columns.T @ (bead * weights).ravel())
        return scale * image / image.max() + level

    def misfit(x: np.ndarray) -> np.ndarray:
        return ((model(x) - bead) * weights).ravel()

    counts = 3, len(terms), len(blurs)
    starts = [np.repeat([0, 0, 0.01], counts) for _ in _SPHERICAL_STARTS]
    for start, spherical in zip(starts, _SPHERICAL_STARTS, strict=True):
        if "spherical_rad" in terms:
            start[3] = spherical
    steps = np.diag(np.repeat([_STEP / 10, _STEP, _STEP / 100], counts))

    def slopes(x: np.ndarray) -> np.ndarray:
        here = misfit(x)
        return np.transpose([(misfit(x + step) - here) / step.sum() for step in steps])

    bounds = np.repeat([-1, -_STRONGEST, 0], counts), np.repeat([1, _STRONGEST, 0.25], counts)
    start = min(starts, key=lambda x: np.square(misfit(x)).sum())
    x = least_squares(misfit, start, slopes, bounds, x_scale="jac", ftol=1e-3, max_nfev=25).x
    found: dict[str, Any] = dict(zip(terms, np.round(x[3:], 2).tolist(), strict=False))
    for name, own, variance in zip(blurs, axes, x[3 + len(terms) :], strict=True):
        found[name] = round(float(np.sqrt(variance) * widths_um[own[-1]]), 3)
    explained = 1 - float(np.square(model(x) - bead).sum() / np.square(bead - bead.mean()).sum())
    fitted = replace(optics, **found)
    return BeadFit(fitted, _report(fitted, voxel, tuple(reach), explained, diameter))


def _report(
    optics: Optics,
    voxel: tuple[float, ...],
    reach: tuple[int, ...],
    explained: float,
    diameter: float,
) -> tuple[notice.Notice, ...]:
    nothing: dict[str, Any] = dict.fromkeys(BLURS)
    unblurred = replace(optics, **nothing)
    nothing = dict.fromkeys(ABERRATIONS)
    ideal, own = (
        point_image(one, voxel, reach) for one in (replace(unblurred, **nothing), unblurred)
    )
    strehl = min(float(own.max() / ideal.max()), 1)
    notable = {name: getattr(optics, name) or 0 for name in ABERRATIONS}
    faults = aberrations({name: rad for name, rad in notable.items() if abs(rad) >= _NOTABLE})
    verdict = "diffraction-limited" if strehl >= _GOOD_STREHL else "aberrated"
    causes = "vibration, or a pupil that is not filled" + (
        "" if diameter else ", or the beads' size"
    )
    text = (
        f"The objective is {verdict}: its peak is {strehl:.0%} of a perfect one's, which would "
        f"have {describe_fwhm(ideal, voxel)}. It shows {faults or 'no aberration to speak of'}. "
        f"A further blur of sigma {optics.blur_xy_um:.2g} µm across and {optics.blur_z_um:.2g} µm "
        f"along z may come from {causes}. The model explains {explained:.1%} of the bead's image."
    )
    if abs(notable["spherical_rad"]) >= 4 * _NOTABLE:
        text += " Spherical aberration points to the immersion, the coverslip or the collar."
    said = [notice.done("objective", text)]
    if explained < _LEAST_EXPLAINED:
        text = (
            "The model fits the beads poorly. Check the kind of microscope, the NA, the wavelength "
            "and the voxel size, or use the beads' average as it is."
        )
        said.append(notice.doubtful("bead-fit", text))
    return tuple(said)
