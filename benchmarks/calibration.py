"""What fitting the PSF to the stack gains, that it does no harm, and what it costs."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from napari_hessian_deconv import restore
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.optics.models import psf_from_optics
from napari_hessian_deconv.pipeline.frames import Frames
from napari_hessian_deconv.pipeline.refinement import Refinement

from .acquisitions.cases import HELD_OUT, TUNING, Case, sound_cases
from .acquisitions.microscope import PERIOD
from .acquisitions.scoring import scored
from .report import Row

_SOUND_CASES = 21
_LARGE = (64, 512, 512)


def fit(case: Case, image: np.ndarray | None = None) -> tuple[Refinement, float]:
    """With nothing but what a file records; and the processor time that it took."""
    image = case.stacks()[0] if image is None else image
    psf = psf_from_optics(case.optics, case.scope.voxel, image_shape=image.shape)
    frames = Frames(image, psf, Settings())
    frames.tune(0, search=False)  # Every run looks for the frame's faults, with a fit or without.
    begin = time.process_time()
    frames.prepare(0)
    return frames.refinements[0], time.process_time() - begin


def gains() -> Iterator[Row]:
    """The held-out cases that have a mismatch or an aberration."""
    for case in HELD_OUT:
        if case.scope.sample or case.scope.coma:
            found = fit(case)[0]
            ideal, own, true = (scored(case, one) for one in (case.optics, found.optics, case.true))
            detail = f"ideal PSF {ideal:.2f}, true optics {true:.2f}; found {found.fitted}"
            yield Row(case.name, own, "dB", at_least=round(true - 1, 2), detail=detail)


def harm() -> Iterator[Row]:
    losses = []
    for case in sound_cases(_SOUND_CASES):
        found = fit(case)[0]
        if found.fitted:
            losses.append(scored(case, case.optics) - scored(case, found.optics))
    yield Row(f"of {_SOUND_CASES} sound stacks, those whose PSF was changed", len(losses), "")
    yield Row("worst loss on a sound stack", max([0.0, *losses]), "dB", at_most=0.1)


def large(case: Case) -> np.ndarray:
    """The microscope's field repeats itself, so copies of all of it join without seams."""
    rng = np.random.default_rng(case.seed)
    light = case.scope.record(case.scene((_LARGE[0], PERIOD, PERIOD), rng), 0)
    return case.counted(np.tile(light, (1, 3, 3))[tuple(map(slice, _LARGE))], rng)


def cost() -> Iterator[Row]:
    sound, deep = (next(c for c in TUNING if c.name == n) for n in ("tubules", "tubules_in_water"))
    early = fit(sound, large(sound))[1]
    found, full = fit(deep, image := large(deep))
    begin = time.process_time()
    restore(image, found.after, refine_psf=False)
    solve = time.process_time() - begin
    detail = f"{full:.1f} and {solve:.0f} processor seconds"
    yield Row("fit of 64×512×512, against its solve", full / solve, "", at_most=0.5, detail=detail)
    yield Row("fit of a sound stack, against a full fit", early / full, "", at_most=0.2)


def run() -> Iterator[Row]:
    yield from gains()
    yield from harm()
    yield from cost()
