"""A PSF computed from the optics, on the image's voxels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .._spec import result as notice
from . import _sted
from ._shear import shear_notice, sheared
from ._stage import StageScan
from .framing import trimmed
from .microscope import ABERRATIONS, USUAL_SATURATION, Optics
from .point import axial_scale, nyquist_um, point_image
from .psf import Psf, check_size, checked_voxel_size, finished_psf
from .response import RadialPsf, radial_psf
from .sampling import check_units, sampling_notices
from .width import describe_fwhm

__all__ = ["FWHM_PER_SIGMA", "axial_scale", "nyquist_um", "point_image", "psf_from_optics"]

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

# The support ends at the last plane whose brightest point has this share of the peak.
_FAINTEST_PLANE = 0.002
# Share of the light that the support's width holds. Widefield haze spreads without limit.
_LIGHT_KEPT, _HAZY_LIGHT_KEPT = 0.98, 0.85
# A hazy stack's PSF goes on to this multiple of that support, or the light from further planes
# would be taken for ghosts; but not to more voxels than this.
_HAZE_REACH, _MOST_HAZY_VOXELS = 2, 2**23
# In pixels. The haze of a thick sample is all but flat further out, like a background.
_WIDEST_HAZE = 512
# In sigmas; beyond, a Gaussian has under 1e-4 of its light.
_GAUSSIAN_REACH = 4
# An axial scale factor nearer to 1 than this is within the error of a stage.
_NOTABLE_STRETCH = 0.01
# The solve grid is padded by the PSF, so its faint outskirts are kept to a share of the image.
_AXIAL_SHARE, _LATERAL_SHARE = 1 / 2, 1 / 4


def psf_from_optics(
    optics: Optics,
    voxel_size_um: Sequence[float],
    *,
    image_shape: Sequence[int] | None = None,
    zoom: int = 1,
) -> Psf:
    """The PSF on voxels of (z, y, x) µm, or its focal plane on pixels of (y, x) µm.

    The support follows from the optics. With `image_shape`, faint outskirts that would make the
    solve much larger than the image are left off. The image itself has voxels `zoom` times as long.
    For a stage scan, z is the stage's step, and the PSF is sheared as the stack is.
    """
    voxel = checked_voxel_size(voxel_size_um)
    given, (optics, assumed) = optics, optics.completed()
    shape = np.full(len(voxel), np.inf) if image_shape is None else np.array(image_shape, float)
    if shape.size < len(voxel) or shape.min() < 1:
        raise ValueError(
            f"An image of shape {image_shape} does not suit a voxel size with {len(voxel)} "
            "lengths. Give one length per spatial axis."
        )
    shape = shape[-len(voxel) :]
    stage = StageScan.of(optics, voxel) if len(voxel) == 3 else None
    upright = stage.upright_voxel_um if stage else voxel
    image_voxel = [zoom * size for size in upright]
    if optics.model == "gaussian":
        sigma_um = _sigma_um(optics, len(voxel))
        nyquist = sigma_um * FWHM_PER_SIGMA / 2
    else:
        nyquist = np.array(nyquist_um(optics)[-len(voxel) :])
    check_units(optics, image_voxel, nyquist)
    data = _upright(optics, upright, shape)
    said = [
        notice.done(
            "psf-computed", f"Computed a {_describe(optics)}: {describe_fwhm(data, upright)}."
        )
    ]
    if stage:
        data = _scanned(optics, stage, shape, nyquist)
        said.append(shear_notice(stage))
    if optics.model == "sted":
        said += _sted_notices(given, len(voxel))
    if assumed:
        said.append(notice.assumed("optics-assumed", f"Assumed {'; '.join(assumed)}."))
    if len(voxel) == 3:
        said += _axial_notices(given)
    elif _is_thick(optics):
        text = (
            f"The PSF removes the haze of a sample {optics.thickness_um:g} µm thick. That assumes "
            "that the focus lies in its middle, and that it looks alike at every depth. Where it "
            "does not, broad structures come out too dark."
        )
        said.append(notice.assumed("haze-removed", text))
    said += sampling_notices(optics, image_voxel, nyquist)
    calm = [one for one in said if one.level != "doubtful"]
    return replace(finished_psf(data, voxel, calm, notice.doubts(said)), optics=given, stage=stage)


def _upright(optics: Optics, voxel: tuple[float, ...], image_shape: np.ndarray) -> np.ndarray:
    if optics.model == "gaussian":
        return _gaussian(_sigma_um(optics, len(voxel)) / voxel, image_shape)
    return _diffracted(optics, voxel, image_shape)


def _scanned(
    optics: Optics, stage: StageScan, image_shape: np.ndarray, nyquist: np.ndarray
) -> np.ndarray:
    """The planes are moved on pixels that are fine enough to be interpolated."""
    finer = np.ones(3, int)
    finer[stage.axis] = math.ceil(stage.voxel_size_um[stage.axis] / nyquist[stage.axis]) | 1
    voxel = tuple(np.divide(stage.upright_voxel_um, finer).tolist())
    fine = _upright(optics, voxel, image_shape * finer)
    return trimmed(sheared(fine, stage.axis, stage.shear, finer[stage.axis]))


def _sted_notices(given: Optics, ndim: int) -> list[notice.Notice]:
    said = []
    if given.saturation_factor is None and given.fwhm_um is None:
        text = (
            f"The saturation factor is unknown. Unless it is fitted to the image, "
            f"{USUAL_SATURATION} is taken."
        )
        said.append(notice.assumed("saturation-assumed", text))
    if ndim == 3 and given.z_doughnut_share is None and np.size(given.fwhm_um or 0) < 3:
        text = "Assumed 2-D STED. If there was a z doughnut, give its share of the depletion."
        said.append(notice.assumed("z-doughnut-assumed", text))
    return said


def _is_thick(optics: Optics) -> bool:
    return bool(optics.thickness_um) and "thickness_um" in optics.used()


def _diffracted(optics: Optics, voxel: tuple[float, ...], image_shape: np.ndarray) -> np.ndarray:
    table = radial_psf(optics, len(voxel))
    if optics.model == "sted":
        left = _sted.remaining(optics, table.defocus_um, table.radius_um)
        table = replace(table, values=table.values * left)
    hazy = optics.model in ("widefield", "spinning-disk")
    reach = _support(table, np.array(voxel), image_shape, hazy)
    further = np.minimum(np.multiply(_HAZE_REACH, reach), image_shape - 1)
    if hazy and len(voxel) == 3 and np.prod(2 * further + 1) <= _MOST_HAZY_VOXELS:
        return point_image(optics, voxel, further.astype(int))
    if len(voxel) == 3 or not _is_thick(optics):
        return point_image(optics, voxel, reach)
    assert optics.thickness_um
    # The whole sample is one thick plane, whose haze ends at the cone of its faces.
    angle = math.asin(table.lens.filled_aperture / table.lens.immersion_index)
    cone = np.ceil(optics.thickness_um / 2 * math.tan(angle) / np.array(voxel))
    widest = np.maximum(np.minimum(reach + cone, np.minimum(image_shape // 2, _WIDEST_HAZE)), reach)
    return point_image(optics, (optics.thickness_um, *voxel), (0, *widest.astype(int)))[0]


def _axial_notices(optics: Optics) -> list[notice.Notice]:
    """What a stack's user should know of its z axis."""
    said = []
    aberrated = optics.model != "gaussian" and any(getattr(optics, name) for name in ABERRATIONS)
    if optics.direction is None and (optics.mismatched or aberrated):
        text = (
            "The PSF is asymmetric in z, and the stack's direction is unknown: "
            "the first plane is taken as nearest the coverslip."
        )
        said.append(notice.assumed("direction-assumed", text))
    # A sheet picks out its plane wherever the objective's focus lies, so its steps are true.
    stretched = optics.mismatched and optics.model != "light-sheet"
    if stretched and abs((scale := axial_scale(optics)) - 1) >= _NOTABLE_STRETCH:
        text = (
            f"With this index mismatch, true distances along z are {scale:.2f} times the stage's "
            "steps. The result keeps the stage's steps: multiply by that to measure depths."
        )
        said.append(notice.done("axial-scale", text))
    return said


def _describe(optics: Optics) -> str:
    if optics.model == "gaussian":
        return "Gaussian PSF"
    wavelengths = (name for name in ("excitation_nm", "emission_nm") if name in optics.used())
    light = "/".join(f"{getattr(optics, name):g}" for name in wavelengths)
    lens = f"NA {optics.numerical_aperture:g} at {light} nm"
    if optics.model != "sted":
        return f"{optics.model} PSF for {lens}"
    factor, share = _sted.depletion(optics)
    text = f"STED PSF for {lens}, with a saturation factor of {factor:.3g}"
    return f"{text}, {share:.0%} of it in the z doughnut" if share else text


def _sigma_um(optics: Optics, ndim: int) -> np.ndarray:
    widths = np.atleast_1d(np.array(optics.sigma_um or optics.fwhm_um, float))
    if 1 < widths.size < ndim:
        raise ValueError("The Gaussian has 2 widths, but the image is 3-D. Give them as (z, y, x).")
    return np.broadcast_to(widths[-ndim:], ndim) / (1 if optics.sigma_um else FWHM_PER_SIGMA)


def _gaussian(sigma: np.ndarray, image_shape: np.ndarray) -> np.ndarray:
    reach = np.minimum(np.ceil(_GAUSSIAN_REACH * sigma), image_shape - 1)
    check_size(2 * reach + 1)
    return reduce(np.multiply.outer, map(_gaussian_line, sigma, reach))


def _gaussian_line(sigma: float, reach: float) -> np.ndarray:
    """A Gaussian integrated over pixels, and narrowed so that the result has this `sigma`."""

    def integrated(width: float, reach: float) -> np.ndarray:
        return np.diff(ndtr(np.arange(-reach - 0.5, reach + 1) / width))

    if sigma < 0.35:  # Here the pixels add no variance.
        return integrated(sigma, reach)
    if sigma > 1:  # Here they add Sheppard's 1/12.
        return integrated(math.sqrt(sigma**2 - 1 / 12), reach)
    squares = np.arange(-6, 7) ** 2
    return integrated(brentq(lambda s: integrated(s, 6) @ squares - sigma**2, 0.1, 1), reach)


def _support(
    table: RadialPsf, voxel: np.ndarray, image_shape: np.ndarray, hazy: bool
) -> tuple[int, ...]:
    """How many voxels the PSF reaches from its centre along each axis."""

    def voxels(wanted_um: float, core_um: float, axes: slice, share: float) -> np.ndarray:
        affordable = np.maximum(core_um / voxel[axes], share * image_shape[axes])
        reach = np.ceil(np.minimum(wanted_um / voxel[axes], affordable) - 0.5)
        return np.minimum(reach, image_shape[axes] - 1)

    planes, axial = table.values, np.empty(0)
    if voxel.size == 3:
        distance = np.abs(table.defocus_um)
        depth_um = distance[planes.max(axis=1) >= _FAINTEST_PLANE].max()
        axial = voxels(depth_um, 2 * table.lens.axial_scale_um, slice(1), _AXIAL_SHARE)
        planes = planes[distance <= (axial[0] + 0.5) * voxel[0]]
    enclosed = np.cumsum(planes.sum(axis=0) * table.radius_um)
    kept = _HAZY_LIGHT_KEPT if hazy and voxel.size == 3 else _LIGHT_KEPT
    core_um = 3 * table.lens.lateral_scale_um
    radius_um = table.radius_um[np.searchsorted(enclosed, kept * enclosed[-1])]
    lateral = voxels(max(radius_um, core_um / 2), core_um, slice(-2, None), _LATERAL_SHARE)
    reach = np.concatenate([axial, lateral])
    check_size(2 * reach + 1)
    return tuple(map(int, reach))
