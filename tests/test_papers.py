"""A few rows of the papers' tables. `python -m benchmarks.papers` runs them all."""

import pytest

from benchmarks.papers import experiments

pytestmark = pytest.mark.usefixtures("data_dir")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "column", "published"),
    [
        (experiments.deblur_2012, "Frobenius", 3.94),
        (experiments.deblur_2012, "Spectral", 3.82),
        (experiments.deblur_projected, "TV", 3.83),
        (experiments.deblur_2013, "Nuclear", 4.02),
    ],
)
def test_boat_under_a_uniform_blur(experiment, column, published):
    assert experiment("Boat", "uniform", 20, column) > published - 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "level", "published", "slack"),
    [("mask", 10, 25.06, 0.25), ("interpolation", 4, 24.45, 0.15), ("zoom", 4, 26.12, 0.15)],
)
def test_boat_from_few_samples(kind, level, published, slack):
    assert experiments.resample("Boat", kind, level, "Nuclear") > published - slack


@pytest.mark.slow
def test_the_preconditioners_rank_as_published():
    none, diagonal, circulant = map(
        experiments.conjugate_gradient_steps, ("none", "diagonal", "circulant")
    )
    assert none > diagonal > circulant
