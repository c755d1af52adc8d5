"""The Python and the command that reproduce a result."""

from __future__ import annotations

import json
import math
import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, asdict, astuple, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

from .._spec.colours import Alignment
from .._spec.settings import Camera
from ..io.image import Metadata
from .recipe import PsfSource, Recipe, changed_fields

_PACKAGE = "napari_hessian_deconv"


@dataclass(frozen=True)
class InMemory:
    """An image that has no file."""

    code: str
    """An expression for its array, such as ``viewer.layers["cells"].data``."""
    metadata: Metadata


def as_python(
    recipe: Recipe,
    image: str | Path | InMemory,
    *,
    psf_images: Sequence[InMemory] = (),
    mask_code: str | None = None,
) -> str:
    """A script that leaves the restoration in ``result``, by way of `restore_image`.

    `psf_images` and `mask_code` (an expression) take the place of the recipe's files.
    """
    used = {"restore_image"}

    def picture(one: InMemory) -> str:
        used.add("ImageData")
        return f"ImageData({one.code}, {_code(one.metadata, used)})"

    if isinstance(image, InMemory):
        source = picture(image)
    else:
        used.add("read_image")
        series = f", series={recipe.series}" if recipe.series else ""
        source = f"read_image({_code(Path(image), used)}{series})"
    parts = [
        f"    {name}={_code(value, used)},\n" for name, value in changed_fields(recipe).items()
    ]
    used.add("Recipe")
    listed = "\n" + "".join(parts) if parts else ""
    body = [f"image = {source}", f"recipe = Recipe({listed})"]
    arguments = ["image", "recipe"]
    if psf_images:
        body.append(f"psf_images = [{', '.join(map(picture, psf_images))}]")
        arguments.append("psf_images=psf_images")
    if mask_code is not None:
        arguments.append(f"mask={mask_code}")
    body.append(f"result = restore_image({', '.join(arguments)})")
    line = f"from {_PACKAGE} import {', '.join(sorted(used))}"
    return "\n".join([line, "", *body, ""])


def _code(value: Any, used: set[str]) -> str:
    """An expression for a value; of a dataclass, only what differs from the defaults."""
    if is_dataclass(value):
        used.add(type(value).__name__)
        entries = []
        for spec in fields(value):
            default = spec.default if spec.default_factory is MISSING else spec.default_factory()
            if getattr(value, spec.name) != default and spec.name != "notices":
                entries.append(f"{spec.name}={_code(getattr(value, spec.name), used)}")
        return f"{type(value).__name__}({', '.join(entries)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_code(one, used)}" for key, one in value.items()) + "}"
    if isinstance(value, tuple | list):
        return f"({', '.join(_code(one, used) for one in value)}{',' if len(value) == 1 else ''})"
    if isinstance(value, Path):
        return repr(str(value.absolute()))
    if isinstance(value, float):
        return repr(float(value)) if math.isfinite(value) else f'float("{value}")'
    return repr(value.item() if hasattr(value, "item") else value)


def as_command(
    recipe: Recipe, source: str | Path, output: str | Path, *, windows: bool = os.name == "nt"
) -> str:
    """The command line, quoted for a POSIX shell or for Windows."""
    words = ["hessian-deconv", "restore", str(Path(source).absolute())]
    words += ["-o", str(Path(output).absolute()), *_psf_flags(recipe.psf)]
    for name, value in changed_fields(recipe.settings).items():
        if name == "region":
            value = tuple(":".join("" if n is None else str(n) for n in ends) for ends in value)
        words += _flag(name, value)
    for name, value in changed_fields(recipe).items():
        if name == "only":
            words += _flag(name, tuple(f"{axis}={index}" for axis, index in value.items()))
        elif name in ("plane_by_plane", "comparable"):
            words.append(flag_name(name))
        elif name not in ("settings", "psf"):
            words += _flag(name, value)
    return " ".join(map(_windows_word, words)) if windows else shlex.join(words)


def _windows_word(word: str) -> str:
    """Double quotes hide & ( ) ^ ; and the like from both cmd.exe and PowerShell."""
    if re.fullmatch(r"[\w.:/\\=+-]+", word):
        return word
    # Backslashes are doubled where a quote follows them, as programs on Windows expect.
    escaped = re.sub(r'(\\*)("|$)', lambda found: 2 * found[1] + found[2].replace('"', '\\"'), word)
    return f'"{escaped}"'


def flag_name(field: str) -> str:
    return "--" + field.replace("_", "-")


def _psf_flags(source: PsfSource) -> Iterator[str]:
    if source.kind == "none":
        yield "--no-psf"
    if source.kind in ("file", "beads") and not source.files:
        raise ValueError("A command needs its PSF as a file. Save the PSF, and choose that file.")
    for path in source.files:
        yield from _flag("psf" if source.kind == "file" else "beads", path)
    for name in dict.fromkeys(name for optics in source.optics for name in optics):
        values = [optics.get(name) for optics in source.optics]
        # A flag that is repeated gives one value for each channel.
        for value in values[:1] if len(set(values)) == 1 else values:
            yield from _flag(name, value)
    if source.voxel_size_um is not None:
        yield from _flag("psf_voxel_size", source.voxel_size_um)
    if source.bead_um:
        yield from _flag("bead_um", source.bead_um)
    if source.fit_beads:
        yield "--fit-beads"
    for position in source.leave_out:
        yield from _flag("leave_out", position)
    if not source.prepare:
        yield "--no-prepare-psf"
    if source.plane != "focal":
        yield from _flag("psf_plane", source.plane)


def _flag(name: str, value: Any) -> list[str]:
    text = _word(value)
    return [f"{flag_name(name)}={text}"] if text.startswith("-") else [flag_name(name), text]


def _word(value: Any) -> str:
    if isinstance(value, Alignment):
        return json.dumps(asdict(value), separators=(",", ":"))
    if isinstance(value, Camera | tuple):
        return ",".join(map(_word, astuple(value) if isinstance(value, Camera) else value))
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return str(value.absolute() if isinstance(value, Path) else value)
