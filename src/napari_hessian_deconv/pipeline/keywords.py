"""The fields of `Settings` as keywords, for editors and type checkers. A test holds them equal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from .._spec.settings import Auto, Camera


class Keywords(TypedDict, total=False):
    """Each takes what `Settings` accepts, which is more than it stores."""

    regularizer: str
    p: float
    solver: str
    tau: Auto | float | Sequence[Auto | float]
    noise: str | Camera | Sequence[Any] | Mapping[str, float]
    saturation: Auto | float | None
    adaptive: Auto | bool
    boundary: str
    differences: str
    bounds: Auto | Sequence[float | None] | None
    voxel_size: Sequence[float] | None
    axes: str | None
    zoom: int
    max_iter: int | None
    tol: float | None
    seed: int | None
    inner_iter: int | None
    preconditioner: str
    continuation: Auto | bool
    order: str
    deterministic: bool
    threads: int | None
    corrections: Auto | bool | Sequence[str]
    bleach_correction: bool
    refine_psf: Auto | bool
    strength: float
    brightness: Auto | float | Sequence[Auto | float]
    device: str
    effort: str
    temporal: Auto | bool | float
    stabilise: bool
    deskew: str | bool
    region: Sequence[Any] | None
    alignment: Any
    crosstalk: Any
