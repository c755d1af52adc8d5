"""A PSF measured from an image of fluorescent beads."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._spec import result as notice
from ._shear import STOOD_UPRIGHT, moved_planes, own_scan
from ._stage import StageScan
from .background import clipped_mean, without_grain, without_hot_pixels, without_noise
from .bead_model import checked_diameter, fit_bead, size_notices, without_bead
from .framing import centred, off_centre, trimmed
from .microscope import Optics
from .models import psf_from_optics
from .prepare import one_cone_short
from .psf import Bead, Psf, checked_voxel_size, finished_psf
from .spots import Spot, find_spots, without_glow
from .width import around, brightest, describe_fwhm

# Distances in units of a typical bead's FWHM, as (z, y, x).
_EDGE_CLEARANCE = np.array([1.0, 1.5, 1.5])
_WINDOW = np.array([5.0, 9.0, 9.0])
_NEIGHBOUR_CLEARANCE = 2.5
# How far a bead's size may be from the typical one.
_NARROWEST, _WIDEST, _DEEPEST = 0.7, 1.18, 1.5
# More beads than this add time and no accuracy.
_MOST_BEADS = 100
_REMEDIES = {
    "saturated": "lower the exposure",
    "clipped by the edge": "record a wider and deeper stack",
    "clumped": "dilute the beads",
    "too small": "check that the image shows beads",
    "left out": "leave fewer beads out",
}
# A position names the nearest spot within this many FWHM.
_POINTING = 2
# A camera's ceiling fills one of these numbers of bits.
_BITS = (8, 10, 11, 12, 14, 15, 16)
# Clumps are wider than beads and may be as many, so the typical bead is below the median.
_TYPICAL = 0.4
# Doubts: a smaller share of good spots, a larger share of light that is in none, or longer spots.
_FEWEST_GOOD, _MOST_UNEXPLAINED, _MOST_OBLONG = 1 / 3, 0.5, 3
# A bead counts where its light is this many times a neighbour's, and its background is read from
# this share of its window's radius on.
_OUTSHINES, _BACKGROUND_FROM = 3, 0.7
# The voxels about the brightest bead that show whether the stack is sheared.
_SLANT_REACH = (12, 48, 48)


def psf_from_beads(
    stack: np.ndarray,
    voxel_size_um: Sequence[float] | None = None,
    *,
    saturation: float | None = None,
    bead_um: float | None = None,
    optics: Optics | None = None,
    leave_out: Sequence[Sequence[float]] = (),
    sheet_angle_deg: float | None = None,
    scan: str | None = None,
) -> Psf:
    """Find the beads in one 2-D or 3-D channel, align the good ones, and average them.

    Saturated and clumped beads, and those clipped by the edge, are counted and left out.
    `saturation` is the value at which the camera clips; by default it is found from the image.
    With `bead_um`, their diameter, the beads' own size is removed. With `optics`, their model is
    fitted to the average, which gives a PSF with no noise and all its haze, and a report on the
    objective. The beads nearest to the positions in `leave_out`, in voxels, are not used.
    With `sheet_angle_deg` and `scan`, as in `Optics`, the beads may have been recorded by a stage
    scan. The PSF is upright all the same, and `prepare_psf` shears it for an image.
    """
    stage = StageScan.of(Optics(sheet_angle_deg=sheet_angle_deg, scan=scan), voxel_size_um)
    if stage is None and optics is not None and np.squeeze(stack).ndim == 3:
        stage = StageScan.of(optics, voxel_size_um)
    average = average_beads(
        stack, voxel_size_um, saturation=saturation, leave_out=leave_out, stage=stage
    )
    if optics is None:
        psf = sharpened(average, bead_um)
        return _with_notices(psf, (*psf.notices, *one_cone_short(psf.data)))
    upright = replace(optics, sheet_angle_deg=None, scan=None)
    return modelled(average, upright, bead_um, average.voxel_size_um)


def sharpened(average: Psf, bead_um: float | None) -> Psf:
    """An average of beads without their own size, if that is known."""
    voxel = average.voxel_size_um
    if bead_um is None or not (diameter := checked_diameter(bead_um, average.data, voxel)):
        return average
    assert voxel
    data = without_bead(average.data, voxel, diameter)
    said = (*average.notices, *size_notices(diameter, average.data, data, voxel))
    return _with_notices(replace(average, data=(data / data.sum()).astype(np.float32)), said)


def modelled(
    average: Psf,
    optics: Optics,
    bead_um: float | None,
    voxel_size_um: Sequence[float] | None,
    *,
    image_shape: Sequence[int] | None = None,
    zoom: int = 1,
) -> Psf:
    """The PSF of the optics that fit an average of beads, for an image as in `psf_from_optics`."""
    own = average.voxel_size_um
    if own is None or voxel_size_um is None:
        raise ValueError("The optics cannot be fitted to beads without a voxel size. Give that.")
    psf_from_optics(optics, own[-2:], image_shape=(1, 1))  # Refuses lengths in another unit.
    diameter = 0.0 if bead_um is None else checked_diameter(bead_um, average.data, own)
    if optics.model == "sted" and optics.saturation_factor is None and optics.fwhm_um is None:
        raise ValueError(
            "Fitting STED optics to beads needs the saturation factor or the FWHM. Give one, or "
            "use the beads as they are."
        )
    fit = fit_bead(average.data, own, optics, diameter)
    psf = psf_from_optics(fit.optics, voxel_size_um, image_shape=image_shape, zoom=zoom)
    # The direction is that of the beads' stack, whichever it was.
    computed = [one for one in psf.notices if notice.as_notice(one).kind != "direction-assumed"]
    psf = replace(psf, beads=average.beads)
    return _with_notices(psf, (*average.notices, *fit.notices, *computed))


def _with_notices(psf: Psf, notices: Sequence[str]) -> Psf:
    doubts = notice.doubts(notices)
    return replace(
        psf, notices=(*(n for n in notices if n not in doubts), *doubts), warnings=doubts
    )


def average_beads(
    stack: np.ndarray,
    voxel_size_um: Sequence[float] | None = None,
    *,
    saturation: float | None = None,
    leave_out: Sequence[Sequence[float]] = (),
    stage: StageScan | None = None,
) -> Psf:
    """The good beads' average, upright. `stage` is a scan by which they may have been recorded.

    The other arguments are those of `psf_from_beads`.
    """
    image = _as_image(stack)
    voxel = None if voxel_size_um is None else checked_voxel_size(voxel_size_um, image.ndim)
    valid = np.isfinite(image)
    floor = np.median(image[valid])
    light = without_hot_pixels(np.where(valid, image - floor, 0).astype(np.float32))
    spots = find_spots(light)
    if not spots:
        raise ValueError(
            "No beads stand out from the noise. Choose an image of bright, separate beads, "
            "sampled with at least 2 pixels across each."
        )
    ceiling = _ceiling(light, spots, float(floor)) if saturation is None else saturation - floor
    saturated, shown = light >= np.float32(ceiling), spots
    if recorded := stage and own_scan(light[_around_the_best(spots)], voxel, stage):
        light, valid, saturated, spots, shown = _stood_upright(light, valid, saturated, recorded)
        voxel = recorded.upright_voxel_um
    faults, width = _faults(spots, saturated, valid)
    for position in leave_out:
        faults[_nearest(shown, position, width)] = "left out"
    good = [spot for spot, fault in zip(spots, faults, strict=True) if fault is None]
    rejected = Counter(fault for fault in faults if fault)
    tally = ", ".join(f"{count} {fault}" for fault, count in rejected.most_common())
    if not good:
        remedy = _REMEDIES[rejected.most_common(1)[0][0]]
        raise ValueError(f"No bead is usable ({tally}). To measure a PSF, {remedy}.")
    used = sorted(good, key=lambda spot: -spot.height)[:_MOST_BEADS]
    data = without_grain(_average(without_glow(light, spots, width), valid, used, spots, width))
    data = trimmed(centred(data, off_centre(data)))
    done = [
        notice.done(
            "beads-averaged",
            f"Averaged {len(used)} of {len(spots)} beads: {describe_fwhm(data, voxel)}.",
        )
    ]
    if recorded:
        done.insert(0, STOOD_UPRIGHT)
    if rejected:
        done.append(notice.done("beads-rejected", f"Rejected {tally}."))
    warnings = []
    if len(good) < _FEWEST_GOOD * (len(spots) - rejected["left out"]):
        warnings.append(
            notice.doubtful(
                "beads-rejected",
                "Most spots were rejected. Check that the image shows separate beads.",
            )
        )
    oblong = width[-2:].max() / width[-2:].min()
    if _unexplained(light, spots, width) > _MOST_UNEXPLAINED or oblong > _MOST_OBLONG:
        warnings.append(
            notice.doubtful(
                "beads-shape",
                "Much of the light is not in round spots. Check that this is an image of beads.",
            )
        )
    beads = (
        Bead(tuple(seen.centre.tolist()), None if spot in used else fault or "among the dimmest")
        for spot, seen, fault in zip(spots, shown, faults, strict=True)
    )
    return replace(finished_psf(data, voxel, done, warnings), beads=tuple(beads))


def _around_the_best(spots: list[Spot]) -> tuple[slice, ...]:
    best = max(spots, key=lambda spot: spot.height)
    return around(best.peak, _SLANT_REACH[-len(best.peak) :])


def _stood_upright(
    light: np.ndarray, valid: np.ndarray, saturated: np.ndarray, stage: StageScan
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Spot], list[Spot]]:
    """A stage-scanned stack and its two masks, its spots, and those spots where they were recorded.

    Planes wrap round as they are moved, so that the noise stays the same all over.
    """
    axis, middle = stage.axis, brightest(light)[0]
    shifts = -stage.shear * (np.arange(len(light)) - middle)
    valid = valid.copy()
    np.moveaxis(valid, axis, 0)[[0, -1]] = False
    valid, saturated = (
        np.array([np.roll(mask[z], round(shift), axis - 1) for z, shift in enumerate(shifts)])
        for mask in (valid, saturated)
    )
    light = moved_planes(light, axis, shifts)
    spots, shown = find_spots(light), []
    for spot in spots:
        centre = spot.centre.copy()
        centre[axis] = (centre[axis] + stage.shear * (centre[0] - middle)) % light.shape[axis]
        shown.append(replace(spot, centre=centre))
    return light, valid, saturated, spots, shown


def _nearest(spots: list[Spot], position: Sequence[float], width: np.ndarray) -> int:
    """The spot at a position. Spots are told apart by y and x alone."""
    if np.shape(position) not in ((2,), (3,)):
        raise ValueError(f"A bead to leave out is at {position!r}. Give (y, x) or (z, y, x).")
    offsets = np.array([spot.centre[-2:] for spot in spots]) - np.asarray(position, float)[-2:]
    distances = np.linalg.norm(offsets / width[-2:], axis=1)
    if not distances.min() <= _POINTING:
        raise ValueError(
            f"There is no bead to leave out at {tuple(position)}. Give its position in voxels."
        )
    return int(distances.argmin())


def _as_image(stack: np.ndarray) -> np.ndarray:
    image = np.squeeze(np.asarray(stack))
    if image.dtype.kind not in "uif" or image.ndim not in (2, 3) or min(image.shape[-2:]) < 5:
        raise ValueError(
            f"The bead image has shape {np.shape(stack)} and type {image.dtype}. "
            "Give one channel and time point, as a real 2-D or 3-D array."
        )
    if not np.isfinite(image).any():
        raise ValueError("The bead image has no finite pixels. Choose another image.")
    return image.astype(np.result_type(image, np.float32), copy=False)


def _ceiling(light: np.ndarray, spots: list[Spot], floor: float) -> float:
    """The highest value, if it fills a camera's bits or flattens the top of a bead."""
    top = float(light.max())
    fills_bits = any(abs(top + floor - (2**bits - 1)) < 0.01 for bits in _BITS)
    # Up to four pixels of a symmetric bead can be equal without being clipped.
    flat = any((light[around(spot.peak, (2,) * light.ndim)] == top).sum() > 4 for spot in spots)
    # A stack that was scaled to fill its type has a single voxel at the top.
    return top if flat or (fills_bits and (light == top).sum() > 1) else np.inf


def _faults(
    spots: list[Spot], saturated: np.ndarray, valid: np.ndarray
) -> tuple[list[str | None], np.ndarray]:
    """Why each spot is unusable (None if it is good), and the FWHM of a typical bead in voxels."""
    burnt = [
        saturated[around(spot.peak, np.ceil(spot.fwhm / 2).astype(int))].any() for spot in spots
    ]
    sound = [spot for spot, bad in zip(spots, burnt, strict=True) if not bad] or spots
    width = np.quantile([spot.fwhm for spot in sound], _TYPICAL, axis=0)
    spread = np.quantile([spot.spread for spot in sound], _TYPICAL)
    clearance = _EDGE_CLEARANCE[-valid.ndim :] * width
    places = np.array([spot.centre[-2:] for spot in spots]) / width[-2:]

    def fault(index: int, spot: Spot) -> str | None:
        room = np.minimum(spot.centre + 0.5, np.array(valid.shape) - 0.5 - spot.centre)
        if burnt[index]:
            return "saturated"
        if (room < clearance).any() or not valid[around(spot.peak, width.astype(int))].all():
            return "clipped by the edge"
        near = np.linalg.norm(places - places[index], axis=1) < _NEIGHBOUR_CLEARANCE
        if near.sum() > 1 or spot.spread > _WIDEST * spread or (spot.fwhm > _DEEPEST * width).any():
            return "clumped"
        return "too small" if (spot.fwhm < _NARROWEST * width).any() else None

    return [fault(index, spot) for index, spot in enumerate(spots)], width


def _average(
    light: np.ndarray, valid: np.ndarray, beads: list[Spot], spots: list[Spot], width: np.ndarray
) -> np.ndarray:
    """The average bead, without background and noise.

    Each bead adds the voxels that lie in the field and that no other spot outshines.
    So a wide window, which a widefield PSF's haze needs, does not cost the beads near an edge.
    """
    reach = np.minimum(_WINDOW[-light.ndim :] * width, np.array(light.shape) // 2).astype(int)
    total, weight = np.zeros((2, *(2 * reach + 1)))
    y, x = np.ogrid[-reach[-2] : reach[-2] + 1, -reach[-1] : reach[-1] + 1]
    radius = np.hypot(y / width[-2], x / width[-1])
    for bead in beads:
        patch, inside = _cut_out(light, valid, bead.centre, reach)
        for other in spots:
            dy, dx = (other.centre - bead.centre)[-2:]
            if other is not bead and abs(dy) < 3 * reach[-2] and abs(dx) < 3 * reach[-1]:
                distance = np.hypot((y - dy) / width[-2], (x - dx) / width[-1])
                # The tail of a PSF falls as the cube of the distance.
                inside &= bead.height * distance**3 >= _OUTSHINES * other.height * radius**3
        focal = tuple(reach[:-2])
        far = inside[focal] & (radius >= _BACKGROUND_FROM * radius[inside[focal]].max(initial=0))
        background = clipped_mean(patch[focal][far])[0] if far.any() else 0
        total += inside * (patch - background)
        weight += inside * (bead.height - background)
    known = weight > 0
    root = np.sqrt(np.where(known, weight, 1))
    # Scaled like this, a voxel is equally noisy however many beads it has.
    evenly_noisy = total / root
    return (
        without_noise(evenly_noisy, brightest(total, around(reach, width.astype(int))), known)
        / root
    )


def _cut_out(
    light: np.ndarray, valid: np.ndarray, centre: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The window about `centre`, interpolated with cubic splines, and where it holds data."""
    nearest = np.rint(centre).astype(int)
    box = around(nearest, reach)
    missing = np.maximum([reach - nearest, nearest + reach + 1 - light.shape], 0).T
    patch = ndimage.shift(np.pad(light[box], missing, mode="edge"), nearest - centre, mode="mirror")
    return patch, np.pad(valid[box], missing)


def _unexplained(light: np.ndarray, spots: list[Spot], width: np.ndarray) -> float:
    """The share of the bright area that is far from every spot: about 0 for beads."""
    projection = light.max(axis=0) if light.ndim == 3 else light
    bright = projection - np.median(projection) > 0.5 * np.median([spot.height for spot in spots])
    area = bright.sum()
    for spot in spots:
        bright[around(spot.peak[-2:], np.ceil(1.5 * width[-2:]).astype(int))] = False
    return float(bright.sum() / max(area, 1))
