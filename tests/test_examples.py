"""The 1995 paper's findings hold in the example that shows them."""

import numpy as np
import pytest
from scipy import ndimage

from examples import half_quadratic


@pytest.mark.slow
def test_first_order_makes_terraces_and_second_order_soft_edges():
    finding = half_quadratic.orders()
    ramp = ndimage.binary_erosion(half_quadratic.RAMP, iterations=6)
    slopes = {name: np.gradient(image, axis=1)[ramp] for name, image in finding.images.items()}
    assert slopes["first"].std() > 2 * slopes["second"].std()
    edge = ndimage.morphological_gradient(1 * half_quadratic.SQUARE, 3) > 0
    assert finding.error("second", edge) > finding.error("combined", edge)


@pytest.mark.slow
def test_the_combined_model_beats_richardson_lucy_under_a_broad_psf():
    finding = half_quadratic.broad_psf()
    assert finding.error("combined") < finding.error("best Richardson-Lucy")


@pytest.mark.slow
def test_a_backprojection_deconvolves_to_its_source():
    finding = half_quadratic.tomography()
    assert finding.error("first") < finding.error("backprojection") / 3
