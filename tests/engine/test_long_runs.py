"""No count of iterations is too high: 2**1024 is already more than a float holds."""

import numpy as np
import pytest

from napari_hessian_deconv import restore
from napari_hessian_deconv._spec.methods import SOLVERS

ITERATIONS = 1100
MODELS = [
    (name, noise)
    for name, solver in SOLVERS.items()
    for noise in ("gaussian", "poisson")
    if solver.poisson or noise == "gaussian"
]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("solver", "noise"), MODELS)
def test_every_solver_runs_far_past_its_usual_length(solver, noise):
    image = np.random.default_rng(0).poisson(100, (12, 12))
    given = {"tol": 0, "inner_iter": 2}
    own = {name: value for name, value in given.items() if name in SOLVERS[solver].uses}
    own["tau"] = "auto" if solver == "richardson-lucy" else 0.02
    result = restore(image, np.ones((3, 3)), solver=solver, noise=noise, max_iter=ITERATIONS, **own)
    assert result.iterations == ITERATIONS
    assert np.isfinite(result.image).all()
    assert result.image.mean() == pytest.approx(image.mean(), rel=0.2)
