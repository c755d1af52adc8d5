"""Make a supplied PSF fit for an image, and say what was done."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._solve.pixels import check_psf
from .._spec import result as notice
from .._spec.values import check_word
from ._shear import STOOD_UPRIGHT, own_scan, shear_notice, sheared
from ._stage import StageScan
from .background import (
    find_background,
    find_pedestal,
    without_grain,
    without_hot_pixels,
    without_noise,
)
from .framing import (
    centred,
    fraction_off_centre,
    interpolated,
    off_centre,
    resampled,
    trimmed,
    wrapped_axes,
)
from .microscope import Optics
from .psf import PLANES, Psf, by_axis, checked_voxel_size, finished_psf
from .width import find_peak, width_at

# Voxel sizes within this share are the same. Resampling finer by more than the ratio, or so
# coarsely that one voxel holds the share of the light, leaves little detail.
_SAME_SIZE, _LARGEST_RATIO, _ONE_VOXEL = 0.01, 3, 0.9
# Negative values within this share of the peak are rounding errors.
_ROUNDING = 1e-5
# Spots are outlined at this share of the peak. There are several if all together cover this many
# times the brightest one, and none is a PSF that covers more than so many pixels and this share.
_OUTLINE, _SEVERAL, _LARGEST_SPOT, _LARGEST_SHARE = 0.3, 1.7, 2500, 0.1
# A PSF is a widefield one if planes this many FWHM from the focus hold this share of its light.
_DEFOCUSED, _HAZY = 1.25, 0.5
# Its haze ends at a plane with less than this share, which should be no nearer than this share of
# the stack's depth. Both were set so that a PSF as deep as its stack passes.
_HAZE_ENDS, _LEAST_REACH = 0.25, 0.4
# One cone is cut short if it ends within so many FWHM, and this share of the other's length.
_WHOLE_CONE, _LOPSIDED = 4, 2 / 3
# Interpolation would widen a core whose FWHM is under so many voxels.
_NARROWEST = 1.8


def prepare_psf(
    psf: np.ndarray,
    *,
    image_ndim: int,
    psf_voxel_size_um: Sequence[float] | None = None,
    image_voxel_size_um: Sequence[float] | None = None,
    plane: str = "focal",
    image_planes: int | None = None,
    sheet_angle_deg: float | None = None,
    scan: str | None = None,
) -> Psf:
    """Remove the background, centre, resample to the image's voxels, and trim an empty surround.

    Each step is skipped where it is not needed, so a clean PSF comes back as it was, normalised.
    For an image with two spatial axes (`image_ndim`), a 3-D PSF is reduced as by `flatten_psf`.
    With `image_planes`, a widefield PSF that is too short for so deep a stack gets a warning.
    With `sheet_angle_deg` and `scan`, as in `Optics`, the PSF is sheared for a stage-scanned image.
    It may itself be upright, or recorded by such a scan.
    """
    check_word("plane", plane, PLANES)
    if image_ndim not in (2, 3):
        raise ValueError(f"image_ndim is {image_ndim!r}. Give the number of spatial axes: 2 or 3.")
    data = _as_array(psf)
    done: list[str] = []
    if axes := wrapped_axes(data):
        data = np.fft.fftshift(data, axes)
        done.append(
            notice.done(
                "psf-centred", "Moved the PSF's origin from the corner of the array to its middle."
            )
        )
    warnings = _shape_warnings(data)
    data = _cleaned(data, done, warnings)
    geometry, stage = Optics(sheet_angle_deg=sheet_angle_deg, scan=scan), None
    if data.ndim == 3 and (image_ndim == 3 or len(image_voxel_size_um or ()) == 3):
        stage = StageScan.of(geometry, image_voxel_size_um or psf_voxel_size_um)
    if stage:
        if recorded := own_scan(data, psf_voxel_size_um, stage):
            data = sheared(centred(data, _from_origin(data)), recorded.axis, -recorded.shear)
            psf_voxel_size_um = recorded.upright_voxel_um
            done.append(STOOD_UPRIGHT)
        image_voxel_size_um = stage.upright_voxel_um
    if data.ndim > image_ndim:
        data = flatten_psf(data, plane)
        part = "focal plane" if plane == "focal" else "projection along z"
        done.append(
            notice.done("psf-flattened", f"Took the {part} of the 3-D PSF, since the image is 2-D.")
        )
    data = _on_origin(data, done)
    own, wanted = (
        () if size is None else checked_voxel_size(size)[-data.ndim :]
        for size in (psf_voxel_size_um, image_voxel_size_um)
    )
    data = _on_image_voxels(data, own, wanted, done, warnings)
    if (core := trimmed(data)).shape != data.shape:
        data = core
        done.append(
            notice.done(
                "psf-trimmed",
                f"Trimmed the PSF's empty surround, to {by_axis(data.shape, 'voxels', 'd')}.",
            )
        )
    short = [] if image_planes is None else cut_short(data, image_planes)
    warnings += short or one_cone_short(data)
    if stage and data.ndim == 3:
        return for_stage(finished_psf(data, None, done, warnings), stage)
    voxel_size_um = own[: max(len(own) - len(wanted), 0)] + wanted
    known = len(voxel_size_um) == data.ndim
    return finished_psf(data, voxel_size_um if known else None, done, warnings)


def for_stage(psf: Psf, stage: StageScan) -> Psf:
    """An upright PSF whose planes lie as far apart as the scan's, sheared as the scan is."""
    calm = [one for one in psf.notices if one not in psf.warnings]
    data = trimmed(sheared(psf.data, stage.axis, stage.shear))
    made = finished_psf(data, stage.voxel_size_um, [*calm, shear_notice(stage)], psf.warnings)
    return replace(made, beads=psf.beads, stage=stage)


def _from_origin(psf: np.ndarray) -> list[int]:
    return [at - size // 2 for at, size in zip(find_peak(psf), psf.shape, strict=True)]


def cut_short(psf: np.ndarray, image_planes: int) -> list[notice.Notice]:
    """A doubt if this is a widefield PSF whose haze ends well within a stack of so many planes."""
    if psf.ndim < 3 or len(psf) < 3:
        return []
    peak = find_peak(psf)
    light = np.pad(psf.sum(axis=(1, 2), dtype=np.float64), 1)
    sides = light[peak[0] + 1 :] / light[peak[0] + 1], light[peak[0] + 1 :: -1] / light[peak[0] + 1]
    defocused = math.ceil(_DEFOCUSED * width_at(psf, peak)[0])
    if not all(len(side) > defocused and side[defocused] > _HAZY for side in sides):
        return []
    reach = min(int((side < _HAZE_ENDS).argmax()) - 1 for side in sides)
    if reach >= _LEAST_REACH * (image_planes - 1):
        return []
    text = (
        f"The PSF's haze ends {reach} planes from its focus, but in widefield each of the stack's "
        f"{image_planes} planes lights all others. Ghosts may appear above and below bright "
        "structures. Measure a deeper and wider PSF, fit the model to beads, or use the optics."
    )
    return [notice.doubtful("psf-cut-short", text)]


def one_cone_short(psf: np.ndarray) -> list[notice.Notice]:
    """A doubt if the haze breaks off on one side of the focus, long before it ends on the other."""
    if psf.ndim < 3:
        return []
    peak = find_peak(psf)
    light = np.pad(psf.sum(axis=(1, 2), dtype=np.float64), 1) / psf[peak[0]].sum()
    sides = light[peak[0] + 1 :], light[peak[0] + 1 :: -1]
    (short, beyond), (long, _) = sorted(
        (end - 1, side[end]) for side in sides for end in [int((side < _HAZE_ENDS).argmax())]
    )
    if beyond > _ROUNDING or short >= min(_LOPSIDED * long, _WHOLE_CONE * width_at(psf, peak)[0]):
        return []
    text = (
        f"The PSF's haze breaks off {short} planes from its focus on one side, but reaches {long} "
        "on the other, so haze will remain on one side of bright structures. Record beads with "
        "their focus in the middle of the stack, or fit the model to them."
    )
    return [notice.doubtful("psf-cut-short", text)]


def flatten_psf(psf: np.ndarray, plane: str = "focal") -> np.ndarray:
    """A 2-D PSF of sum 1: the focal plane (for thin samples) or the projection (for thick ones)."""
    check_word("plane", plane, PLANES)
    data = _as_array(psf)
    if data.ndim == 3:
        data = data[find_peak(data)[0]] if plane == "focal" else data.sum(axis=0)
    return check_psf(data)


def _on_origin(data: np.ndarray, done: list[str]) -> np.ndarray:
    whole = off_centre(data)
    data = centred(data, whole)
    fraction = fraction_off_centre(data)
    moved = np.where(np.less(width_at(data, find_peak(data)), _NARROWEST), 0, fraction)
    if moved.any():
        data = interpolated(data, moved)
    if (offsets := whole + moved).any():
        distance = by_axis(offsets.round(1).tolist(), "voxels", "g")
        done.append(notice.done("psf-centred", f"Centred the PSF, which was off by {distance}."))
    if (left := moved - fraction).any():
        text = (
            "The PSF is too narrow to be centred between its voxels, so the result is shifted by "
            f"{by_axis(left.round(1).tolist(), 'voxels', 'g')}."
        )
        done.append(notice.assumed("psf-off-centre", text))
    return data


def _as_array(psf: np.ndarray) -> np.ndarray:
    """The PSF in its own units, without time or channel axes of length 1."""
    data = np.asarray(psf)
    if data.ndim > 3:
        single = tuple(axis for axis in range(data.ndim - 2) if data.shape[axis] == 1)
        data = data.squeeze(single)
    if data.ndim > 3:
        raise ValueError(
            f"The PSF has {data.ndim} axes, of shape {data.shape}. "
            "Give one channel and time point, as a 2-D or 3-D array."
        )
    # Too much subtracted background can make the sum negative, and is mended here.
    peaked = data.dtype.kind in "if" and data.size and float(data.max()) > -float(data.min())
    check_psf(np.maximum(data, 0) if peaked else data)
    return data.astype(np.float64)


def _cleaned(data: np.ndarray, done: list[str], warnings: list[str]) -> np.ndarray:
    peak = find_peak(data)
    level = find_background(data, peak)
    if level:
        done.append(
            notice.done(
                "psf-background",
                f"Removed a background of {level:.4g} ({100 * level / data[peak]:.2g}% of the "
                "peak) from the PSF, and the noise around it.",
            )
        )
    elif data.min() < -_ROUNDING * data[peak]:
        done.append(
            notice.done(
                "psf-background", "Removed the PSF's negative values, and the noise around it."
            )
        )
    else:
        if level := find_pedestal(data, peak):
            warnings.append(
                notice.doubtful(
                    "psf-background",
                    f"The PSF is cropped too tightly to show its background, so its darkest level "
                    f"({level:.4g}) was removed. Crop it more widely, or turn preparation off.",
                )
            )
        return np.maximum(data - level, 0)
    # Smoothing is done in single precision, whose range the PSF's own units might exceed.
    light = (data - level) / (data[peak] - level)
    mended = without_hot_pixels(light)
    # The axis of an undersampled PSF looks like a hot pixel.
    mended[..., peak[-2], peak[-1]] = light[..., peak[-2], peak[-1]]
    return without_grain(without_noise(mended, peak))


def _shape_warnings(data: np.ndarray) -> list[str]:
    """Doubts that this is one spot, wholly inside the array."""
    light, peak = data - np.median(data), find_peak(data)
    if light[peak] <= 0:
        return []
    projection = light.max(axis=0) if data.ndim == 3 else light
    spots, _ = ndimage.label(projection > _OUTLINE * light[peak], np.ones((3, 3)))
    areas = np.bincount(spots.ravel())
    own = areas[spots[peak[-2:]]]
    several = areas[1:][areas[1:] > 1].sum() > _SEVERAL * own
    if several or own > max(_LARGEST_SPOT, _LARGEST_SHARE * spots.size):
        return [
            notice.doubtful(
                "psf-shape",
                "The PSF is not one compact spot. If it shows several beads, make the PSF from "
                "beads; if it is the image, swap the two; if it is a motion kernel, turn "
                "preparation off.",
            )
        ]
    widths = width_at(light, peak)
    for name, index, size, width in zip(
        "xyz", peak[::-1], data.shape[::-1], widths[::-1], strict=False
    ):
        if size > 2 and min(index, size - 1 - index) < 0.5 * width and width < 0.5 * size:
            return [
                notice.doubtful(
                    "psf-cut",
                    f"The PSF's core is cut off by its edge in {name}. Crop the PSF more widely.",
                )
            ]
    return []


def _on_image_voxels(
    data: np.ndarray,
    own: tuple[float, ...],
    wanted: tuple[float, ...],
    done: list[str],
    warnings: list[str],
) -> np.ndarray:
    """Resample along the axes for which both voxel sizes are known."""
    known = min(len(own), len(wanted))
    if len(own) != len(wanted):
        what, whose = "z step" if known else "voxel size", "PSF" if len(own) == known else "image"
        done.append(
            notice.assumed(
                "psf-voxels",
                f"The {whose}'s {what} is unknown: PSF and image are taken to share one.",
            )
        )
    if not known:
        return data
    ratios = np.ones(data.ndim)
    ratios[-known:] = np.divide(wanted[-known:], own[-known:])
    ratios[np.abs(ratios - 1) < _SAME_SIZE] = 1
    if (ratios == 1).all():
        return data
    done.append(
        notice.done(
            "psf-resampled",
            f"Resampled the PSF from {by_axis(own, 'µm')} to {by_axis(wanted, 'µm')}.",
        )
    )
    result = resampled(data, list(ratios))
    if ratios.min() < 1 / _LARGEST_RATIO or result.max() > _ONE_VOXEL * result.sum():
        warnings.append(
            notice.doubtful(
                "psf-voxels",
                "The PSF's voxels differ so much from the image's that it holds little detail. "
                "Check both voxel sizes, or measure the PSF with the image's settings.",
            )
        )
    return result
