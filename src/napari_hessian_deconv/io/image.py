"""An image and what is known about it, whatever file it came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..optics.microscope import Optics

AXES = "TPCSZYX"
"""Time, position, channel, RGB sample, and the three spatial axes."""


class ReadError(ValueError):
    """A file cannot be read as an image. The message is one line."""


class WriteError(ValueError):
    """An image cannot be written where or as it was asked. The message is one line."""


@dataclass(frozen=True)
class Channel:
    """One channel; None stands for unknown."""

    name: str | None = None
    emission_nm: float | None = None
    excitation_nm: float | None = None
    color: str | None = None
    """The display colour as ``#rrggbb``."""
    modality: str | None = None
    """Set only where the channels of one image differ; otherwise `Metadata` holds it."""
    pinhole_au: float | None = None
    """Set only where the channels of one image differ; otherwise `Metadata` holds it."""
    transmitted: bool = False
    """Whether it is known to show transmitted light, which no PSF of fluorescence describes."""
    technique: str | None = None
    """A method that goes beyond the kind of microscope, such as "Airyscan", "raw SIM" or "STED"."""


@dataclass(frozen=True)
class Metadata:
    """The axes, calibration and optics of an image; None stands for unknown."""

    axes: str = "YX"
    """One letter of `AXES` for each axis of the array, in its order."""
    voxel_size_um: dict[str, float] = field(default_factory=dict)
    """The step along those of "Z", "Y" and "X" for which it is known."""
    time_step_s: float | None = None
    channels: tuple[Channel, ...] = ()
    """From a file: one for each index along C, or a single one if there is no C axis."""
    numerical_aperture: float | None = None
    immersion_index: float | None = None
    modality: str | None = None
    """The kind of microscope, as `Optics.model` names it."""
    pinhole_au: float | None = None
    name: str = ""
    notices: tuple[str, ...] = ()
    """What was assumed or ignored in reading, for the user."""
    origin_um: dict[str, float] = field(default_factory=dict)
    """Where the first voxel lies along those of "Z", "Y" and "X" for which the file says so."""
    sample_index: float | None = None
    sheet_um: float | None = None
    pinhole_spacing_um: float | None = None
    direction: str | None = None
    """Whether the stack runs "away" from the coverslip or "towards" it."""
    sheet_angle_deg: float | None = None
    scan: str | None = None
    """These two are set, as in `Optics`, if the stack is sheared by a stage scan."""
    times_s: tuple[float, ...] = ()
    """When each time point was recorded, if the file says so and they are not evenly spaced."""

    def __post_init__(self) -> None:
        letters = set(self.axes)
        if len(letters) != len(self.axes) or not {"Y", "X"} <= letters <= set(AXES):
            raise ValueError(
                f"The axes are {self.axes!r}. Give one distinct letter per axis: Y, X and any of "
                "T (time), P (position), C (channel), S (RGB) and Z."
            )

    @property
    def spatial_axes(self) -> str:
        """Either "ZYX" or "YX"."""
        return "ZYX" if "Z" in self.axes else "YX"

    def steps_um(self, axes: str) -> tuple[float, ...] | None:
        """The voxel size along each of `axes`; None unless all are known."""
        known = self.voxel_size_um
        return tuple(known[axis] for axis in axes) if set(axes) <= set(known) else None

    def by_axis(self, lengths: Sequence[float]) -> dict[str, float]:
        """Lengths in the order of the spatial axes, or else as (z, y, x) or (y, x), by letter."""
        own = [axis for axis in self.axes if axis in "ZYX"]
        letters = own if len(own) == len(lengths) else "ZYX"[-len(lengths) :]
        return dict(zip(letters, lengths, strict=True))

    def channel(self, index: int) -> Channel:
        """What is known of one channel, which may be nothing."""
        return self.channels[index] if index < len(self.channels) else Channel()

    def optics(self, channel: int = 0) -> Optics:
        """The optics of one channel as far as they are known; widefield unless the file differs."""
        known = self.channel(channel)
        return Optics(
            model=known.modality or self.modality or "widefield",
            numerical_aperture=self.numerical_aperture,
            emission_nm=known.emission_nm,
            excitation_nm=known.excitation_nm,
            immersion_index=self.immersion_index,
            pinhole_au=known.pinhole_au or self.pinhole_au,
            sample_index=self.sample_index,
            direction=self.direction,
            sheet_um=self.sheet_um,
            pinhole_spacing_um=self.pinhole_spacing_um,
            sheet_angle_deg=self.sheet_angle_deg,
            scan=self.scan,
        )


@dataclass(frozen=True, eq=False)
class ImageData:
    """One series of a file."""

    data: Any
    """A NumPy array or, for a large image, a dask array that holds no open file and pickles."""
    metadata: Metadata
    levels: tuple[Any, ...] = ()
    """The pyramid, finest first; ``levels[0]`` is `data`, also where there is no other level."""
    path: Path | None = None
    series: int = 0
    series_count: int = 1
    """How many series the file holds, thumbnails apart."""
    files: tuple[Path, ...] = ()
    """Every file that the pixels come from: more than `path` for a multi-file set."""
    provenance: dict[str, Any] | None = None
    """How the image was made, if this package wrote it."""

    def __post_init__(self) -> None:
        if not self.levels:
            object.__setattr__(self, "levels", (self.data,))
