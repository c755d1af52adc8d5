"""The evidence for an array."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from ..._spec.settings import Settings
from .._calibration import Calibration, as_calibration
from .._job import calibrated
from .._output import OutputJob
from .._recording import Recording
from ..api import warn_of
from ..keywords import Keywords
from .excerpt import inward
from .weighing import Evidence, Subject, weigh


def assess(
    image: Any,
    psf: Any,
    *,
    at: Sequence[int] = (),
    mask: Any = None,
    settings: Settings | None = None,
    memory: int | str | None = None,
    dark: Any = None,
    flat: Any = None,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    **keywords: Unpack[Keywords],
) -> Evidence:
    """Restore an image, and find what of the result is real and how sharp it is.

    Two independent halves of the photons are restored as well, so this is about three times the
    work of `restore`.

    Parameters
    ----------
    image, psf, mask, settings, memory, dark, flat, calibration
        As for `restore`, and so are the other keywords.
    at
        Which plane or stack to examine: an index along each axis that is not spatial.

    Returns
    -------
    Evidence
        The restored `image`, where its detail is `real`, and its resolution `before` and `after`.
        Those are in µm if `voxel_size` or the `Psf` gives that, and else in voxels.

    Examples
    --------
    >>> from napari_hessian_deconv import assess, make_sample
    >>> sample = make_sample("vesicles-2d")
    >>> evidence = assess(sample.observed[:128, :128], sample.psf)
    >>> bool(evidence.real.any()), evidence.real.shape
    (True, (128, 128))
    """
    chosen = Settings.from_mapping({**vars(settings or Settings()), **keywords})
    recording = Recording(image, psf, chosen, mask, dark=dark, flat=flat)
    recording.calibration, layout = as_calibration(calibration), recording.layout
    sizes = {axis: size for axis, size in enumerate(layout.shape) if axis not in layout.spatial}
    places = dict(zip(sizes, np.atleast_1d(at).tolist(), strict=False))
    if np.size(at) != len(sizes) or not all(
        isinstance(n, Integral) and 0 <= int(n) < sizes[axis] for axis, n in places.items()
    ):
        raise ValueError(
            f"at is {at!r}, but the image's axes that are not spatial have the sizes "
            f"{tuple(sizes.values())}. Give an index along each, counted from 0."
        )
    frame = layout.frame_at([places.get(axis, 0) for axis in range(len(layout.shape))])
    job = OutputJob(recording, memory=memory)
    job.check_room()
    job.use(calibrated(job))
    for _ in job.run():
        pass
    result = job.output()
    restored = inward(recording, result.image)[frame.index]
    factor = factor_of(recording, frame.channel)
    voxel = result.voxel_size_um or _voxel(recording)
    found = weigh(Subject(recording, job.calibrated, frame, restored, voxel, factor, memory))
    found = replace(found, notices=(*result.notices, *found.notices))  # type: ignore[arg-type]
    warn_of(found.notices, set())
    return found


def factor_of(recording: Recording, channel: int) -> float | None:
    """A channel's strength as a multiple of the automatic one; None if it was given as a number."""
    settings = recording.channel_settings[channel]
    stated = settings.max_iter if settings.solver == "richardson-lucy" else None
    return settings.strength if settings.tau == "auto" and stated is None else None


def _voxel(recording: Recording) -> tuple[float, ...] | None:
    """The result's. That of a `Psf` is on the result's grid already."""
    lengths, settings = recording.channel_settings[0].voxel_size, recording.settings
    if lengths is None or settings.voxel_size is None:
        return lengths
    return tuple(length / settings.zoom for length in lengths)
