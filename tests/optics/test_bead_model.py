"""The beads are solid spheres, imaged by the benchmarks' independent microscope."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks.acquisitions.microscope import Microscope
from napari_hessian_deconv.optics.bead_model import fit_bead
from napari_hessian_deconv.optics.beads import psf_from_beads
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.width import fwhm

VOXEL = (0.15, 0.06, 0.06)
SCOPE = Microscope(1.3, 1.515, VOXEL, first_plane=1, rim=1)
OPTICS = Optics("widefield", 1.3, 520)


def imaged(scope, diameter):
    fine = np.meshgrid(*[(np.arange(49) - 24) / 7 * step for step in VOXEL], indexing="ij")
    ball = sum(axis**2 for axis in fine) <= (diameter / 2) ** 2
    scene = np.zeros((33, 65, 65))
    scene[16, 32, 32] = 1
    point = scope.record(scene, 0)
    light = signal.fftconvolve(point, ball.reshape((7,) * 6).sum(axis=(1, 3, 5)), "same").clip(0)
    return point, np.random.default_rng(0).poisson(20000 * light / light.max() + 10) + 100


@pytest.fixture(scope="module")
def aberrated():
    return imaged(replace(SCOPE, spherical=0.3, astigmatism=0.2j, coma=-0.25), 0.17)


def test_the_beads_own_size_is_removed():
    point, stack = imaged(SCOPE, 0.2)
    assert fwhm(psf_from_beads(stack, VOXEL).data)[2] > 1.08 * fwhm(point)[2]
    sharp = psf_from_beads(stack, VOXEL, bead_um=0.2)
    assert fwhm(sharp.data) == pytest.approx(fwhm(point), rel=0.03)
    assert [one.level for one in sharp.notices if one.kind == "bead-size"] == ["done"]


@pytest.mark.slow
def test_a_fit_finds_the_aberrations(aberrated):
    found = fit_bead(psf_from_beads(aberrated[1], VOXEL).data, VOXEL, OPTICS, 0.17).optics
    terms = found.spherical_rad, found.astigmatism_rad, found.oblique_astigmatism_rad
    assert (*terms, found.coma_x_rad, found.coma_y_rad) == pytest.approx(
        (0.3, 0, 0.2, -0.25, 0), abs=0.04
    )


@pytest.mark.slow
def test_a_fitted_psf_has_the_true_width_and_a_report(aberrated):
    point, stack = aberrated
    psf = psf_from_beads(stack, VOXEL, bead_um=0.17, optics=OPTICS)
    assert fwhm(psf.data) == pytest.approx(fwhm(point), rel=0.05)
    (report,) = (one for one in psf.notices if one.kind == "objective")
    assert "moderate spherical aberration" in report and "coma" in report and not psf.warnings


@pytest.mark.parametrize(
    ("voxel", "keywords", "message"),
    [
        (VOXEL, {"bead_um": 170}, "probably in nm"),
        (VOXEL, {"bead_um": 0.5}, "cannot make spots"),
        (VOXEL, {"bead_um": -1}, "bead_um"),
        (None, {"bead_um": 0.1}, "voxel size"),
        (None, {"optics": OPTICS}, "voxel size"),
        ((150, 60, 60), {"optics": OPTICS}, "in nm"),
        (VOXEL, {"optics": Optics("gaussian", fwhm_um=0.2)}, "other than a Gaussian"),
    ],
)
def test_what_cannot_be_done_is_refused(aberrated, voxel, keywords, message):
    with pytest.raises(ValueError, match=message):
        psf_from_beads(aberrated[1], voxel, **keywords)
