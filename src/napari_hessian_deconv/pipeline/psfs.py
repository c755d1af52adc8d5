"""From a recipe's PSF source to one PSF for each channel of an image."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeVar

import numpy as np

from .._solve.pixels import check_psf
from .._spec.result import done
from ..io.image import ImageData, Metadata
from ..optics._stage import StageScan
from ..optics.microscope import STAGE, Optics
from ..optics.psf import Psf
from .channels import Overrides, channel_optics, optics_notices, stage_scan
from .recipe import PsfSource
from .unit_slips import check_same_unit

T = TypeVar("T")
_LARGEST_PSF_FILE = 2**30
_NEEDED = {
    "numerical_aperture": "numerical aperture",
    "emission_nm": "emission wavelength",
    "excitation_nm": "laser wavelength",
    "fwhm_um": "FWHM",
    "sheet_angle_deg": "sheet's angle",
    "scan": "scan's direction",
}


@dataclass(frozen=True)
class Target:
    """The frames that the PSFs are for."""

    metadata: Metadata
    channels: int
    shape: tuple[int, ...]
    """Of a frame of the result, as (y, x) or (z, y, x)."""
    voxel_size_um: tuple[float, ...] | None
    """Of the result. It may have a z step although the frames are planes."""
    zoom: int = 1
    """How many times finer the result's voxels are than the image's."""
    passed: tuple[int, ...] = ()
    """The channels that are left unchanged, and so get None for a PSF."""
    stage: StageScan | None = None
    """The scan that recorded the stack, on the result's voxels."""

    @property
    def frame_voxel_size_um(self) -> tuple[float, ...] | None:
        known = self.voxel_size_um or ()
        return known[-len(self.shape) :] if len(known) >= len(self.shape) else None


@dataclass(frozen=True, eq=False)
class Measured:
    """One channel of a PSF file or of a bead stack."""

    data: np.ndarray
    voxel_size_um: tuple[float, ...] | None


def known_steps(metadata: Metadata) -> tuple[float, ...]:
    """The voxel size in µm as (z, y, x) or (y, x), or nothing."""
    return metadata.steps_um("ZYX") or metadata.steps_um("YX") or ()


def measured_channels(
    images: Sequence[ImageData], source: PsfSource, channels: int | None = None
) -> list[Measured]:
    """The 2-D or 3-D arrays in PSF or bead files, for an image with so many `channels`."""
    found = []
    for image in images:
        name = image.path or image.metadata.name or "The PSF"
        if math.prod(image.data.shape) > _LARGEST_PSF_FILE:
            raise ValueError(f"{name} is too large for a PSF or a bead stack. Crop it first.")
        data, axes = np.asarray(image.data), image.metadata.axes
        if "S" in axes and not (len(images) == 1 and data.shape[axes.index("S")] == channels):
            colours = np.take(data, range(min(3, data.shape[axes.index("S")])), axes.index("S"))
            data, axes = colours.mean(axis=axes.index("S")), axes.replace("S", "")
        along = next((letter for letter in "CS" if letter in axes), None)
        # A stack saved with no thought of its axes often calls its planes channels or frames.
        if along and data.ndim == 3 and data.shape[axes.index(along)] > max(channels or 0, 4):
            along = None
        order = [axes.index(letter) for letter in "CSTPZYX" if letter in axes]
        arranged = data.transpose(order)
        for one in arranged if along else [arranged]:
            if one.ndim > 3:
                raise ValueError(
                    f"{name} has the axes {axes}. A PSF or a bead stack is one 2-D or 3-D image "
                    "for each channel: save a single time point."
                )
            steps = source.voxel_size_um or known_steps(image.metadata)[-one.ndim :]
            found.append(Measured(one, steps or None))
    return found


def make_psfs(source: PsfSource, target: Target, measured: Sequence[Measured]) -> list[Psf | None]:
    """A PSF for each channel, or one for them all. A 2-D one is for restoring plane by plane."""
    if source.kind == "none":
        return [None]
    if source.kind == "optics":
        given = for_channels("sets of optics", source.optics or ({},), target.channels)
        return [
            None if channel in target.passed else _for_channel(channel, overrides, source, target)
            for channel, overrides in enumerate(given)
        ]
    if not measured:
        raise ValueError(f"The PSF source is {source.kind!r}, but no file is named. Choose one.")
    restored = [channel for channel in range(target.channels) if channel not in target.passed]
    if len(measured) != len(restored):
        for_channels("PSFs" if source.kind == "file" else "bead stacks", measured, target.channels)
        measured = measured if len(measured) == 1 else [measured[channel] for channel in restored]
    psfs: list[Psf | None]
    if source.fit_beads:
        given = for_channels("sets of optics", source.optics or ({},), target.channels)
        # One stack of beads shows one wavelength, which is taken to be the first channel's.
        psfs = [
            _fitted(one, channel_optics(target.metadata, channel, given[channel]), source, target)
            for one, channel in zip(measured, restored, strict=False)
        ]
    else:
        psfs = [_from_measured(one, source, target) for one in measured]
    if not target.passed:
        return psfs
    own = dict(zip(restored, for_channels("PSFs", psfs, len(restored)), strict=True))
    return [own.get(channel) for channel in range(target.channels)]


def _for_channel(channel: int, overrides: Overrides, source: PsfSource, target: Target) -> Psf:
    psf = _from_optics(channel_optics(target.metadata, channel, overrides), source, target)
    return replace(
        psf, notices=(*psf.notices, *optics_notices(target.metadata, channel, overrides))
    )


def for_channels(what: str, values: Sequence[T], channels: int) -> list[T]:
    if len(values) not in (1, channels):
        raise ValueError(
            f"There are {len(values)} {what} for {channels} channel{'s' * (channels > 1)}. "
            "Give one for all channels, or one for each."
        )
    return list(values) * (channels // len(values))


def with_stage(target: Target, given: Sequence[Overrides]) -> Target:
    """With the stage scan that its file or the user states, if it is of a stack."""
    if "Z" not in target.metadata.axes:
        return target
    geometry = [{name: one[name] for name in STAGE if name in one} for one in given]
    optics = channel_optics(target.metadata, 0, geometry[0] if geometry else {})
    needed = {name: _NEEDED[name] for name in optics.missing() if name in STAGE}
    if optics.scan and len(target.voxel_size_um or ()) < 3:
        needed["voxel_size"] = "z step" if target.voxel_size_um else "voxel size"
    if needed:
        raise MissingOptics(needed, scanned=True)
    return replace(target, stage=stage_scan(target.metadata, geometry, target.voxel_size_um))


def _check_known(optics: Optics, target: Target) -> None:
    needed = {name: _NEEDED[name] for name in optics.missing()}
    if target.frame_voxel_size_um is None:
        needed["voxel_size"] = "z step" if target.voxel_size_um else "voxel size"
    if needed:
        raise MissingOptics(needed)


def _from_optics(optics: Optics, source: PsfSource, target: Target) -> Psf:
    _check_known(optics, target)
    if len(target.shape) == 3 or source.plane == "focal":
        return _modelled(optics, target.frame_voxel_size_um, target.shape, target.zoom)
    from ..optics.prepare import flatten_psf

    # A projection needs planes to add up; any z step that samples the PSF serves.
    steps = target.voxel_size_um or ()
    stack = _modelled(
        replace(optics, sheet_angle_deg=None, scan=None),
        steps if len(steps) == 3 else (2 * steps[0], *steps),
        None,
        target.zoom,
    )
    notices = (*stack.notices, done("psf-flattened", "Took the PSF's projection."))
    return Psf(flatten_psf(stack.data, "projection"), steps[-2:], notices, stack.warnings)


class MissingOptics(ValueError):
    """A PSF from optics needs values that neither the file nor the user gave."""

    def __init__(self, fields: dict[str, str], *, scanned: bool = False) -> None:
        self.fields = fields
        """The name of each setting that is needed, and what is missing of it in words."""
        self.scanned = scanned
        """Whether it is the geometry of a stage scan that is missing, which any PSF needs."""
        subject = (
            "The stack is stage-scanned, but" if scanned else "No PSF was given, and the image"
        )
        self.cause = f"{subject} does not say its {', '.join(fields.values())}."
        otherwise = "" if scanned else ", or a PSF or a bead stack"
        super().__init__(f"{self.cause} Give what is missing{otherwise}.")


@lru_cache(maxsize=8)
def _modelled(
    optics: Optics, voxel_size_um: tuple[float, ...], shape: tuple[int, ...] | None, zoom: int
) -> Psf:
    """Cached, since the files of a batch mostly share their optics."""
    from ..optics.models import psf_from_optics

    return psf_from_optics(optics, voxel_size_um, image_shape=shape, zoom=zoom)


def _average_bead(measured: Measured, source: PsfSource, target: Target) -> Psf:
    from ..optics.beads import average_beads

    complete = len(measured.voxel_size_um or ()) >= measured.data.ndim
    voxel_size_um = measured.voxel_size_um if complete else None
    # Beads with no voxel size of their own were recorded like the image.
    stage = target.stage and target.stage.on_voxels(
        [target.zoom * size for size in target.stage.voxel_size_um]
    )
    return average_beads(measured.data, voxel_size_um, leave_out=source.leave_out, stage=stage)


def _fitted(measured: Measured, optics: Optics, source: PsfSource, target: Target) -> Psf:
    from ..optics.beads import modelled

    _check_known(optics, target)
    check_same_unit(target.voxel_size_um, measured.voxel_size_um)
    average, voxel_size_um = _average_bead(measured, source, target), target.frame_voxel_size_um
    return modelled(
        average, optics, source.bead_um, voxel_size_um, image_shape=target.shape, zoom=target.zoom
    )


def _from_measured(measured: Measured, source: PsfSource, target: Target) -> Psf:
    from ..optics._shear import own_scan
    from ..optics.beads import sharpened
    from ..optics.prepare import flatten_psf, for_stage, prepare_psf

    if source.prepare:
        check_same_unit(target.voxel_size_um, measured.voxel_size_um)
    psf = Psf(measured.data, measured.voxel_size_um)
    if source.kind == "beads":
        psf = sharpened(_average_bead(measured, source, target), source.bead_um)
    ndim, stage = min(psf.data.ndim, len(target.shape)), target.stage
    if not source.prepare:
        check_psf(psf.data)
        if stage and ndim == 3:
            is_sheared = own_scan(psf.data, None, stage)
            return replace(psf, stage=stage) if is_sheared else for_stage(psf, stage)
        if psf.data.ndim == ndim:
            return psf
        part = "focal plane" if source.plane == "focal" else "projection"
        notice = done("psf-flattened", f"Took the PSF's {part}.")
        return replace(
            psf, data=flatten_psf(psf.data, source.plane), notices=(*psf.notices, notice)
        )
    prepared = prepare_psf(
        psf.data,
        image_ndim=ndim,
        psf_voxel_size_um=psf.voxel_size_um or measured.voxel_size_um,
        image_voxel_size_um=target.voxel_size_um,
        plane=source.plane,
        image_planes=target.shape[0] if len(target.shape) == 3 else None,
        sheet_angle_deg=stage.angle_deg if stage else None,
        scan=stage.scan if stage else None,
    )
    return replace(
        prepared,
        notices=psf.notices + prepared.notices,
        warnings=psf.warnings + prepared.warnings,
        beads=psf.beads,
    )
