"""How often the map of what is real errs, and how well the resolutions hold."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import tifffile
from scipy import ndimage

from napari_hessian_deconv import Evidence, assess, calibrate, resolution, restore

from ._spots import HELD_OUT, Field
from .report import Row, data_folder

SEEDS = (3, 4)
# A peak belongs to what lies within so many µm across, and along z.
_ACROSS, _ALONG_Z = 0.2, 0.6


@dataclass(frozen=True)
class Tally:
    passed: int
    false: int
    spots: int
    found: int


def tally(field: Field, evidence: Evidence, places: np.ndarray, structure: np.ndarray) -> Tally:
    """Every local maximum counts as a peak, however low."""
    image = evidence.image
    passed = (image == ndimage.maximum_filter(image, 3)) & evidence.real
    steps = np.divide(field.voxel, (_ALONG_Z, _ACROSS, _ACROSS)[-image.ndim :])

    def near(mask: np.ndarray) -> np.ndarray:
        return ndimage.distance_transform_edt(~mask, steps) <= 1 if mask.any() else mask

    found = near(passed)[tuple(places.T)]
    return Tally(passed.sum(), (passed & ~near(structure)).sum(), len(places), found.sum())


def what_is_real() -> Iterator[Row]:
    totals: dict[str, list[Tally]] = {}
    verdicts: dict[str, list[bool]] = {}
    for field in HELD_OUT:
        psf, own = field.psf(), {}
        for seed in SEEDS:
            light, places, structure = field.light(seed)
            image = field.record(light, seed)
            calibration = calibrate(image, psf, refine_psf=False)
            for name, strength in (("automatic", 1), ("a sixth", 1 / 6), ("six times", 6)):
                if strength > 1 and seed != SEEDS[0]:
                    continue
                evidence = assess(image, psf, calibration=calibration, strength=strength)
                kinds = {one.kind for one in evidence.notices if one.kind.startswith("strength")}
                right = {1: set(), 6: {"strength-high"}}.get(strength, {"strength-low"})
                verdicts.setdefault(name, []).append(kinds == right)
                if strength <= 1:
                    own.setdefault(name, []).append(tally(field, evidence, places, structure))
        for name, tallies in own.items():
            yield from _rates(f"{field.name}, {name}", tallies, targets=False)
            totals.setdefault(name, []).extend(tallies)
    for name, tallies in totals.items():
        yield from _rates(f"all fields, {name}", tallies, targets=True)
    for name, right in verdicts.items():
        yield Row(f"the sentence on the strength is right, {name}", sum(right), f"of {len(right)}")


def _rates(name: str, tallies: list[Tally], *, targets: bool) -> Iterator[Row]:
    passed, false, spots, found = np.sum([list(vars(one).values()) for one in tallies], axis=0)
    most, least = (5, 90) if targets else (None, None)
    yield Row(f"{name}: false", 100 * false / passed, "%", None, most, f"{false} of {passed} peaks")
    yield Row(f"{name}: found", 100 * found / spots, "%", least, None, f"{found} of {spots} spots")


def plain_frc(first: np.ndarray, second: np.ndarray, pixel_um: float) -> float:
    """The textbook's: a Hann window, rings of a hundredth of a cycle, the first fall under 1/7."""
    window = np.outer(*map(np.hanning, first.shape))
    a, b = (np.fft.fft2((one - one.mean()) * window) for one in (first, second))
    rings = np.rint(100 * np.hypot(*np.ix_(*map(np.fft.fftfreq, first.shape)))).astype(int).ravel()
    shared, own, other = (
        np.bincount(rings, (x * y.conj()).real.ravel())[:51] for x, y in ((a, b), (a, a), (b, b))
    )
    curve = np.append(shared / np.sqrt(own * other), -np.inf)
    end = 2 + int(np.argmax(curve[2:] < 1 / 7))
    return 100 * pixel_um / (end - 1 + (curve[end - 1] - 1 / 7) / (curve[end - 1] - curve[end]))


def one_image() -> Iterator[Row]:
    """Against a second recording, by the product and by the textbook."""
    errors = []
    for field in HELD_OUT:
        light = field.light(1)[0]
        first, second = (field.record(light, seed) for seed in SEEDS)
        one, two = (resolution(first, field.voxel, repeat=other) for other in (None, second))
        errors += [one.lateral_um / two.lateral_um - 1]
        errors += [one.axial_um / two.axial_um - 1] if one.axial_um else []
    worst = f"the worst {100 * np.abs(errors).max():.0f}%"
    work = "one image against two, simulated, median"
    yield Row(work, 100 * np.median(np.abs(errors)), "%", at_most=15, detail=worst)
    for name, pixel in (("miplib_mt_confocal_au12_2", 0.05179), ("acsn_mt_5ms_20", 0.065)):
        first, second = tifffile.imread(data_folder() / "acquired" / f"{name}repeats.tif")[:2]
        one, two = (resolution(first, (pixel, pixel), repeat=other) for other in (None, second))
        detail = (
            f"{one.lateral_um:.3f} and {two.lateral_um:.3f} µm; "
            f"the textbook's FRC gives {plain_frc(first, second, pixel):.3f}"
        )
        error = 100 * abs(one.lateral_um / two.lateral_um - 1)
        yield Row(f"one image against two, {name}repeats", error, "%", at_most=15, detail=detail)


def after() -> Iterator[Row]:
    """Less smoothing, and with it sharpened noise, must not keep improving the figure."""
    field = HELD_OUT[2]
    image, psf = field.record(field.light(1)[0], 1), field.psf()
    calibration = calibrate(image, psf)
    for strength in (1 / 100, 1 / 6, 1, 6, 100):
        found = assess(image, psf, calibration=calibration, strength=strength)
        result = restore(image, psf, calibration=calibration, strength=strength).image
        naive = resolution(result, field.voxel).lateral_um
        detail = f"before {found.before.lateral_um:.3f}; from the one result {naive:.3f}"
        yield Row(f"after, at {strength:.2g} times", found.after.lateral_um, "µm", detail=detail)


def run() -> Iterator[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield from what_is_real()
        yield from after()
        yield from one_image()
