from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from napari_hessian_deconv._solve.run import Run, solve
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.engine.tuning import tune
from tests.corrections.recordings import PLANE, STACK, exposed, gaussian, recording, specimen
from tests.engine.scenes import isnr, record

GIVEN = Settings(tau=1e-3)


def best_of_richardson_lucy(image, psf, truth):
    settings = Settings(solver="richardson-lucy", max_iter=400)
    run = Run(image, psf, settings, tune(image, psf, settings))
    return max(isnr(run.image(), image, truth) for step in run if step.iteration % 20 == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "peak", "camera"), [(PLANE, 3000, (2, 100, 1.5)), (STACK, 30, (1, 0, 0))]
)
def test_spots_come_out_as_well_as_from_richardson_lucy_at_its_best(shape, peak, camera):
    psf = gaussian(*(1.7, 1.5, 1.5)[-len(shape) :])
    truth, photons = exposed(specimen("spots", shape, seed=11), psf, peak)
    image, truth = 1.0 * record(photons, camera), camera[1] + camera[0] * (truth - 100) / 2
    tuning = tune(image, psf, Settings())
    result = solve(image, psf, Settings(), tuning)
    assert isnr(result.image, image, truth) > best_of_richardson_lucy(image, psf, truth) - 0.5
    assert result.image.mean() == pytest.approx(image.mean(), rel=0.02)
    assert [(one.kind, one.level) for one in result.notices] == [("spots", "done")]


@pytest.mark.parametrize("kind", ["fibres", "cells"])
@pytest.mark.parametrize("peak", [20, 3000])
def test_other_specimens_are_not_taken_for_spots(kind, peak):
    assert tune(*recording(kind, PLANE, peak)[1:], GIVEN).spot_steps == 0


def test_wider_spots_take_fewer_steps():
    psf = gaussian(1.5, 1.5)
    lights = [ndimage.gaussian_filter(specimen("spots", PLANE), width) for width in (0, 1.2)]
    narrow, wide = (
        tune(record(exposed(one, psf, 2000)[1], (2, 100, 1.5)), psf, GIVEN).spot_steps
        for one in lights
    )
    assert narrow > 2 * wide > 0


@pytest.mark.parametrize("stated", [{"adaptive": True}, {"adaptive": False}, {"regularizer": "tv"}])
def test_whoever_states_the_objective_gets_its_minimum(stated):
    _, image, psf = recording("spots", PLANE, 2000)
    assert tune(image, psf, GIVEN).spot_steps > 0
    assert tune(image, psf, replace(GIVEN, **stated)).spot_steps == 0


def test_a_large_tau_still_smooths_spots():
    _, image, psf = recording("spots", (64, 64), 2000)
    tuning = tune(image, psf, Settings(tau=0.1))
    blended, plain = (
        solve(image, psf, GIVEN, one).image for one in (tuning, replace(tuning, spot_steps=0))
    )
    assert tuning.spot_steps
    assert np.std(blended - plain) < 0.05 * plain.std()
