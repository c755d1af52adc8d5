"""A snapshot of what is to be restored and how, which is all that a worker thread sees."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ...pipeline.recipe import Recipe
from .layer_image import LayerImage
from .methods import Strength, method_of

# The fields of a recipe that do not decide the pixels or the PSF, and the settings that do.
_LATER = ("settings", "dtype", "format", "memory")
_PLANNED = ("zoom", "voxel_size", "refine_psf")
_CORRECTING = ("corrections", "bleach_correction", "noise", "saturation", "stabilise", "alignment")


@dataclass(frozen=True, eq=False)
class Painted:
    """The pixels of a Labels layer, which are not zero where the image is to be ignored."""

    labels: Any
    identity: Hashable

    def index(self, source: LayerImage) -> tuple[slice | None, ...]:
        """What lines the labels up with the image, as napari does: from the last axis back."""
        axes = source.part_axes.removesuffix("S")
        shape, sizes = tuple(self.labels.shape), source.sizes
        covered = axes[-len(shape) :]
        # napari makes a new Labels layer large enough for every layer, so it may overhang.
        if len(shape) > len(axes) or any(n < sizes[a] for n, a in zip(shape, covered, strict=True)):
            raise ValueError(
                f"The mask's shape is {shape}, which does not cover the image's, "
                f"{tuple(sizes[axis] for axis in axes)}. Use Paint to make a mask that does."
            )
        return tuple(slice(sizes[axis]) if axis in covered else None for axis in source.axes)

    def mask(self, source: LayerImage) -> np.ndarray:
        return np.asarray(self.labels)[self.index(source)] == 0


@dataclass(frozen=True, eq=False)
class Request:
    """The image, the recipe and the strengths, at the place that the user is looking at."""

    source: LayerImage
    recipe: Recipe
    """Its tau is automatic, and `only` leaves out the frames that a run is not to restore."""
    psf_sources: tuple[LayerImage, ...]
    painted: Painted | None
    strengths: tuple[Strength, ...]
    """One for each channel of the source."""
    position: Mapping[str, int]
    """The index that the user is looking at, along every axis."""
    provisional: bool = False
    """Whether a rule of thumb stands in for the automatic strength, which is still being found."""

    @property
    def method(self) -> str:
        return method_of(self.recipe.settings)

    @property
    def channels(self) -> list[int]:
        """Those that a run restores."""
        return self.source.channels_in(self.recipe.only)

    @property
    def channel(self) -> int:
        return self.source.channel_at(self.position)

    @property
    def frame(self) -> dict[str, int]:
        """The position, time point and channel on show, as far as the image has such axes."""
        return {axis: index for axis, index in self.position.items() if axis in "PTC"}

    @property
    def shown_channels(self) -> list[int]:
        """The current channel or, of an RGB image, its colours."""
        return self.source.channels_in(self.frame)

    @property
    def plan_key(self) -> Hashable:
        """Equal for requests with the same pixels, PSFs and mask."""
        recipe = self.recipe
        return (
            self.source.identity,
            tuple(source.identity for source in self.psf_sources),
            self.painted and self.painted.identity,
            repr(
                [getattr(recipe, spec.name) for spec in fields(recipe) if spec.name not in _LATER]
            ),
            tuple(getattr(recipe.settings, name) for name in _PLANNED),
        )

    @property
    def frame_key(self) -> Hashable:
        """Equal for requests that give the same picture of the frame on show."""
        strengths = tuple(self.strengths[channel] for channel in self.shown_channels)
        frame = tuple(self.frame.items())
        return self.plan_key, self.recipe.settings, strengths, frame, self.provisional

    @property
    def pixels_key(self) -> Hashable:
        """Equal for requests whose pixels are also corrected alike."""
        return self.plan_key, tuple(getattr(self.recipe.settings, name) for name in _CORRECTING)

    @property
    def run_key(self) -> Hashable:
        """Equal for requests that give the same result."""
        return self.plan_key, self.recipe.settings, self.strengths

    def at(self, position: Mapping[str, int]) -> Request:
        return replace(self, position={**self.position, **position})

    def with_strength(self, strength: Strength) -> Request:
        return replace(self, strengths=(strength,) * len(self.strengths))
