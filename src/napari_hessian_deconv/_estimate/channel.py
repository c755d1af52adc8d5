"""A channel's noise and strength: `measure` finds the one, and `search` the other."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.threads import thread_limit
from .._solve.pixels import check_frame, clipped_pixels, observed_pixels
from .._solve.psf import AnyPsf, near_part
from .._solve.start import box_around, psf_for_box
from .._spec.methods import CONVEX, chosen_solver, heeds
from .._spec.result import Poll, Report, Tuning, checkpoint_for, done, unheard
from .._spec.settings import Settings
from .crops import Crop, Window, crops_that_fit, read_crop, representative, survey, survey_voxels
from .doubts import find_notices
from .encoding import find_saturation
from .noise import Seen, describe, pedestal_for, some_values
from .peaks import spot_steps, with_tau_held
from .processed import clipped_background, with_true_noise
from .strength import choose_stop, choose_tau, counting, rule_of_thumb

# Spots keep half of Richardson-Lucy's shape up to this many times the rule of thumb's tau, which
# the search hardly ever reaches.
_SPOT_TAU = 10
# Only the regularizer keeps the inside of a clipped region from turning to grain, and the search
# does not see there. A Gaussian term also underrates the noise round it. So with this share of
# clipped pixels, its tau does not fall below the rule of thumb.
_MUCH_CLIPPED = 0.01
# The search sees too little of a stack's noise if that has no finest scale. Its tau is then at
# least this many times the rule of thumb. Tuned, on one simulated stack only.
_SMOOTHED_STACK_TAU = 2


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
    return _with_spots(_with_choices(tuning, psf, settings), seen, psf, settings)


def _with_spots(tuning: Tuning, seen: Seen, psf: np.ndarray | None, settings: Settings) -> Tuning:
    """Whoever states the regularizer or its weighting gets the minimum of that objective."""
    usual = settings.regularizer == "hessian" and settings.adaptive == "auto" and settings.zoom == 1
    steps = spot_steps(seen, psf, tuning) if usual and tuning.adaptive and psf is not None else 0
    if psf is None or not steps:
        return tuning
    text = (
        f"The image is one of isolated spots, which take most of their shape from {steps} "
        "accelerated Richardson-Lucy steps. Set adaptive to true for the regularizer alone."
    )
    return replace(
        tuning,
        spot_steps=steps,
        spot_tau=_SPOT_TAU * rule_of_thumb(settings, tuning, psf.ndim),
        notices=(*tuning.notices, done("spots", text)),
    )


def _with_choices(tuning: Tuning, psf: np.ndarray | None, settings: Settings) -> Tuning:
    """Settle the bounds, the weighting and the pedestal, which follow from the noise."""
    solver, camera = chosen_solver(settings), tuning.noise.camera
    bounds, adaptive = settings.bounds, settings.adaptive
    if isinstance(bounds, str):
        known = camera is not None or tuning.dark_level == 0
        bounds = (tuning.dark_level, None) if known and heeds(solver, "bounds") else None
    if isinstance(adaptive, str):
        adaptive = camera is not None and heeds(solver, "adaptive")
    tuning = replace(tuning, bounds=bounds or (None, None), adaptive=adaptive)
    # Whoever states the noise and turns the weighting off gets the textbook objective.
    if camera is not None and solver in CONVEX and (adaptive or settings.noise == "auto"):
        return replace(tuning, pedestal=pedestal_for(tuning, camera, psf))
    return tuning


def _clipped_share(crops: Sequence[Crop], saturation: float | None) -> float:
    each = (clipped_pixels(*crop, saturation) for crop in crops)
    return max(0.0 if clipped is None else float(clipped.mean()) for clipped in each)


def _psf_in(window: Window, image: Any, mask: Any, psf: AnyPsf, zoom: int) -> AnyPsf:
    around = None
    if wider := box_around(psf, window, image.shape):
        around = ([part.start for part in wider], *read_crop(image, mask, wider))
    return psf_for_box(psf, [part.start for part in window], zoom, around)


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
    if not searches(settings):
        return tuning
    psf = check_frame(image.shape, image.dtype, psf, settings, mask)
    saturation, extent = tuning.noise.saturation, (1,) * image.ndim if psf is None else psf.shape
    crops, psfs = [], []
    room = partial(crops_that_fit, psf=psf, settings=settings, memory=memory)
    for window in representative(image, mask, saturation, extent, room):
        crop = read_crop(image, mask, window)
        if np.unique(crop[0][observed_pixels(*crop, saturation)]).size > 1:
            crops.append(crop)
            psfs.append(_psf_in(window, image, mask, psf, settings.zoom))
    if not crops:  # Nothing varies, so every tau gives the same result.
        return tuning
    trials = (crops, psfs, settings, tuning, counting(checkpoint_for(cancelled), progress, crops))
    with thread_limit(settings.threads):
        if chosen_solver(settings) == "richardson-lucy":
            return replace(tuning, max_iter=choose_stop(*trials))
        found = choose_tau(*trials)
    seen = [(crop[0], observed_pixels(*crop, saturation)) for crop in crops]
    if tuning.noise.camera is None and _clipped_share(crops, saturation) > _MUCH_CLIPPED:
        found = max(found, tuning.tau)
    if tuning.noise.camera is None and tuning.noise.colour > 1 and image.ndim == 3:
        found = max(found, _SMOOTHED_STACK_TAU * tuning.tau)
    return with_tau_held(found, seen, near_part(psf) if settings.zoom == 1 else None, tuning)
