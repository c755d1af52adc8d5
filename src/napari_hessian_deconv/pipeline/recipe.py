"""All that is needed to restore a file: settings, PSF, what to read and how to write it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from .._spec.settings import Settings
from .._spec.values import check_word, checked_flag, checked_number, checked_whole, items_of, store
from ..optics.microscope import STAGE, Optics
from ..optics.psf import PLANES
from .memory import parse_bytes

PSF_KINDS = ("optics", "file", "beads", "none")
SELECTABLE_AXES = "TPCZ"
INPUT_FILES = {"mask": "The mask", "dark": "The dark frame", "flat": "The flat field"}
"""The fields of a `Recipe` that name an image which serves all inputs."""


@dataclass(frozen=True)
class PsfSource:
    """Where the PSFs come from. Each tuple has one entry for all channels, or one for each."""

    kind: str = "optics"
    """One of "optics" (the image's own, overridden by `optics`), "file", "beads" and "none"."""
    files: tuple[Path, ...] = ()
    """The PSFs or the bead stacks. A single file may hold a channel for each of the image's."""
    optics: tuple[Mapping[str, Any], ...] = ()
    """Fields of `Optics`. An `Optics` may be given in place of a mapping."""
    voxel_size_um: tuple[float, ...] | None = None
    """Of the PSF or bead files, in place of their own calibration."""
    prepare: bool = True
    """Whether to remove a PSF file's background, and to centre, resample and trim it."""
    plane: str = "focal"
    """What a 2-D image takes of a 3-D PSF: its "focal" plane or its "projection"."""
    bead_um: float | None = None
    """The beads' diameter, which is then removed from their image."""
    fit_beads: bool = False
    """Whether the PSF is the model of the image's optics, and of `optics`, fitted to the beads."""
    leave_out: tuple[tuple[float, ...], ...] = ()
    """Positions of beads that are not to be used, as (y, x) or (z, y, x) in voxels."""

    def __post_init__(self) -> None:
        check_word("PSF source", self.kind, PSF_KINDS)
        check_word("PSF plane", self.plane, PLANES)
        store(self, "prepare", checked_flag("prepare", self.prepare))
        store(self, "files", tuple(_path("A PSF file", one) for one in _several(self.files)))
        store(self, "optics", tuple(map(_overrides, _several(self.optics))))
        store(self, "voxel_size_um", Settings(voxel_size=self.voxel_size_um).voxel_size)
        store(self, "fit_beads", checked_flag("fit_beads", self.fit_beads))
        store(self, "leave_out", tuple(map(_position, _several(self.leave_out))))
        if self.bead_um is not None:
            store(self, "bead_um", checked_number("bead_um", self.bead_um, least=0))
        if self.kind != "beads" and (self.bead_um or self.fit_beads or self.leave_out):
            raise ValueError(
                f"The PSF source is {self.kind!r}, but bead_um, fit_beads and leave_out are for "
                'beads. Make the source "beads", or leave them out.'
            )
        if self.files and self.kind not in ("file", "beads"):
            raise ValueError(
                f"The PSF source is {self.kind!r}, which uses no files, but some are named. "
                'Make the source "file" or "beads", or name none.'
            )
        lens = any(set(one) - set(STAGE) for one in self.optics)
        if lens and self.kind != "optics" and not self.fit_beads:
            raise ValueError(
                f"The PSF source is {self.kind!r}, which uses no optics, but some are given. "
                "Choose one of the two."
            )


@dataclass(frozen=True)
class Recipe:
    """What the widget saves, and the command and a batch follow."""

    settings: Settings = field(default_factory=Settings)
    """Here `voxel_size` is in µm; it and `axes` override what a file says."""
    psf: PsfSource = field(default_factory=PsfSource)
    plane_by_plane: bool = False
    series: int | None = None
    """Which series of a file to restore; None for all of them."""
    only: Mapping[str, int] = field(default_factory=dict)
    """Restore just this index along these axes, as in ``{"T": 0, "C": 1}``."""
    mask: Path | None = None
    """An image that is not zero where the inputs are observed."""
    dtype: str = "float32"
    format: str | None = None
    """A key of `io.write.FORMATS`; by default what the output's name says, or else OME-TIFF."""
    memory: int | str | None = None
    """The budget, in bytes or as text such as "4GB"; by default a share of the free memory."""
    dark: Path | None = None
    """What the camera records with no light. Its planes are averaged, but not its channels."""
    flat: Path | None = None
    """What it records from an even sample, likewise."""
    calibration: Path | None = None
    """A saved `Calibration`, of which nothing is estimated again."""
    comparable: bool = False
    """Whether a batch calibrates once, on all of its inputs, and keeps that beside the results."""

    def __post_init__(self) -> None:
        from ..io.write import DTYPES, FORMATS

        store(self, "plane_by_plane", checked_flag("plane_by_plane", self.plane_by_plane))
        check_word("output type", self.dtype, DTYPES)
        if self.format is not None:
            check_word("output format", self.format, FORMATS)
        if self.series is not None:
            store(self, "series", checked_whole("The series", self.series, least=0))
        if not isinstance(self.only, Mapping):
            raise ValueError(f"only is {self.only!r}. Give an index for each axis, as in T=0.")
        only = {
            str(axis).upper(): checked_whole(axis, index, 0) for axis, index in self.only.items()
        }
        for axis in only:
            check_word("axis", axis, tuple(SELECTABLE_AXES))
        store(self, "only", only)
        store(self, "comparable", checked_flag("comparable", self.comparable))
        for name, what in (*INPUT_FILES.items(), ("calibration", "The calibration")):
            if getattr(self, name) is not None:
                store(self, name, _path(what, getattr(self, name)))
        if self.memory is not None:
            parse_bytes(self.memory)

    @property
    def input_files(self) -> dict[str, Path]:
        """Those of `INPUT_FILES` that are given."""
        return {name: path for name in INPUT_FILES if (path := getattr(self, name)) is not None}


def changed_fields(instance: Any) -> dict[str, Any]:
    """The fields of a dataclass that differ from their defaults."""
    default = type(instance)()
    values = {spec.name: getattr(instance, spec.name) for spec in fields(instance)}
    return {name: value for name, value in values.items() if value != getattr(default, name)}


def _several(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else [value]


def _position(value: Any) -> tuple[float, ...]:
    items = items_of(value) or ()
    if len(items) not in (2, 3):
        raise ValueError(f"A bead to leave out is at {value!r}. Give (y, x) or (z, y, x).")
    return tuple(checked_number("A bead's position", item) for item in items)


def _path(what: str, value: Any) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip():
        raise ValueError(f"{what} is {value!r}. Give a file's name.")
    return Path(value)


def _overrides(optics: Any) -> dict[str, Any]:
    given = vars(optics) if isinstance(optics, Optics) else optics
    if not isinstance(given, Mapping):
        raise ValueError(f"The optics are {optics!r}. Give named values, such as emission_nm.")
    for name in given:
        check_word("property of the optics", name, [spec.name for spec in fields(Optics)])
    known = {name: value for name, value in given.items() if value is not None}
    checked = Optics(**known)
    return {name: getattr(checked, name) for name in known}
