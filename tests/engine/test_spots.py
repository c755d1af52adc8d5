from dataclasses import replace

import pytest

from napari_hessian_deconv._solve.run import Run, solve
from napari_hessian_deconv._spec.settings import Settings
from napari_hessian_deconv.engine.tuning import tune
from tests.corrections.recordings import PLANE, STACK, exposed, gaussian, recording, specimen
from tests.engine.scenes import isnr, record


def best_of_richardson_lucy(image, psf, truth):
    settings = Settings(solver="richardson-lucy", max_iter=400)
    run = Run(image, psf, settings, tune(image, psf, settings))
    return max(isnr(run.image(), image, truth) for step in run if step.iteration % 20 == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "peak", "camera"), [(PLANE, 3000, (2, 100, 1.5)), (STACK, 30, (1, 0, 0))]
)
def test_spots_come_out_nearly_as_well_as_from_richardson_lucy_at_its_best(shape, peak, camera):
    psf = gaussian(*(1.7, 1.5, 1.5)[-len(shape) :])
    truth, photons = exposed(specimen("spots", shape, seed=11), psf, peak)
    image, truth = 1.0 * record(photons, camera), camera[1] + camera[0] * (truth - 100) / 2
    tuning = tune(image, psf, Settings())
    result = solve(image, psf, Settings(), tuning)
    assert isnr(result.image, image, truth) > best_of_richardson_lucy(image, psf, truth) - 1.7
    assert result.image.mean() == pytest.approx(image.mean(), rel=0.03)
    assert result.notices == ()


def test_a_large_tau_smooths_spots():
    _, image, psf = recording("spots", (64, 64), 2000)
    tuning = tune(image, psf, Settings())
    usual, smooth = (
        solve(image, psf, Settings(), replace(tuning, tau=k * tuning.tau)) for k in (1, 1000)
    )
    assert smooth.image.max() < 0.7 * usual.image.max()
