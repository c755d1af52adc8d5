import numpy as np
import pytest

from napari_hessian_deconv.optics.microscope import Optics


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"model": "storm"}, "Unknown PSF model"),
        ({"numerical_aperture": 63}, "numerical aperture"),
        ({"numerical_aperture": "1.4"}, "numerical aperture"),
        ({"numerical_aperture": 1.4, "immersion_index": 1.333}, "impossible"),
        ({"emission_nm": 0.52}, "nm"),
        ({"sample_index": "Vectashild"}, "Did you mean 'Vectashield'"),
        ({"direction": "up"}, "away, towards"),
        ({"pinhole_spacing_um": 250}, "magnification"),
        ({"depth_um": -1}, "depth"),
        ({"depth_um": np.float64(6000)}, "The depth is 6000.0. Give"),
        ({"pinhole_au": np.nan}, "Airy"),
        ({"fwhm_um": 0.2, "sigma_um": 0.1}, "only one"),
        ({"fwhm_um": (0.2, 0)}, "positive"),
        ({"sigma_um": "0.2"}, "positive"),
    ],
)
def test_impossible_optics_are_refused(values, message):
    with pytest.raises(ValueError, match=message):
        Optics(**values)


def test_missing_names_only_what_cannot_be_assumed():
    assert Optics().missing() == ("numerical_aperture", "emission_nm")
    assert Optics("two-photon", 1.0).missing() == ("excitation_nm",)
    assert Optics("gaussian").missing() == ("fwhm_um",)
    assert Optics("confocal", 1.4, 520).missing() == ()
    with pytest.raises(ValueError, match="needs emission_nm"):
        Optics(numerical_aperture=1.4).completed()


@pytest.mark.parametrize(
    ("aperture", "medium", "index"), [(0.75, "air", 1), (1.2, "water", 1.333), (1.4, "oil", 1.515)]
)
def test_immersion_follows_from_the_aperture_and_is_stated(aperture, medium, index):
    optics, assumed = Optics("widefield", aperture, 520).completed()
    assert optics.immersion_index == optics.sample_index == index
    assert any(medium in phrase for phrase in assumed)
    assert optics.completed() == (optics, ())


def test_given_values_are_kept():
    optics, _ = Optics("confocal", 1.3, 520, immersion_index=1.406, pinhole_au=0).completed()
    assert (optics.sample_index, optics.pinhole_au) == (1.406, 0)
    assert 450 < optics.excitation_nm < 520


@pytest.mark.parametrize(
    ("name", "index"), [("water", 1.333), ("ProLong Glass", 1.52), ("prolong-gold", 1.47)]
)
def test_a_medium_may_be_named(name, index):
    assert Optics(sample_index=name) == Optics(sample_index=index)
