"""A channel's noise and strength: `measure` finds the one, and `search` the other."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.devices import working
from .._core.solvers.admm import first_penalties
from .._solve.objective import make_problem
from .._solve.pixels import check_frame, observed_pixels
from .._solve.psf import AnyPsf, near_part
from .._solve.start import begun, box_around, psf_for_box, usual_tau
from .._spec.methods import chosen_solver, heeds
from .._spec.result import Poll, Report, Tuning, checkpoint_for, unheard
from .._spec.settings import Settings
from .crops import Crop, Window, crops_that_fit, read_crop, representative, survey, survey_voxels
from .doubts import find_notices
from .faults.limits import find_saturation
from .noise import describe, some_values
from .processed import clipped_background, with_true_noise
from .strength import choose_stop, choose_tau, counting, rule_of_thumb


def _measure(
    frames: Sequence[tuple[Any, Any]],
    psf: np.ndarray | None,
    settings: Settings,
    memory: float,
) -> Tuning:
    voxels = survey_voxels(memory, len(frames))
    crops = [crop for frame, mask in frames for crop in survey(frame, mask, voxels)]
    samples = [pixels for pixels, _ in crops]
    saturation = settings.saturation
    if isinstance(saturation, str):
        saturation = find_saturation(samples, any_value=settings.noise != "gaussian")
    seen = [(crop[0], observed_pixels(*crop, saturation)) for crop in crops]
    values = some_values(seen)
    tuning = describe(seen, values, settings, saturation)
    notices = find_notices(samples, values, psf, settings, tuning.noise)
    if clipped := clipped_background(seen, values):
        notices += (clipped,)
    tuning = with_true_noise(replace(tuning, notices=notices), seen, psf, settings)
    return _with_choices(tuning, settings)


def _with_choices(tuning: Tuning, settings: Settings) -> Tuning:
    """Settle the bounds and the weighting, which follow from the noise."""
    solver, camera = chosen_solver(settings), tuning.noise.camera
    bounds, adaptive = settings.bounds, settings.adaptive
    if isinstance(bounds, str):
        known = camera is not None or tuning.dark_level == 0
        bounds = (tuning.dark_level, None) if known and heeds(solver, "bounds") else None
    if isinstance(adaptive, str):
        adaptive = camera is not None and heeds(solver, "adaptive")
    return replace(tuning, bounds=bounds or (None, None), adaptive=adaptive)


def _psf_in(window: Window, image: Any, mask: Any, psf: AnyPsf, zoom: int) -> AnyPsf:
    around = None
    if wider := box_around(psf, window, image.shape):
        around = ([part.start for part in wider], *read_crop(image, mask, wider))
    return psf_for_box(psf, [part.start for part in window], zoom, around)


def _crops(
    image: Any,
    mask: Any,
    psf: AnyPsf,
    settings: Settings,
    tuning: Tuning,
    memory: float,
    most: int | None = None,
) -> tuple[list[Crop], list[AnyPsf]]:
    """A few that stand for the frame and are not blank, and the PSF of each."""
    saturation, extent = tuning.noise.saturation, (1,) * image.ndim if psf is None else psf.shape
    crops, psfs = [], []
    room = partial(crops_that_fit, psf=psf, settings=settings, memory=memory)
    windows = representative(image, mask, saturation, extent, room)
    for window in windows[::-1] if most is None else windows[len(windows) // 2 :][:most]:
        crop = read_crop(image, mask, window)
        if np.unique(crop[0][observed_pixels(*crop, saturation)]).size > 1:
            crops.append(crop)
            psfs.append(_psf_in(window, image, mask, psf, settings.zoom))
    return crops, psfs


def _stiffness(crop: Crop, psf: AnyPsf, settings: Settings, tuning: Tuning) -> float:
    """What ADMM's balancing comes to in a pilot run. Every box then takes the same steps."""
    usual = replace(settings, regularizer="hessian", p=2, solver="admm", differences="wrap")
    tuning = replace(tuning, tau=usual_tau(tuning, crop[0].ndim))
    with working(settings.threads):
        problem, first = begun(make_problem(crop[0], psf, usual, tuning, crop[1]), lambda: None)
        penalties = first.memory.penalties if first.memory else first_penalties(problem, first.x)
    return penalties[1] / problem.tau * tuning.brightness / problem.units.scale


def measure(
    frames: Sequence[tuple[Any, Any]], psf: AnyPsf, settings: Settings, memory: float = math.inf
) -> Tuning:
    """The noise and the bounds of some frames with their masks, and a first guess at tau.

    Only crops of a large frame are read: fewer, if they would take more than `memory` bytes.
    """
    image, mask = frames[0]
    psf = check_frame(image.shape, image.dtype, psf, settings, mask)
    tuning = _measure(frames, near_part(psf), settings, memory)
    if chosen_solver(settings) == "richardson-lucy":
        return replace(tuning, tau=0.0)
    if isinstance(settings.brightness, float):
        tuning = replace(tuning, brightness=settings.brightness)
    if tuning.adaptive:
        for pair in zip(*_crops(image, mask, psf, settings, tuning, memory, most=1), strict=True):
            tuning = replace(tuning, stiffness=_stiffness(*pair, settings, tuning))
    if isinstance(settings.tau, float):
        return replace(tuning, tau=settings.tau)
    return replace(tuning, tau=rule_of_thumb(settings, tuning, image.ndim))


def searches(settings: Settings) -> bool:
    """Whether a strength is left to find. Annealing's result jumps too much with the data."""
    if (solver := chosen_solver(settings)) == "richardson-lucy":
        return settings.max_iter is None
    return settings.tau == "auto" and solver != "annealing"


def search(
    image: Any,
    mask: Any,
    psf: AnyPsf,
    settings: Settings,
    tuning: Tuning,
    memory: float = math.inf,
    cancelled: Poll | None = None,
    progress: Report = unheard,
) -> Tuning:
    """What `measure` gave, with the best tau for this frame, or Richardson-Lucy's best stop."""
    # Under weights the usual tau is never far off.
    if not searches(settings) or (settings.effort == "quick" and tuning.adaptive):
        return tuning
    psf = check_frame(image.shape, image.dtype, psf, settings, mask)
    crops, psfs = _crops(image, mask, psf, settings, tuning, memory)
    if not crops:  # Nothing varies, so every tau gives the same result.
        return tuning
    trials = (crops, psfs, settings, tuning, counting(checkpoint_for(cancelled), progress, crops))
    with working(settings.threads):
        if chosen_solver(settings) == "richardson-lucy":
            return replace(tuning, max_iter=choose_stop(*trials))
        return replace(tuning, tau=choose_tau(*trials))
