"""The functions that programs call."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import fields
from typing import Any, Unpack

import numpy as np

from .._spec.result import Result, doubts
from .._spec.settings import Settings
from ._calibration import Calibration, as_calibration
from ._job import Job, calibrated
from ._output import OutputJob
from ._recording import Recording
from ._steps import calibrate_all
from .keywords import Keywords
from .memory import budget
from .progress import Timeline


def restore(
    image: Any,
    psf: Any,
    *,
    mask: Any = None,
    settings: Settings | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    dark: Any = None,
    flat: Any = None,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    **keywords: Unpack[Keywords],
) -> Result:
    """Deconvolve an image. The result has its shape and units, and the image is left as it is.

    Only `zoom`, `region` and `deskew` give the result another shape.

    Bad input raises a ValueError before any work; doubtful input gives a UserWarning.

    Parameters
    ----------
    image
        A NumPy, dask or zarr array of any integer or float type. Unless `axes` names them, its
        last ``psf.ndim`` axes are spatial, and the frames along the others share one tau.
    psf
        The point-spread function, used as it is, with its origin at ``shape // 2``; a list with
        one for each channel; or None for no blur. A 2-D PSF restores a stack plane by plane. A
        `Psf` also gives the voxel size, and one from optics is fitted first (see `refine_psf`).
    mask
        True where the image is observed. It has the shape of the image, or of one frame.
    settings
        A `Settings` to start from; the keywords below override it.
    memory
        The budget, such as "4GB"; by default a share of the free memory. Larger jobs are tiled.
    scheduler
        A dask.distributed client or address that runs the frames and tiles.
    dark, flat
        What the camera records with no light, and from an even sample: an array or a file, whose
        planes are averaged, or a list with one for each channel.
    calibration
        What `calibrate` gave, or its file. Nothing in it is estimated again.
    **keywords
        Any field of `Settings`, such as `tau`, `regularizer`, `noise`, `axes` or `voxel_size`.

    Returns
    -------
    Result
        The restored `image`, the `tau` and `noise` that were used, how the solver ended, and
        `notices` of all that was corrected, assumed or doubtful.

    Examples
    --------
    >>> from napari_hessian_deconv import make_sample, restore
    >>> sample = make_sample("filaments-2d")
    >>> result = restore(sample.observed[:96, :96], sample.psf)
    >>> result.image.shape, result.converged
    ((96, 96), True)
    >>> smoother = restore(sample.observed[:96, :96], sample.psf, tau=3 * result.tau)

    References
    ----------
    S. Lefkimmiatis, J. P. Ward and M. Unser, "Hessian Schatten-norm regularization for linear
    inverse problems", IEEE Transactions on Image Processing 22(5), 2013.
    """
    recording = Recording(image, psf, _settings(settings, keywords), mask, dark=dark, flat=flat)
    recording.calibration = as_calibration(calibration)
    result = restore_recording(recording, memory, scheduler)
    warn_of(result.notices, set())
    return result


def restore_recording(
    recording: Recording, memory: int | str | None, scheduler: Any = None
) -> Result:
    """The stages of a restoration."""
    with _connected(scheduler) as client:
        # What cannot fit the memory is refused before any work.
        job = _job_for(recording, memory, client)
        job.check_room()
        if long := Timeline(job).long_run():
            warnings.warn(str(long), UserWarning, stacklevel=3)
        # The camera's faults, the PSF, the noise and the strength are settled once.
        job.use(calibrated(job))
        # Each frame is examined. Each of its tiles is corrected, set up as a Problem, and Run.
        for _ in job.run(watched=False):
            pass
    return job.output()


def calibrate(
    image: Any,
    psf: Any,
    *,
    mask: Any = None,
    settings: Settings | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    dark: Any = None,
    flat: Any = None,
    **keywords: Unpack[Keywords],
) -> Calibration:
    """Settle all that is automatic, once, so that several images can be restored alike.

    Parameters
    ----------
    image
        As for `restore`, or a list of such images that were recorded in the same way.
    psf, mask, settings, memory, scheduler, dark, flat
        As for `restore`, and so are the other keywords. The work is done on this machine.

    Returns
    -------
    Calibration
        Each channel's noise model, strength and fitted PSF, and the camera's faults.

    Examples
    --------
    >>> from napari_hessian_deconv import calibrate, make_sample, restore
    >>> sample = make_sample("filaments-2d")
    >>> control, treated = sample.observed[:96, :96], sample.observed[96:192, :96]
    >>> calibration = calibrate([control, treated], sample.psf)
    >>> restore(treated, sample.psf, calibration=calibration).tau == calibration.tau[0]
    True
    """
    several = isinstance(image, list | tuple) and all(np.ndim(one) >= 2 for one in image)
    if several and not image:
        raise ValueError("The list of images is empty. Give at least one image.")
    chosen = _settings(settings, keywords)
    recordings = [
        Recording(one, psf, chosen, mask, dark=dark, flat=flat)
        for one in (image if several else [image])
    ]
    return calibrate_all(recordings, budget(memory))


def iterate(
    image: Any,
    psf: Any,
    *,
    mask: Any = None,
    settings: Settings | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    dark: Any = None,
    flat: Any = None,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    **keywords: Unpack[Keywords],
) -> Iterator[Result]:
    """Deconvolve step by step: yield a result per iteration, the last being that of `restore`.

    The results are safe to keep. Frames advance together while they fit the memory; a job that is
    tiled, or runs on a cluster, yields once for each tile.

    Parameters
    ----------
    image, psf, mask, settings, memory, scheduler, dark, flat, calibration
        As for `restore`, and so are the other keywords.

    Yields
    ------
    Result
        The image so far.

    Examples
    --------
    >>> from napari_hessian_deconv import iterate, make_sample
    >>> sample = make_sample("filaments-2d")
    >>> [step.iterations for step in iterate(sample.observed, sample.psf, tau=0.002, max_iter=3)]
    [1, 2, 3]
    """
    recording = Recording(image, psf, _settings(settings, keywords), mask, dark=dark, flat=flat)
    with ExitStack() as stack:
        client = stack.enter_context(_connected(scheduler))
        job = _job_for(recording, memory, client)
        job.check_room()
        recording.calibration = as_calibration(calibration)
        known = None if calibration is None else calibrated(job)
        return _results(
            job, known, stack.pop_all(), by_piece=client is not None or job.tiling.count > 1
        )


def _results(job: Job, known: Any, connection: ExitStack, *, by_piece: bool) -> Iterator[Result]:
    said: set[str] = set()
    # Each result is held back until more work follows, since only the last is the finished one.
    held, finished = None, 0
    with connection, closing(job.run(abreast=True, watched=False)) as steps:
        job.use(known or calibrated(job))
        # The frames' own notices wait for the end, when each kind names all of its frames.
        warn_of(job.notices, said)
        for progress in steps:
            if progress.finished > finished if by_piece else progress.step is not None:
                if held is not None:
                    yield held
                held, finished = job.output(), progress.finished
    result = job.output()
    warn_of(result.notices, said)
    yield result


def _job_for(recording: Recording, memory: int | str | None, client: Any) -> Job:
    as_recorded = recording.is_whole and not recording.settings.deskew
    return (Job if as_recorded else OutputJob)(recording, memory=memory, scheduler=client)


def _connected(scheduler: Any) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    from .schedulers import connected

    return connected(scheduler)


def restore_frames(frames: Any, memory: int | str | None, scheduler: Any = None) -> Result:
    """The released name, from before there were calibrations."""
    return restore_recording(frames, memory, scheduler)


def _settings(settings: Settings | None, keywords: Mapping[str, Any]) -> Settings:
    if settings is None:
        return Settings.from_mapping(keywords)
    if not isinstance(settings, Settings):
        raise ValueError(f"settings is a {type(settings).__name__}. Give a Settings, or keywords.")
    return Settings.from_mapping({**vars(settings), **keywords})


def warn_of(notices: tuple[str, ...], said: set[str]) -> None:
    """Give a UserWarning for each doubtful notice that has not been `said`."""
    for notice in doubts(notices):
        if notice not in said:
            said.add(notice)
            warnings.warn(str(notice), UserWarning, stacklevel=3)


def _document_settings(function: Any) -> None:
    """Show each field of `Settings` as a keyword, in the signature and in the docstring."""
    signature = inspect.signature(function)
    *named, _ = signature.parameters.values()
    specs = fields(Settings)
    named += [
        inspect.Parameter(spec.name, inspect.Parameter.KEYWORD_ONLY, default=spec.default)
        for spec in specs
    ]
    function.__signature__ = signature.replace(parameters=named)
    entries = ["", "Other Parameters", "----------------"]
    for spec in specs:
        choices = ", ".join(map(repr, spec.metadata["choices"]))
        entries += [
            f"{spec.name} : {choices}" if choices else spec.name,
            f"    {spec.metadata['help']}",
        ]
    function.__doc__ = "\n".join([inspect.getdoc(function) or "", *entries])


_document_settings(restore)
_document_settings(iterate)
_document_settings(calibrate)
