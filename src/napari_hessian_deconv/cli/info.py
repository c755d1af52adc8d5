"""``hessian-deconv info``: what a file says of itself, and what restoring it would need."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ..pipeline.memory import format_bytes
from ..pipeline.messages import one_line
from .flags import flag_name

if TYPE_CHECKING:
    from ..io.image import ImageData


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "info",
        help="show a file's axes, calibration and optics",
        description="Show what is read from image files, and how a result was made.",
    )
    parser.set_defaults(run=run)
    parser.add_argument("inputs", nargs="+", metavar="FILE")


def run(args: argparse.Namespace) -> int:
    from ..io.read import ReadError, read_each

    status = 0
    for path in args.inputs:
        try:
            images = read_each(path, lazy=True)
        except ReadError as error:
            images = [error]
        for series, image in enumerate(images):
            if isinstance(image, ReadError):
                which = f"Series {series}: " if len(images) > 1 else ""
                print(f"error: {which}{one_line(image)}", file=sys.stderr)
                status = 1
                continue
            print(f"{path}, series {series}" if len(images) > 1 else path)
            for label, text in _facts(image):
                print(f"  {label:12}{text}")
    return status


def _facts(image: ImageData) -> Iterator[tuple[str, str]]:
    from ..pipeline.channels import assumed_model, passed_through
    from ..pipeline.recipe import PsfSource

    metadata, data = image.metadata, image.data
    sizes = dict(zip(metadata.axes, data.shape, strict=True))
    size = format_bytes(math.prod(data.shape) * data.dtype.itemsize)
    if image.series_count > 1:
        yield "name", metadata.name
    yield "axes", f"{metadata.axes}, {' × '.join(map(str, data.shape))}, {data.dtype.name}, {size}"
    steps = metadata.voxel_size_um
    yield (
        "voxel size",
        ", ".join(
            f"{axis.lower()} " + (f"{steps[axis]:.4g} µm" if axis in steps else "unknown")
            for axis in metadata.spatial_axes
        ),
    )
    if metadata.time_step_s:
        yield "time step", f"{metadata.time_step_s:.4g} s"
    if metadata.origin_um:
        yield (
            "position",
            ", ".join(f"{a.lower()} {at:g} µm" for a, at in metadata.origin_um.items()),
        )
    if len(image.levels) > 1:
        yield "pyramid", f"{len(image.levels)} levels"
    optics = _known(
        ("{}", metadata.modality),
        ("NA {:g}", metadata.numerical_aperture),
        ("immersion index {:g}", metadata.immersion_index),
        ("pinhole {:.3g} AU", metadata.pinhole_au),
        ("pinholes {:.3g} µm apart", metadata.pinhole_spacing_um),
        ("sheet {:.3g} µm", metadata.sheet_um),
        ("stage scan at {:g}°", metadata.sheet_angle_deg),
        ("features move along {}", metadata.scan),
        ("sample's index {:g}", metadata.sample_index),
        ("direction {}", metadata.direction),
    )
    yield "optics", optics or "unknown"
    for index, channel in enumerate(metadata.channels):
        if text := _known(
            ("{}", channel.name),
            ("{}", "transmitted light" if channel.transmitted else channel.modality),
            ("{}", channel.technique),
            ("emission {:g} nm", channel.emission_nm),
            ("excitation {:g} nm", channel.excitation_nm),
            ("pinhole {:.3g} AU", channel.pinhole_au),
        ):
            yield f"channel {index}", text
    passed = passed_through(metadata, sizes.get("C", 1), PsfSource())
    restored = [c for c in range(sizes.get("C", 1)) if c not in passed]
    missing = [name for c in restored for name in metadata.optics(c).missing()]
    if metadata.steps_um(metadata.spatial_axes) is None:
        missing.append("voxel_size")
    needed = " and ".join(map(flag_name, dict.fromkeys(missing)))
    yield "PSF", f"needs --psf, --beads, or {needed}" if needed else "follows from the above"
    assumptions = [assumed_model(metadata, c, {}) for c in restored]
    for notice in dict.fromkeys(filter(None, (*assumptions, *passed.values(), *metadata.notices))):
        yield "note", notice
    yield from _record(image.provenance or {})


def _record(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """A result's in sentences. Any other, or one that was edited out of shape, as it is."""
    from ..io.record import is_restored
    from ..pipeline._record_words import sentences

    said: list[str] = []
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        said = list(sentences(record)) if is_restored(record) else []
    for number, sentence in enumerate(said):
        yield "" if number else "record", sentence
    for key, value in () if said else record.items():
        yield key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _known(*parts: tuple[str, Any]) -> str:
    return ", ".join(form.format(value) for form, value in parts if value is not None)
