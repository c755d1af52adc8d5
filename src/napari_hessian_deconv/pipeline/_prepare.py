"""A recipe applied to one image: its `Recording`, and what was assumed to get that."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._solve.pixels import check_image
from .._spec.methods import wanted_corrections
from .._spec.result import Notice, Result, as_notice, assumed, done, doubtful
from .._spec.settings import PER_CHANNEL, Camera, Settings
from ..io.image import ImageData, Metadata
from ..io.read import read_image
from ..io.record import is_restored
from ..optics.psf import Psf, by_axis
from ._calibration import as_calibration
from ._colours import offset_notices
from ._recording import Account, Recording
from .api import restore_recording, warn_of
from .camera_frames import loaded
from .channels import channel_count, passed_through, spread_optics, unused_optics, with_optics
from .labels import channel_labels
from .psfs import (
    Measured,
    Target,
    for_channels,
    known_steps,
    make_psfs,
    measured_channels,
    with_stage,
)
from .recipe import PsfSource, Recipe
from .unit_slips import check_given_voxels

if TYPE_CHECKING:
    from ..optics._fit.fit import Fit

PLANE_BY_PLANE = done("plane-by-plane", "The PSF is 2-D, so the stack is restored plane by plane.")
_OF_THE_OPTICS = ("no-psf-model", "pinhole-unknown", "emission-from-band", "optics-ignored")
_RESTORED_BEFORE = doubtful(
    "restored-before", "This image has been deconvolved already. Restore the original instead."
)


def fitted_optics(recording: Recording, fits: Mapping[int, Fit]) -> list[dict[str, Any]]:
    """For each channel, the given optics and those that were fitted; nothing if none were."""
    found = {channel: one.fitted for channel, one in fits.items() if one.fitted}
    each = enumerate(recording.account.optics)
    return [{**given, **found.get(channel, {})} for channel, given in each] if found else []


def with_fitted(recipe: Recipe, optics: Sequence[Mapping[str, Any]]) -> Recipe:
    """A recipe that uses these optics, one set for each channel, and fits no more."""
    settings = replace(recipe.settings, refine_psf=False)
    return replace(recipe, settings=settings, psf=replace(recipe.psf, optics=tuple(optics)))


def with_noise_model(
    recipe: Recipe, cameras: Sequence[Camera | None], brightnesses: Sequence[float]
) -> Recipe:
    """A recipe whose given tau smooths other images as it does the one that had these channels.

    A tau has its meaning only under one noise model, and at one brightness.
    """
    settings = recipe.settings
    taus = settings.tau if isinstance(settings.tau, tuple) else (settings.tau,) * len(cameras)
    if (
        recipe.calibration
        or len(taus) != len(cameras)
        or set(taus) == {"auto"}
        or settings.solver == "richardson-lucy"
    ):
        return recipe
    found: dict[str, Any] = {
        "noise": [camera or "gaussian" for camera in cameras],
        "brightness": [float(f"{one:.6g}") for one in brightnesses],
    }
    changes: dict[str, Any] = {
        name: tuple(
            "auto" if tau == "auto" else value for tau, value in zip(taus, values, strict=True)
        )
        for name, values in found.items()
        if getattr(settings, name) in ("auto", "poisson")
    }
    if not (any(cameras) and settings.adaptive) and settings.adaptive is not True:
        changes.pop("brightness", None)  # Only the weights depend on it.
    new = replace(settings, **changes)
    if wanted_corrections(new) != wanted_corrections(settings):
        new = replace(new, corrections=True)  # Stated Gaussian noise would turn them off.
    return replace(recipe, settings=new)


def restore_image(
    image: ImageData, recipe: Recipe, *, psf_images: Sequence[ImageData] = (), mask: Any = None
) -> Result:
    """Restore a calibrated image as the command and the dock do, and return it in memory."""
    recording = make_recording(image, recipe, psf_images=psf_images, mask=mask)
    warn_of(recording.account.notices, set())
    result = restore_recording(recording, recipe.memory)
    warn_of(result.notices, set())
    return replace(result, notices=recording.account.notices + result.notices)


def make_recording(
    image: ImageData, recipe: Recipe, *, psf_images: Sequence[ImageData] = (), mask: Any = None
) -> Recording:
    """`psf_images` and `mask` take the place of the recipe's files. No pixel of `image` is read."""
    check_image(image.data.shape, image.data.dtype)
    metadata, notices = _overridden(image, recipe.settings)
    if mask is None and recipe.mask is not None:
        mask = _aligned_mask(read_image(recipe.mask), metadata.axes, image.data.shape)
    whole, channels = metadata, channel_count(metadata, image.data.shape)
    data, mask, metadata = _selected(image.data, mask, metadata, recipe)
    target = _target(metadata, data.shape, recipe)

    def selected(values: Sequence[Any]) -> tuple[Any, ...]:
        """Of values for each of the image's channels, those of the channels that are restored."""
        first = recipe.only.get("C", 0) * target.channels
        return tuple(values[first : first + target.channels] if len(values) == channels else values)

    psf_images = psf_images or [read_image(path) for path in recipe.psf.files]
    optics, filled = spread_optics(metadata, target.channels, selected(recipe.psf.optics))
    source = replace(recipe.psf, optics=optics)
    target = with_stage(target, optics)
    found = measured_channels(psf_images, recipe.psf, channels)
    measured = selected(_of_chosen_channel(found, whole, channels, recipe))
    if recipe.settings.voxel_size and source.kind != "optics":
        notices += check_given_voxels(known_steps(metadata), metadata.numerical_aperture)
    passed = passed_through(metadata, target.channels, source, len(measured))
    psfs = make_psfs(source, replace(target, passed=tuple(passed)), measured)
    made = {channel: psf for channel, psf in enumerate(psfs) if channel not in passed}
    notices = [*_still_open(notices, source), *filled, *dict.fromkeys(passed.values())]
    if is_restored(image.provenance) and all(one.kind != _RESTORED_BEFORE.kind for one in notices):
        notices.append(_RESTORED_BEFORE)
    psf_notices = tuple(map(_notices_of, psfs))
    notices += _by_channel(
        {channel: psf_notices[channel] for channel in made}, channel_labels(metadata, data.shape)
    )
    zoom = recipe.settings.zoom
    if (
        zoom > 1
        and recipe.psf.kind in ("file", "beads")
        and not all(one.voxel_size_um and known_steps(metadata) for one in measured)
    ):
        text = (
            f"With no voxel sizes to go by, the PSF is taken to be sampled {zoom} times finer "
            "than the image, like the result."
        )
        notices.append(assumed("psf-sampling-assumed", text))
    volumes = len(target.shape) == 3
    given = for_channels("sets of optics", source.optics or ({},), target.channels)
    if recipe.psf.kind == "optics":
        notices += unused_optics(metadata, {c: given[c] for c in made}, volumes=volumes)
        metadata = metadata if "S" in metadata.axes else with_optics(metadata, given)
    if target.stage:
        metadata = replace(metadata, sheet_angle_deg=target.stage.angle_deg, scan=target.stage.scan)
        notices = [one for one in notices if one.kind != "sheared"]
    if volumes and {psf and psf.data.ndim for psf in made.values()} == {2}:
        volumes = False
        notices.append(PLANE_BY_PLANE)
    spatial = [letter for letter in metadata.axes if letter in ("ZYX" if volumes else "YX")]
    voxel_size = _voxel_shape(metadata, next(iter(made.values()), None), spatial)
    if volumes and voxel_size is None:
        notices.append(assumed("cubic-voxels", "Without a z step, the voxels are taken for cubes."))
    each: dict[str, Any] = {name: getattr(recipe.settings, name) for name in PER_CHANNEL}
    each = {name: selected(values) for name, values in each.items() if isinstance(values, tuple)}
    settings = replace(
        recipe.settings,
        **each,
        # To `restore`, planes that are taken one by one are a sequence like any other.
        axes=metadata.axes if volumes else metadata.axes.replace("Z", "I"),
        voxel_size=voxel_size,
    )
    steps = metadata.voxel_size_um
    zoomed = {letter: step / zoom if letter in spatial else step for letter, step in steps.items()}
    metadata = replace(metadata, voxel_size_um=zoomed, notices=())
    recording = Recording(
        data,
        [None if psf is None else _oriented(psf.data, spatial) for psf in psfs],
        settings,
        mask,
        dark=None if recipe.dark is None else list(selected(loaded(recipe.dark))),
        flat=None if recipe.flat is None else list(selected(loaded(recipe.flat))),
        passed_through=tuple(passed),
        models=tuple(psfs),
        labels=channel_labels(metadata, data.shape),
        stage=target.stage if volumes else None,
    )
    chosen = (recipe.only["C"] * target.channels, channels) if target.channels < channels else None
    recording.account = Account(metadata, tuple(notices), psf_notices, tuple(given), chosen)
    if (calibration := as_calibration(recipe.calibration)) is not None:
        recording.calibration = replace(calibration, channels=selected(calibration.channels))
        recording.calibration.suited_to(recording)
    if source.kind == "beads" and len(measured) > 1 and not recording.alignment:
        offsets = offset_notices(made, recording.labels, one_field=len(psf_images) == 1)
        recording.account = replace(recording.account, notices=(*notices, *offsets))
    return recording


def _still_open(notices: list[Notice], source: PsfSource) -> list[Notice]:
    """Without what the reader said of optics that are not used, or that the user has given."""
    if source.kind != "optics":
        return [notice for notice in notices if notice.kind not in _OF_THE_OPTICS]
    given = source.optics and all("pinhole_au" in one for one in source.optics)
    return [notice for notice in notices if not (given and notice.kind == "pinhole-unknown")]


def _of_chosen_channel(
    measured: Sequence[Measured], metadata: Metadata, count: int, recipe: Recipe
) -> Sequence[Measured]:
    """`only` may choose a channel of an image whose PSFs skip those that are left unchanged."""
    if "C" not in recipe.only or "S" in metadata.axes or not 1 < len(measured) < count:
        return measured
    passed = passed_through(metadata, count, recipe.psf, len(measured))
    restored = [channel for channel in range(count) if channel not in passed]
    if len(restored) != len(measured) or recipe.only["C"] not in restored:
        return measured
    return [measured[restored.index(recipe.only["C"])]]


def _target(metadata: Metadata, shape: tuple[int, ...], recipe: Recipe) -> Target:
    sizes, zoom = dict(zip(metadata.axes, shape, strict=True)), recipe.settings.zoom
    volumes = sizes.get("Z", 1) > 1 and not recipe.plane_by_plane
    return Target(
        metadata,
        channel_count(metadata, shape),
        tuple(sizes[letter] * zoom for letter in ("ZYX" if volumes else "YX")),
        tuple(step / zoom for step in known_steps(metadata)) or None,
        zoom,
    )


def _voxel_shape(
    metadata: Metadata, psf: Psf | None, spatial: Sequence[str]
) -> tuple[float, ...] | None:
    """The image's voxel size or, if it has none and so is taken to share the PSF's, that one."""
    lengths = metadata.voxel_size_um
    if psf is not None and not known_steps(metadata):
        lengths = dict(zip("XYZ", (psf.voxel_size_um or ())[::-1], strict=False))
    return tuple(lengths[letter] for letter in spatial) if set(spatial) <= set(lengths) else None


def _overridden(image: ImageData, settings: Settings) -> tuple[Metadata, list[Notice]]:
    """The metadata with the user's axes and voxel size, and notices of what is left to assume."""
    metadata, shape = image.metadata, image.data.shape
    # The reader asks for what it had to guess; the user may have given it since.
    given_by_user = {"axes-guessed": settings.axes, "voxel-size-guessed": settings.voxel_size}
    of_reader = (as_notice(one, "assumed") for one in metadata.notices)
    notices = [one for one in of_reader if not given_by_user.get(one.kind)]
    if settings.axes is not None:
        if len(settings.axes) != len(shape):
            raise ValueError(
                f"axes is {settings.axes!r}, but the image has {len(shape)} axes longer than 1: "
                f"its shape is {shape}, read as {metadata.axes}. Give one letter for each."
            )
        if settings.axes != metadata.axes:
            text = f"The axes are set to {settings.axes} in place of {metadata.axes}."
            notices.append(done("axes-set", text))
            kept = settings.axes.find("C") == metadata.axes.find("C")
            channels = metadata.channels if kept else ()
            metadata = replace(metadata, axes=settings.axes, channels=channels)
    if (lengths := settings.voxel_size) is not None:
        given, own = metadata.by_axis(lengths), metadata.voxel_size_um
        if any(
            not math.isclose(own.get(axis, step), step, rel_tol=0.01)
            for axis, step in given.items()
        ):
            said = ", ".join(f"{axis.lower()} {step:.4g}" for axis, step in own.items())
            ordered = by_axis([given[axis] for axis in "ZYX" if axis in given], "µm")
            text = f"The voxel size is set to {ordered}, though the image says {said} µm."
            notices.append(done("voxel-size-set", text))
        metadata = replace(metadata, voxel_size_um={**own, **given})
    return metadata, notices


def _aligned_mask(mask: ImageData, axes: str, shape: tuple[int, ...]) -> Any:
    """A mask file's pixels, with an axis of length 1 for each that it lacks."""
    data, own = mask.data != 0, mask.metadata.axes
    if data.shape == shape or not set(own) <= set(axes):
        return data
    data = data.transpose([own.index(letter) for letter in axes if letter in own])
    return data[tuple(slice(None) if letter in own else None for letter in axes)]


def _selected(
    data: Any, mask: Any, metadata: Metadata, recipe: Recipe
) -> tuple[Any, Any, Metadata]:
    for letter, index in recipe.only.items():
        axis = metadata.axes.find(letter)
        size = data.shape[axis] if axis >= 0 else 1
        if index >= size:
            raise ValueError(
                f"The image has no index {index} along {letter}: it has {size}, counted from 0."
            )
        if axis < 0:
            continue
        before = (slice(None),) * axis
        if mask is not None and mask.ndim == data.ndim:
            mask = mask[(*before, index if mask.shape[axis] == size else 0)]
        data = data[(*before, index)]
        origin = dict(metadata.origin_um)
        if origin and letter in metadata.voxel_size_um:
            origin[letter] = origin.get(letter, 0) + index * metadata.voxel_size_um[letter]
        metadata = replace(
            metadata,
            origin_um=origin,
            axes=metadata.axes.replace(letter, ""),
            channels=(metadata.channel(index),) if letter == "C" else metadata.channels,
        )
    return data, mask, metadata


def _notices_of(psf: Psf | None) -> tuple[Notice, ...]:
    if psf is None:
        return ()
    return tuple(
        as_notice(one, "doubtful" if one in psf.warnings else "done") for one in psf.notices
    )


def _by_channel(said: Mapping[int, Sequence[Notice]], labels: Sequence[str]) -> list[Notice]:
    """The notices of each channel's PSF, naming the channel unless one holds for them all."""
    first = next(iter(said.values()), ())
    common = [notice for notice in first if all(notice in other for other in said.values())]
    return common + [
        notice.about(labels[channel])
        for channel, notices in said.items()
        for notice in notices
        if notice not in common
    ]


def _oriented(psf: np.ndarray, spatial: Sequence[str]) -> np.ndarray:
    """A (z, y, x) PSF with its axes in the order of the image's."""
    letters = "ZYX"[-len(spatial) :]
    full = psf.reshape((1,) * (len(spatial) - psf.ndim) + psf.shape)
    return full.transpose([letters.index(letter) for letter in spatial])
