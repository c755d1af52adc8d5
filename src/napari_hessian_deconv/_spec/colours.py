"""What a facility measures once of its channels: where each lies, and what bleeds into it."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from .values import check_word, checked_number, checked_whole, items_of, store

FORMAT, VERSION = "napari-hessian-deconv colours", 1
Matrix = tuple[tuple[float, ...], ...]
# Undoing a matrix that is worse conditioned than this would give little but noise.
_WORST_CONDITION = 50
# No microscope's channels differ by more in size, or in degrees.
_MOST_MAGNIFIED, _MOST_ROTATED = 0.1, 5.0


@dataclass(frozen=True)
class Alignment:
    """Where each channel shows what the first shows. `alignment_from_beads` measures one.

    A point at r from the middle of the plane lies at ``shift + magnification * rotation(r)``.
    """

    shifts_um: Matrix
    """For each channel, along z, y and x, or along y and x."""
    voxel_size_um: tuple[float, ...]
    """Of the beads. It stands in for that of an image whose own is unknown."""
    magnifications: tuple[float, ...] = ()
    rotations_deg: tuple[float, ...] = ()
    """From x towards y."""
    errors_nm: tuple[float, ...] = ()
    """The RMS distance that is left between a bead's images, for a bead that was not fitted."""
    plane_um: tuple[float, ...] = ()
    """The height and width of the beads' planes."""
    beads: int = 0

    def __post_init__(self) -> None:
        store(self, "voxel_size_um", _numbers("voxel_size_um", self.voxel_size_um, above=0))
        shifts = tuple(_numbers("shifts_um", one) for one in items_of(self.shifts_um) or ())
        if len(shifts) < 2 or {len(self.voxel_size_um), *map(len, shifts)} not in ({2}, {3}):
            raise ValueError(
                "An alignment needs a shift for each of two or more channels, along the same 2 or "
                "3 axes as its voxel size. Measure one with alignment_from_beads."
            )
        store(self, "shifts_um", shifts)
        for name, usual in (("magnifications", 1.0), ("rotations_deg", 0.0), ("errors_nm", 0.0)):
            store(self, name, _numbers(name, getattr(self, name)) or (usual,) * len(shifts))
            if len(getattr(self, name)) != len(shifts):
                raise ValueError(f"The alignment's {name} need one value for each channel.")
        store(self, "plane_um", _numbers("plane_um", self.plane_um, above=0))
        store(self, "beads", checked_whole("beads", self.beads, least=0))
        if any(abs(one - 1) > _MOST_MAGNIFIED for one in self.magnifications) or any(
            abs(one) > _MOST_ROTATED for one in self.rotations_deg
        ):
            raise ValueError(
                f"The channels differ by more than {_MOST_MAGNIFIED:.0%} in size or "
                f"{_MOST_ROTATED:g} degrees. Align the cameras, or register the channels first."
            )

    def slope(self, channel: int) -> np.ndarray:
        """How a channel's shift along y and x grows with the place."""
        angle = math.radians(self.rotations_deg[channel])
        turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        return self.magnifications[channel] * turn - np.eye(2)

    def described(self, channel: int) -> str:
        shift = ", ".join(
            f"{1000 * length:.0f} nm along {axis}"
            for length, axis in zip(self.shifts_um[channel][::-1], "xyz", strict=False)
        )
        text = (
            f"a shift of {shift}, a magnification of {self.magnifications[channel]:.4f} and a "
            f"rotation of {self.rotations_deg[channel]:.3f} degrees"
        )
        left = f", which leave an error of {self.errors_nm[channel]:.0f} nm in {self.beads} beads"
        return text + left * bool(self.beads)

    def __str__(self) -> str:
        channels = range(1, len(self.shifts_um))
        return "\n".join(f"Channel {c} has {self.described(c)}." for c in channels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as a JSON file, which `alignment=` and `--align` take."""
        save(path, alignment=asdict(self))


def described_crosstalk(matrix: Matrix, names: Sequence[str]) -> str:
    """Such as "20.0% of GFP in RFP"; nothing if no dye bleeds."""
    return ", ".join(
        f"{matrix[c][d]:.1%} of {names[d]} in {names[c]}"
        for c, d in np.ndindex(len(matrix), len(matrix))
        if c != d and matrix[c][d]
    )


def _numbers(name: str, values: Any, **limits: float) -> tuple[float, ...]:
    if (items := items_of(values)) is None:
        raise ValueError(f"{name} is {values!r}. Give a list of numbers.")
    return tuple(checked_number(f"A value in {name}", one, **limits) for one in items)


def _document(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}. Check its name.") from None
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def save(path: str | os.PathLike[str], **entries: Any) -> None:
    """One file can hold both an alignment and a crosstalk matrix, so the other is kept."""
    path = Path(path)
    document = _document(path) if path.exists() else {"format": FORMAT, "version": VERSION}
    if (document.get("format"), document.get("version")) != (FORMAT, VERSION):
        raise ValueError(f"{path} exists, and holds something else. Choose another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.unfinished")
    unfinished.write_text(json.dumps(document | entries, indent=1), encoding="utf-8")
    unfinished.replace(path)


def _loaded(path: str | os.PathLike[str], name: str) -> Any:
    """From a file that `save` wrote, or from a calibration."""
    document = _document(Path(path))
    if document.get("format") == FORMAT and document.get("version") != VERSION:
        raise ValueError(f"{path} is of a later release. Update napari-hessian-deconv.")
    holder = document.get("settings", document)
    if not isinstance(holder, dict) or holder.get(name) is None:
        command = "align" if name == "alignment" else name
        raise ValueError(f"{path} holds no {name}. Make one with hessian-deconv {command}.")
    return holder[name]


def load(path: Path) -> dict[str, Any]:
    """Whichever of the alignment and the crosstalk a file holds."""
    holder = (document := _document(path)).get("settings", document)
    checks = {"alignment": checked_alignment, "crosstalk": checked_crosstalk}
    held = [name for name in checks if isinstance(holder, dict) and holder.get(name)]
    return {name: checks[name](path) for name in held or checks}


def checked_alignment(value: Any) -> Alignment:
    if isinstance(value, str | os.PathLike):
        value = _loaded(value, "alignment")
    if isinstance(value, Alignment):
        return value
    if not isinstance(value, Mapping) or not {"shifts_um", "voxel_size_um"} <= set(value):
        raise ValueError(
            "alignment is not valid. Give what alignment_from_beads returned, or its file."
        )
    given = {name: one for name, one in value.items() if name != "is"}
    for name in given:
        check_word("part of an alignment", name, [spec.name for spec in fields(Alignment)])
    return Alignment(**given)


def checked_crosstalk(value: Any) -> Matrix:
    """From a matrix, its entries row by row, or a file."""
    if isinstance(value, str | os.PathLike):
        value = _loaded(value, "crosstalk")
    rows = [items_of(row) or (row,) for row in items_of(value) or ()]
    entries = _numbers("crosstalk", [entry for row in rows for entry in row], least=0)
    size = math.isqrt(len(entries))
    if size < 2 or size * size != len(entries) or set(map(len, rows)) not in ({1}, {size}):
        raise ValueError(
            "crosstalk is no square matrix. Give a row and a column for each channel, as "
            "crosstalk_from_controls does."
        )
    matrix = np.reshape(entries, (size, size))
    if not np.allclose(matrix.diagonal(), 1):
        raise ValueError(
            "The diagonal of crosstalk is not 1. Divide each dye's column by its light in its own "
            "channel."
        )
    # The channels' gains scale the rows and columns, but leave the eigenvalues as they are.
    sizes = np.abs(np.linalg.eigvals(matrix))
    if sizes.max() > _WORST_CONDITION * sizes.min() or np.linalg.det(matrix) <= 0:
        raise ValueError(
            "The crosstalk matrix is singular, or nearly: some dyes look alike in all channels, or "
            "are in each other's. Check that each control has one dye, and their order."
        )
    return tuple(map(tuple, matrix.tolist()))
