"""Experiments whose truth is known: the built-in samples as images, and simulated recordings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._solve.psf import near_part
from ..io.image import Channel, ImageData, Metadata
from ..optics.samples import make_sample
from ..optics.simulate import blur, simulate
from ._recording import Recording

_DYES = ("first dye", "#00ff00"), ("second dye", "#ff00ff")


def sample_images(name: str, seed: int = 0) -> tuple[ImageData, ...]:
    """A sample's acquisition, its PSF and its truth, all calibrated."""
    return tuple(named_sample_images(name, seed).values())[:3]


def named_sample_images(name: str, seed: int = 0) -> dict[str, ImageData]:
    """Those three, as "", "psf" and "truth", and then the sample's companions."""
    sample = make_sample(name, seed)
    axes, optics = "ZYX"[-sample.psf.ndim :], sample.optics
    metadata = Metadata(
        axes,
        dict(zip(axes, sample.voxel_size_um, strict=True)),
        channels=(Channel(name, optics.emission_nm, optics.excitation_nm),),
        numerical_aperture=optics.numerical_aperture,
        immersion_index=optics.immersion_index,
        modality=optics.model,
        pinhole_au=optics.pinhole_au,
        name=name,
        sheet_um=optics.sheet_um,
        sheet_angle_deg=optics.sheet_angle_deg,
        scan=optics.scan,
    )
    whole = replace(metadata, axes=sample.axes or axes)
    if "T" in whole.axes:
        whole = replace(whole, time_step_s=0.5)
    if "C" in whole.axes:
        dyes = (Channel(dye, optics.emission_nm, color=color) for dye, color in _DYES)
        whole = replace(whole, channels=tuple(dyes))
    arrays = {"": sample.observed, "psf": sample.psf, "truth": sample.truth, **sample.companions}
    return {key: ImageData(one, metadata if key == "psf" else whole) for key, one in arrays.items()}


def record_experiment(
    experiment: Recording, progress: Callable[[float], None] = lambda _: None, **noise: Any
) -> np.ndarray:
    """Take the image for the truth, blur each frame, and add `simulate`'s `noise`.

    The noise is set for all frames together, so that a dimmer frame gets fewer photons.
    """
    layout, boundary = experiment.layout, experiment.settings.boundary
    blurred = np.empty(layout.shape, experiment.result_dtype)
    for frame in layout.frames():
        progress(frame.number / layout.frame_count)
        truth = np.asarray(experiment.pixels(frame)[0])
        blurred[frame.index] = blur(truth, near_part(experiment.psf(frame.channel)), boundary)
    return simulate(experiment.outward(blurred), None, **noise)
