"""Whether a file suits settings that were chosen on another image, judged by its metadata alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._spec.result import Notice, doubtful, doubts
from ..io.image import ImageData, Metadata
from ..io.read import read_each
from ..io.record import is_restored
from .channels import channel_count, channel_optics, implied_model, passed_through
from .messages import one_line
from .recipe import Recipe

# Calibrations and wavelengths that differ by less than this share are taken for the same.
_ALIKE = 0.05
_UNSUITED = ("processed", "raw-technique")
_OPTICS = {
    "model": "kind of microscope",
    "numerical_aperture": "NA",
    "emission_nm": "emission wavelength",
    "immersion_index": "immersion's index",
    "sheet_angle_deg": "sheet's angle",
    "scan": "scan",
}


@dataclass(frozen=True)
class Listed:
    """A file of a folder, before it is run."""

    path: Path
    description: str
    flags: tuple[Notice, ...]


def look_at(path: Path, recipe: Recipe, model: ImageData) -> Listed:
    """`model` is the image that the recipe was chosen on."""
    try:
        series = read_each(path, lazy=True)
    except (ValueError, OSError) as error:
        return Listed(path, "", (doubtful("unreadable", one_line(error)),))
    images = [one for one in series if isinstance(one, ImageData)]
    flags = [doubtful("unreadable", str(one)) for one in series if not isinstance(one, ImageData)]
    for image in images:
        found = list(_flags(image, recipe, model))
        flags += (
            [one.about(f"Series {image.series}") for one in found] if len(series) > 1 else found
        )
    description = _described(images[0]) if images else ""
    if len(series) > 1:
        description = f"{len(series)} series; the first {description}"
    return Listed(path, description, tuple(flags))


def _described(image: ImageData) -> str:
    metadata = image.metadata
    text = f"{metadata.axes} {' × '.join(map(str, image.data.shape))}"
    steps = metadata.steps_um(metadata.spatial_axes)
    return f"{text}, {' × '.join(f'{step:.3g}' for step in steps)} µm" if steps else text


def _differ(one: Any, other: Any) -> bool:
    if one is None or other is None:
        return False
    return (
        bool(one != other) if isinstance(one, str) else not math.isclose(one, other, rel_tol=_ALIKE)
    )


def _flags(image: ImageData, recipe: Recipe, model: ImageData) -> Iterator[Notice]:
    metadata, shape, axes = image.metadata, image.data.shape, recipe.settings.axes
    if is_restored(image.provenance):
        yield doubtful("restored-before", "It has been deconvolved already.")
    yield from (one for one in doubts(metadata.notices) if one.kind in _UNSUITED)
    if axes is not None and len(axes) != len(shape):
        yield doubtful("axes", f"It has {len(shape)} axes, but the settings name {axes}.")
        return
    metadata = replace(metadata, axes=axes or metadata.axes)
    count, expected = (
        channel_count(metadata, shape),
        channel_count(model.metadata, model.data.shape),
    )
    # A PSF from the file's own optics and an automatic strength suit any file.
    measured = recipe.psf.kind in ("file", "beads")
    carried = measured or recipe.settings.tau != "auto"
    if carried and ("Z" in metadata.axes) != ("Z" in model.metadata.axes):
        kinds = ("a stack", "a 2-D image") if "Z" in metadata.axes else ("a 2-D image", "a stack")
        yield doubtful("dimensions", "It is {}, but the settings are for {}.".format(*kinds))
    if count != expected and (carried or len(recipe.psf.optics) > 1):
        yield doubtful("channels", f"It has {count} channels, but the settings are for {expected}.")
    if recipe.input_files and shape[-2:] != model.data.shape[-2:]:
        yield doubtful(
            "shape", "Its planes are not the size of the mask, dark frame or flat field."
        )
    yield from _voxel_flags(metadata, recipe, model.metadata if carried else None)
    if recipe.psf.kind != "none":
        yield from _optics_flags(metadata, count, recipe, model.metadata if measured else None)


def _voxel_flags(metadata: Metadata, recipe: Recipe, model: Metadata | None) -> Iterator[Notice]:
    own, given = metadata.voxel_size_um, recipe.settings.voxel_size
    expected = metadata.by_axis(given) if given else model.voxel_size_um if model else {}
    for axis, words in (("X", "pixels are"), ("Z", "z step is")):
        if _differ(own.get(axis), expected.get(axis)):
            text = f"Its {words} {own[axis]:.3g} µm, but the settings are for {expected[axis]:.3g}."
            yield doubtful("voxel-size", text)
    needed = "YX" if recipe.plane_by_plane else metadata.spatial_axes
    if recipe.psf.kind == "optics" and not set(needed) <= {*own, *(expected if given else ())}:
        yield doubtful("voxel-size", "It does not say its voxel size, which its PSF needs.")


def _optics_flags(
    metadata: Metadata, count: int, recipe: Recipe, model: Metadata | None
) -> Iterator[Notice]:
    given, said = recipe.psf.optics or ({},), set()
    for channel in sorted(set(range(count)) - set(passed_through(metadata, count, recipe.psf))):
        overrides = given[channel % len(given)]
        own, expected = _stated(metadata, channel), _stated(model, channel) if model else overrides
        for name, words in _OPTICS.items():
            if name not in said and _differ(own[name], expected.get(name)):
                said.add(name)
                yield doubtful(
                    "optics",
                    f"Its {words} is {_shown(own[name])}, but the PSF is for "
                    f"{_shown(expected[name])}.",
                )
        if (
            recipe.psf.kind == "optics"
            and not said
            and channel_optics(metadata, channel, overrides).missing()
        ):
            yield doubtful("optics", "It does not say the NA or the wavelength that its PSF needs.")
            return


def _stated(metadata: Metadata, channel: int) -> Mapping[str, Any]:
    model = implied_model(metadata, channel, {})
    return vars(channel_optics(metadata, channel, {})) | {"model": model}


def _shown(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:g}"
