"""How an image's voxels compare with the detail that the microscope passes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._spec import result as notice
from .microscope import Optics
from .point import nyquist_um as nyquist_um  # A released name here.
from .psf import by_axis

# Voxel size over Nyquist's, as (finest, coarsest). Inside the first range nothing is said. Much
# everyday work lies in the second, which gets a calm note. Outside it, a wrong value is likely.
_WELL_SAMPLED = (0.25, 1.5)
_ORDINARY = (0.125, 4)
# No one records outside these, and a wrong unit, which is a factor of 1000, lands outside them.
# Steps along z are chosen more freely than pixels, and so is the width of a Gaussian.
_POSSIBLE_PIXELS, _POSSIBLE_STEPS = (0.02, 100.0), (0.005, 200.0)
_UM_PER_UNIT = {"nm": 1e-3, "mm": 1e3, "metres": 1e6}
# Microscopes open their pinhole to about 15 Airy units, and the usual ones are 25 µm or wider.
_WIDEST_PINHOLE_AU = 20


def check_units(optics: Optics, voxel: Sequence[float], nyquist: np.ndarray) -> None:
    """Refuse a voxel size or a pinhole that can only be in another unit, and name that unit."""
    if "pinhole_au" in optics.used():
        _check_pinholes(optics)
    gaussian = optics.model == "gaussian"
    ratios = np.divide(voxel, nyquist)
    limits = [_POSSIBLE_STEPS, _POSSIBLE_PIXELS, _POSSIBLE_PIXELS]
    if gaussian:  # One that is thin along z is a way to say that planes do not blur each other.
        limits = [(_POSSIBLE_STEPS[0], math.inf), _POSSIBLE_STEPS, _POSSIBLE_STEPS]
    finest, coarsest = np.transpose(limits[-len(voxel) :])
    wrong = np.flatnonzero((ratios < finest) | (ratios > coarsest))
    if not wrong.size:
        return
    ratio = ratios[wrong[-1]]
    unit = min(_UM_PER_UNIT, key=lambda name: abs(math.log(ratio * _UM_PER_UNIT[name])))
    meant = np.array(voxel, float)
    meant[wrong] *= _UM_PER_UNIT[unit]
    what = "z step" if len(voxel) == 3 and list(wrong) == [0] else "voxel size"
    other = ", or the Gaussian's width in another unit" if gaussian else ""
    raise ValueError(
        f"Voxels of {by_axis(voxel, 'µm')} cannot be right for a PSF that calls for about "
        f"{by_axis(list(nyquist), 'µm', '.2g')}. The {what} is probably in {unit}{other}. "
        f"Give it in µm: {by_axis(list(meant), 'µm')}."
    )


def _check_pinholes(optics: Optics) -> None:
    assert optics.emission_nm and optics.numerical_aperture and optics.pinhole_au is not None
    airy_um = 1.22e-3 * optics.emission_nm / optics.numerical_aperture
    if optics.pinhole_au > _WIDEST_PINHOLE_AU:
        raise ValueError(
            f"A pinhole of {optics.pinhole_au:g} Airy units is wider than microscopes have, so it "
            "is probably in µm. Give it in Airy units: divide it by the magnification at the "
            f"pinhole, and by {airy_um:.2f} µm."
        )
    diameter_um = optics.pinhole_au * airy_um
    if optics.model == "spinning-disk" and (optics.pinhole_spacing_um or 0) < diameter_um:
        raise ValueError(
            f"Pinholes of {optics.pinhole_au:g} Airy units are {diameter_um:.2g} µm wide in the "
            f"sample, and cannot be {optics.pinhole_spacing_um:g} µm apart. Check both."
        )


def sampling_notices(
    optics: Optics, voxel: Sequence[float], nyquist: np.ndarray
) -> list[notice.Notice]:
    """A calm note for voxels a little off Nyquist's, and a doubt for those far off."""
    ratio = np.divide(voxel, nyquist)
    coarse, fine = ratio.max(), ratio.min()
    check = "Check the voxel size"
    if optics.model == "gaussian":
        check += " and the Gaussian's width"
    sizes = f"the voxels are {by_axis(voxel, 'µm')}, and Nyquist is {by_axis(list(nyquist), 'µm')}"
    if coarse > _ORDINARY[1]:
        text = (
            f"The image is undersampled up to {coarse:.1f} times: {sizes}. Detail finer than "
            f"a voxel cannot be restored. {check}, or acquire with smaller voxels."
        )
        return [notice.doubtful("sampling", text)]
    if fine < _ORDINARY[0]:
        text = (
            f"The image is oversampled up to {1 / fine:.1f} times: {sizes}. "
            f"{check}; if that is right, binning would save time and lose nothing."
        )
        return [notice.doubtful("sampling", text)]
    ideal = by_axis(list(nyquist), "µm", ".2g")
    if coarse > _WELL_SAMPLED[1]:
        text = (
            f"The PSF allows for the size of these voxels. Ones of {ideal} would hold more detail."
        )
        return [notice.done("sampling", text)]
    if fine < _WELL_SAMPLED[0]:
        text = f"Voxels as large as {ideal} would hold the same detail, and be quicker to restore."
        return [notice.done("sampling", text)]
    return []
