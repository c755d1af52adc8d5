"""The settings of a restoration, declared once for the functions, the command and the widget."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal

from .._core.devices import NAMES as DEVICES
from .._core.regularizers import REGULARIZERS
from .colours import Alignment, Matrix, checked_alignment, checked_crosstalk
from .methods import CORRECTIONS, SOLVERS, check_combination, check_ties, checked_corrections
from .values import (
    check_word,
    checked_flag,
    checked_number,
    checked_whole,
    described,
    is_auto,
    items_of,
    store,
)

Auto = Literal["auto"]
Bounds = tuple[float | None, float | None]
Region = tuple[tuple[int | None, int | None], ...]
PER_CHANNEL = ("tau", "noise", "brightness")
"""The settings that are a tuple if each channel has its own."""


@dataclass(frozen=True)
class Camera:
    """Turns photons into values: ``offset + gain * (photons + noise of read_noise electrons)``."""

    gain: float = 1.0
    offset: float = 0.0
    read_noise: float = 0.0

    def __post_init__(self) -> None:
        store(self, "gain", checked_number("The camera's gain", self.gain, above=0))
        store(self, "offset", checked_number("The camera's offset", self.offset))
        store(
            self, "read_noise", checked_number("The camera's read noise", self.read_noise, least=0)
        )

    @property
    def zero(self) -> float:
        """The value at which the noise would vanish: its variance is `gain * (value - zero)`."""
        return self.offset - self.gain * self.read_noise**2


@dataclass(frozen=True)
class Settings:
    """Every keyword of `restore` except the mask. Values are checked and normalised on creation.

    Each field's metadata holds its ``help`` text and, if it is one of a few words, its ``choices``.
    """

    regularizer: str = described(
        "hessian",
        "What counts as rough. Hessian keeps filaments and soft shading; TV favours flat patches.",
        REGULARIZERS,
    )
    p: float = described(
        2.0,
        "Schatten order of the Hessian: 2 (Frobenius), 1 (nuclear), inf (spectral) or any p >= 1.",
    )
    solver: str = described(
        "auto", "The algorithm; auto takes the fastest that fits.", ("auto", *SOLVERS)
    )
    tau: Auto | float | tuple[Auto | float, ...] = described(
        "auto", "Strength of the smoothing: auto, a number, or one value per channel."
    )
    noise: str | Camera | tuple[str | Camera, ...] = described(
        "auto",
        "The noise: auto, gaussian, poisson, or a camera's gain, offset and read noise (e-). "
        "Each channel may have its own.",
    )
    saturation: Auto | float | None = described(
        "auto",
        "Pixels at this value or above count as clipped; auto finds the camera's ceiling.",
    )
    adaptive: Auto | bool = described(
        "auto", "Smooth dim regions more than bright ones; auto does so with camera noise."
    )
    boundary: str = described(
        "free",
        "free lets light enter from outside the field; periodic joins opposite edges.",
        ("free", "periodic"),
    )
    differences: str = described(
        "wrap",
        "How roughness is measured at the edge of the solve grid.",
        ("wrap", "neumann"),
    )
    bounds: Auto | Bounds | None = described(
        "auto", "Lowest and highest value of the result; auto stays above the camera's dark level."
    )
    voxel_size: tuple[float, ...] | None = described(
        None, "One length per spatial axis, in the order of the axes. Only their ratios matter."
    )
    axes: str | None = described(None, "One letter per axis of the image, such as TZCYX.")
    zoom: int = described(1, "Restore on a grid this many times finer. The PSF is on that grid.")
    max_iter: int | None = described(None, "The most iterations to run.")
    tol: float | None = described(
        None, "Stop once the image changes by less than this share; 0 runs every iteration."
    )
    seed: int | None = described(0, "Seed of the automatic tau and of annealing.")
    inner_iter: int | None = described(
        None,
        "Denoising steps per MFISTA iteration, or conjugate-gradient steps per IRLS iteration.",
    )
    preconditioner: str = described(
        "circulant", "What speeds up IRLS's conjugate gradients.", ("circulant", "diagonal", "none")
    )
    continuation: Auto | bool = described(
        "auto",
        "Lower tau to its value step by step (MFISTA); auto does so when most pixels are missing.",
    )
    order: str = described(
        "combined",
        "Which differences the Geman-Yang model penalises.",
        ("combined", "first", "second"),
    )
    deterministic: bool = described(False, "Run annealing at zero temperature, with no randomness.")
    threads: int | None = described(None, "Threads to use; by default every core that is allowed.")
    corrections: Auto | bool | tuple[str, ...] = described(
        "auto",
        "Faults of the recording to find and correct: auto, true, false, or some of "
        f"{', '.join(CORRECTIONS)}. auto is all, but none with Gaussian noise and a given tau.",
    )
    bleach_correction: bool = described(
        False, "Even out a movie's fading: scale each frame to the brightness of the first."
    )
    refine_psf: bool | str = described(
        "auto",
        "Fit what is unknown of a PSF from optics to the stack: the sample's index, the depth, the "
        "direction and aberrations. auto stops early if the ideal PSF fits; true searches in full.",
    )
    strength: float = described(1.0, "Smooth this many times as much as the automatic tau does.")
    brightness: Auto | float | tuple[Auto | float, ...] = described(
        "auto",
        "The light above the background at which a given tau holds, or one value per channel. "
        "Dimmer places are smoothed more. auto is that of the image's typical structure.",
    )
    device: str = described(
        "auto",
        "Where to compute: auto (a GPU if there is one and the job is worth it), cpu, cuda, "
        "cuda:1, mps or torch-cpu. A GPU needs PyTorch.",
    )
    effort: str = described(
        "full",
        "quick gives the best image for a fraction of the work, for screening and for terabytes.",
        ("full", "quick"),
    )
    temporal: Auto | bool | float = described(
        False,
        "Restore a movie as a whole, so that its frames share light: auto, or a strength along T.",
    )
    stabilise: bool = described(False, "Take the stage's drift out of a movie.")
    deskew: str | bool = described(
        False,
        "Write a stage-scanned stack upright, in the frame of the objective or of the coverslip.",
    )
    region: Region | None = described(
        None,
        "Restore only this part: start:stop for each spatial axis. The light around it is used.",
    )
    alignment: Alignment | None = described(
        None, "The channels' chromatic shift, as measured from multicolour beads, or its file."
    )
    crosstalk: Matrix | None = described(
        None,
        "The bleed-through between the channels, as measured from single-stain controls: a matrix "
        "whose entry [c, d] is dye d's light in channel c over that in its own, or its file.",
    )

    def __post_init__(self) -> None:
        for spec in fields(self):
            if spec.metadata["choices"]:
                check_word(spec.name, getattr(self, spec.name), spec.metadata["choices"])
        store(self, "p", _schatten_order(self.p))
        store(self, "tau", _tau(self.tau))
        store(self, "noise", _noises(self.noise))
        store(self, "strength", checked_number("strength", self.strength, above=0))
        store(self, "brightness", _brightness(self.brightness))
        if self.strength != 1 and "auto" not in (items_of(self.tau) or [self.tau]):
            raise ValueError(
                "strength multiplies the automatic tau, but tau is given. Leave one of them out."
            )
        if not (isinstance(self.device, str) and DEVICES.fullmatch(self.device)):
            raise ValueError(
                f"device is {self.device!r}. Use auto, cpu, cuda, cuda:N, mps or torch-cpu."
            )
        store(self, "temporal", _temporal(self.temporal))
        if self.deskew is not False:
            check_word("deskew", self.deskew, ("objective", "coverslip"))
        for name, checked in (("alignment", checked_alignment), ("crosstalk", checked_crosstalk)):
            if getattr(self, name) is not None:
                store(self, name, checked(getattr(self, name)))
        store(self, "region", _region(self.region))
        store(self, "bounds", _bounds(self.bounds))
        store(self, "voxel_size", _voxel_size(self.voxel_size))
        store(self, "axes", _axes(self.axes))
        store(self, "zoom", checked_whole("zoom", self.zoom, least=1))
        store(self, "corrections", checked_corrections(self.corrections))
        for name in ("deterministic", "bleach_correction", "stabilise"):
            store(self, name, checked_flag(name, getattr(self, name)))
        for name in ("adaptive", "continuation", "refine_psf"):
            if not is_auto(getattr(self, name)):
                store(self, name, checked_flag(name, getattr(self, name), '"auto", '))
        for name, least in (("max_iter", 1), ("inner_iter", 1), ("threads", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                store(self, name, checked_whole(name, getattr(self, name), least))
        if self.saturation is not None and not is_auto(self.saturation):
            store(self, "saturation", checked_number("saturation", self.saturation))
        if self.tol is not None:
            store(self, "tol", checked_number("tol", self.tol, least=0))
        # Annealing and the Geman-Yang model go together, so naming the solver is enough.
        if self.solver == "annealing" and self.regularizer == "hessian" and self.p == 2:
            store(self, "regularizer", "geman-yang")
        check_combination(self)
        check_ties(self)

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Settings:
        """Build settings from keywords, naming any that is misspelt."""
        for name in values:
            check_word("setting", name, [spec.name for spec in fields(cls)])
        return cls(**values)

    def to_mapping(self) -> dict[str, Any]:
        """Plain values that `from_mapping` takes back and that strict JSON can hold."""
        return {**asdict(self), "p": "inf" if math.isinf(self.p) else self.p}


def _schatten_order(value: Any) -> float:
    if items_of(value) is None and value in ("inf", math.inf):
        return math.inf
    return checked_number("The Schatten order p", value, least=1)


def _tau(value: Any) -> Any:
    def single(item: Any) -> Any:
        if isinstance(item, str) and item != "auto":
            raise ValueError(f'tau is {item!r}. Use "auto" or a number that is 0 or more.')
        return item if is_auto(item) else checked_number("tau", item, least=0)

    items = items_of(value)
    if items is None:
        return single(value)
    if not items:
        raise ValueError('tau is empty. Use "auto", a number, or one value per channel.')
    return single(items[0]) if len(items) == 1 else tuple(map(single, items))


def _brightness(value: Any) -> Any:
    each = [
        one if is_auto(one) else checked_number("brightness", one, above=0)
        for one in items_of(value) or [value]
    ]
    return each[0] if len(each) == 1 else tuple(each)


def _noises(value: Any) -> Any:
    """One for each channel if there are several, of which a camera may be three plain numbers."""
    rest = [] if isinstance(value, Mapping) else list(items_of(value) or ())
    if all(isinstance(one, Real) for one in rest) and (len(rest) <= 3 or len(rest) % 3):
        return _noise(value)
    each = []
    while rest:
        count = 3 if isinstance(rest[0], Real) else 1
        each.append(_noise(rest[:3] if count == 3 else rest[0]))
        del rest[:count]
    return each[0] if len(set(each)) == 1 else tuple(each)


def _noise(value: Any) -> str | Camera:
    if isinstance(value, Camera):
        return value
    if isinstance(value, Mapping):
        for name in value:
            check_word("camera property", name, [spec.name for spec in fields(Camera)])
        return Camera(**value)
    items = items_of(value)
    if items is None:
        check_word("noise", value, ("auto", "gaussian", "poisson"))
        return str(value)
    if len(items) != 3:
        raise ValueError(f"noise has {len(items)} values. Give the gain, offset and read noise.")
    return Camera(*items)


def _bounds(value: Any) -> Any:
    if value is None or is_auto(value):
        return value
    items = items_of(value)
    if items is None or len(items) != 2:
        raise ValueError(f'bounds is {value!r}. Use "auto", None or (lower, upper).')
    lower, upper = (
        None if end is None or end == open_end else checked_number(f"The {name} bound", end)
        for name, end, open_end in zip(
            ("lower", "upper"), items, (-math.inf, math.inf), strict=True
        )
    )
    if lower is not None and upper is not None and lower >= upper:
        raise ValueError(
            f"The bounds are crossed: the lower ({lower:g}) is not below the upper ({upper:g}). "
            "Give them as (lower, upper)."
        )
    return None if lower is None and upper is None else (lower, upper)


def _temporal(value: Any) -> Any:
    if value is True or is_auto(value):
        return "auto"
    if isinstance(value, str):
        raise ValueError(f'temporal is {value!r}. Use false, "auto" or a strength such as 0.5.')
    return (value is not False and checked_number("temporal", value, least=0)) or False


def _region(value: Any) -> Region | None:
    """From a slice, a pair or "start:stop" for each axis. The ends count as in a slice."""

    def span(item: Any) -> tuple[int | None, int | None]:
        if isinstance(item, str) and re.fullmatch(r"(-?\d+)?:(-?\d+)?", item.strip()):
            item = [int(end) if end else None for end in item.strip().split(":")]
        elif isinstance(item, slice) and item.step in (None, 1):
            item = item.start, item.stop
        ends = items_of(item) or ()
        if len(ends) != 2 or not all(end is None or isinstance(end, Integral) for end in ends):
            raise ValueError(
                f"region holds {item!r}. Give start:stop in whole pixels, with no step, for each "
                "spatial axis."
            )
        start, stop = (None if end is None else int(end) for end in ends)
        return start, stop

    if value is None:
        return None
    items = value.split(",") if isinstance(value, str) else items_of(value)
    if items is None or len(items) not in (2, 3):
        raise ValueError(f"region is {value!r}. Give start:stop for each spatial axis: 2 or 3.")
    return tuple(map(span, items))


def _voxel_size(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    items = items_of(value)
    if items is None or len(items) not in (2, 3):
        raise ValueError(f"voxel_size is {value!r}. Give one length per spatial axis: 2 or 3.")
    return tuple(checked_number("A length in voxel_size", length, above=0) for length in items)


def _axes(value: Any) -> str | None:
    if value is None:
        return None
    letters = value.upper() if isinstance(value, str) else ""
    if not (letters.isalpha() and len(set(letters)) == len(letters) and {"Y", "X"} <= set(letters)):
        raise ValueError(
            f"axes is {value!r}. Give each axis a distinct letter, with Y and X, as in TZCYX."
        )
    return letters
