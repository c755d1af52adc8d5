"""The steps of the fit: take a specimen, search by sharpness, and test by restoring."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._estimate.holdout import lead
from ..._spec.result import Checkpoint, Notice, Tuning, assumed, done, doubtful
from .. import _sted
from ..microscope import ABERRATIONS, USUAL_SATURATION, Optics
from . import saturation, search
from .search import Sharpness
from .trial import LEAST_SHAPE, STOPS, Restoration, Trial, make_trials, take_specimen

# A fitted PSF must lead by so many standard errors, and lower the deviance by this share of it.
_SIGNIFICANT, _NOTABLE = 3, 0.0005
# It must lead its mirror image by more: a specimen that is lopsided itself earns up to this much.
_OVER_MIRROR = 4
# With less proof than this from the first trial, and one more from each other, no more are made.
_PROMISING = 0.5
# In standard errors: the lead by which a finalist displaces a likelier one, that which a further
# term needs, and one that smoothing alone was not seen to give.
_AHEAD, _BETTER, _PLAINLY_BETTER = 1, 2, 6
# A run that trails by this much was not seen to catch up.
_HOPELESS = 9
# The iterations after which finalists are compared. A close race goes on to the second number, and
# a close test to the last stop.
_ENOUGH, _LONG_ENOUGH = 80, 113
# An image is dim if its restoration has been fitting the noise for a while by this iteration.
_DIM = 56
# The shares of the work that are done after the first look, and after the search.
_LOOKED, _SEARCHED = 0.12, 0.45
# In radians rms: no working objective has this much aberration, which is twice Maréchal's limit,
# and nobody images through the second amount of mismatch.
_MOST_ABERRATION, _MOST_MISMATCH = 0.9, 3.0
_MEDIUM = ("sample_index", "depth_um", "direction")


@dataclass(frozen=True)
class Fit:
    """What a stack says of its optics."""

    optics: Optics
    """Those given, with what was fitted filled in."""
    fitted: dict[str, Any]
    """The fields that were filled in; none if the ideal PSF was kept."""
    notice: Notice
    deviance: tuple[float, float] | None = None
    """Per held-out voxel, with the ideal PSF and the best other one, if it came to that test."""


def obstacle(optics: Optics, voxel_um: tuple[float, ...], shape: tuple[int, ...]) -> Notice | None:
    """Why no stack of this shape could tell more of these optics, if that is so."""
    if optics.model == "sted":
        if optics.saturation_factor is not None or optics.fwhm_um is not None:
            return kept("depletion")
        return _UNSATURATED if min(shape[-2:]) < saturation.LEAST_SIDE else None
    if optics.model == "gaussian" or not len(shape) == len(voxel_um) == 3:
        return kept("no model")
    if optics.sheet_angle_deg is not None:
        return kept("scanned")
    if not search.free_fields(optics):
        return kept("given")
    if np.less(shape, LEAST_SHAPE).any():
        return kept("small")
    return None


def fit_optics(
    image: Any,
    optics: Optics,
    voxel_um: tuple[float, ...],
    tuning: Tuning,
    mask: Any = None,
    *,
    thorough: bool = False,
    seed: int = 0,
    checkpoint: Checkpoint = lambda: None,
    progress: Callable[[float], None] = lambda _: None,
) -> Fit:
    """Fit the fields of `optics` that are None to a stack, of which only a few boxes are read.

    `tuning` gives the noise. Unless `thorough`, the fit ends early where the ideal PSF fits.
    """
    if notice := obstacle(optics, voxel_um, image.shape):
        return Fit(optics, {}, notice)
    if optics.model == "sted":
        return _depleted(
            optics, saturation.fit_saturation(image, mask, optics, voxel_um, checkpoint)
        )
    specimen = take_specimen(image, mask, tuning, optics, voxel_um, checkpoint)
    trials, unseen = make_trials(specimen, seed, checkpoint)
    if not trials or not np.ptp(specimen.photons):
        return Fit(optics, {}, kept("empty"))
    score = Sharpness(unseen, optics, checkpoint)
    if score.empty:
        return Fit(optics, {}, kept("empty"))
    promise = search.first_look(score, optics)
    progress(_LOOKED)
    if thorough:
        promise = dict.fromkeys(promise, math.inf)
    if sum(promise.values()) < search.WORTH_A_SEARCH:
        finalists = search.longer(score, optics)
    else:
        finalists = search.finalists(
            score, optics, promise, lambda share: progress(_LOOKED + share * (_SEARCHED - _LOOKED))
        )
    if finalists is None:
        return Fit(optics, {}, kept("fits"))
    return _tested(trials, optics, finalists, lambda s: progress(_SEARCHED + s * (1 - _SEARCHED)))


def _depleted(optics: Optics, found: saturation.Saturation | None) -> Fit:
    if found is None:
        return Fit(optics, {}, _UNSATURATED)
    factors, share = (found.factor, *found.likely), optics.z_doughnut_share or 0
    width, widest, narrowest = (
        1000 * _sted.widths_um(optics.completed()[0], factor, share)[1] for factor in factors
    )
    text = (
        f"The image's spectrum suggests a saturation factor of about {found.factor:g}, which gives "
        f"a FWHM of {width:.0f} nm (probably {narrowest:.0f} to {widest:.0f}). That is enough to "
        "restore with, but is no measure of the resolution. Give the FWHM if you know it."
    )
    fitted = {"saturation_factor": found.factor}
    return Fit(replace(optics, saturation_factor=found.factor), fitted, done("psf-refined", text))


def on_one_slide(channel: int, given: Mapping[int, Optics], fits: Mapping[int, Fit]) -> Fit:
    """A channel's fit, with the medium of whichever channel gained most from its own.

    Channels that were given different media or objectives are not taken to share a slide.
    """

    def slide(optics: Optics) -> list[Any]:
        return [
            getattr(optics, name) for name in (*_MEDIUM, "numerical_aperture", "immersion_index")
        ]

    def misfit_left(number: int) -> float:
        before, after = fits[number].deviance or (1, 1)
        return after / before

    own, alike = fits[channel], [n for n in fits if slide(given[n]) == slide(given[channel])]
    witnesses = [n for n in alike if fits[n].fitted.keys() & _MEDIUM]
    # A channel whose model is in doubt must not spoil the others.
    witnesses = [n for n in witnesses if fits[n].notice.level != "doubtful"]
    if (best := min(witnesses, key=misfit_left, default=channel)) == channel:
        return own
    medium = {name: value for name, value in fits[best].fitted.items() if name in _MEDIUM}
    if medium == {name: value for name, value in own.fitted.items() if name in _MEDIUM}:
        return own
    # Its own spherical aberration stood in for the mismatch.
    terms = {name: value for name, value in own.fitted.items() if name in ABERRATIONS[1:]}
    if terms and (own.optics.direction == "towards") != (fits[best].optics.direction == "towards"):
        # Turning the stack over turns the sign of astigmatism, and leaves coma as it is.
        terms |= {name: -value for name, value in terms.items() if "astigmatism" in name}
    optics = replace(given[channel], **(fitted := medium | terms))
    text = (
        f"{_findings(optics, fitted)} All channels show one slide, so its medium is taken from "
        f"channel {best}, which shows it most clearly."
    )
    return Fit(optics, fitted, _judged(text, optics, fitted))


def _tested(
    trials: list[Trial],
    ideal: Optics,
    finalists: search.Finalists,
    progress: Callable[[float], None],
) -> Fit:
    """The best finalist, if it predicts unseen voxels better than the ideal PSF does.

    How blurry a PSF is sways that comparison: a blurrier one smooths the noise, and converges
    more slowly. Its own mirror image is just as blurry, and as wrong if the ideal PSF is right. So
    its lead over that must be significant, and so must the mean of both leads. Trials are added
    while the outcome is open.
    """
    runs = len(finalists.round) + len(finalists.terms) + 2
    first = trials[0].restoration(ideal).run_to(_DIM)
    if first.finished:
        for trial in trials:
            trial.smooth = True
        first = trials[0].restoration(ideal)
    best, its_run = _chosen(trials[0], finalists, lambda count: progress(count / runs))
    if best == ideal:
        return Fit(ideal, {}, kept("not significant"))
    own = before = mirrored = np.empty(0)
    for number, trial in enumerate(trials):
        run, ideal_run = map(trial.restoration, (best, ideal)) if number else (its_run, first)
        _race(run, ideal_run)
        progress(1 - 1 / runs / (number + 1))
        own, before = np.append(own, run.test), np.append(before, ideal_run.test)
        deviance = float(before.mean()), float(own.mean())
        if (over_ideal := lead(own, before)) < -_BETTER:
            break
        mirror = trial.restoration(best, mirrored=True).run_to(run.iterations)
        over_mirror = lead(own, mirrored := np.append(mirrored, mirror.test))
        proof = min(over_mirror * _SIGNIFICANT / _OVER_MIRROR, (over_ideal + over_mirror) / 2)
        if proof > _SIGNIFICANT and over_ideal > 0 and deviance[1] < (1 - _NOTABLE) * deviance[0]:
            fitted = {name: new for name, new in vars(best).items() if new != getattr(ideal, name)}
            return Fit(best, fitted, refined(best, fitted, deviance), deviance)
        if proof < number + _PROMISING:
            break
    return Fit(ideal, {}, kept("not significant"), deviance)


def _chosen(
    trial: Trial, finalists: search.Finalists, report: Callable[[int], None]
) -> tuple[Optics, Restoration]:
    """The likeliest finalist unless another predicts better, with the terms that help; its run."""
    best = finalists.round[0]
    its_run = trial.restoration(best).run_to(_ENOUGH)
    for number, other in enumerate(finalists.round[1:], 1):
        report(number)
        run = trial.restoration(other).run_to(_ENOUGH)
        if lead(run.choice, its_run.choice) > _AHEAD:
            best, its_run = other, run
    for other in finalists.stronger(best):
        run = trial.restoration(other)
        _race(run, its_run, _LONG_ENOUGH)
        if lead(run.choice, its_run.choice) < _AHEAD:
            break
        best, its_run = other, run
    for number, terms in enumerate(finalists.terms, len(finalists.round)):
        report(number)
        run = trial.restoration(other := replace(best, **terms))
        _race(run, its_run, _LONG_ENOUGH)
        ahead = lead(run.choice, its_run.choice)
        if 0 < ahead < _PLAINLY_BETTER:
            opposite = replace(best, **{name: -value for name, value in terms.items()})
            ahead = lead(run.choice, trial.restoration(opposite).run_to(run.iterations).choice)
        if ahead > _BETTER:
            best, its_run = other, run
    return best, its_run


def _race(run: Restoration, other: Restoration, longest: int = STOPS[-1]) -> None:
    """A blurrier PSF converges more slowly, so in a bright image a close race must go on."""
    for stop in STOPS[STOPS.index(_ENOUGH) : STOPS.index(longest) + 1]:
        own, others = run.run_to(stop).choice, other.run_to(stop).choice
        ahead = lead(own, others)
        if ahead < -_HOPELESS or (ahead > _SIGNIFICANT and own.mean() < others.mean()):
            break


_REASONS = {
    "no model": "Only the diffraction PSF of a 3-D stack can be fitted",
    "depletion": "Of a STED PSF only the saturation factor is fitted, and that is settled",
    "scanned": "The PSF of a stage-scanned stack is fitted only to beads",
    "given": "Nothing of the optics was left to fit",
    "small": "The stack is too small to tell its PSF",
    "empty": "The stack shows too little to tell its PSF",
    "fits": "The stack shows no mismatch or aberration beyond the optics as given",
    "not significant": "No other PSF predicted the stack significantly better",
}
_UNSATURATED = assumed(
    "psf-kept",
    f"The image shows too little to tell its saturation factor, so {USUAL_SATURATION} was taken. "
    "Give it, or the FWHM.",
)
# Maréchal's limit for a lens that counts as perfect is 0.45 radians rms in all.
_GRADES = ((0.2, "slight"), (0.45, "moderate"), (math.inf, "strong"))


def kept(reason: str) -> Notice:
    return done("psf-kept", f"{_REASONS[reason]}, so the ideal PSF was kept.")


def refined(optics: Optics, fitted: Mapping[str, Any], deviance: tuple[float, float]) -> Notice:
    text = (
        f"{_findings(optics, fitted)} This PSF fits the image better: the misfit of voxels that "
        f"were held out fell from {deviance[0]:.4g} to {deviance[1]:.4g}."
    )
    if "sample_index" in fitted and "depth_um" in fitted:
        text += (
            " Only the combination of index and depth is well determined, and a wrong coverslip "
            "or correction collar looks much the same. Give either value if you know it."
        )
    return _judged(text, optics, fitted)


def _judged(text: str, optics: Optics, fitted: Mapping[str, Any]) -> Notice:
    """A fit's notice, which is a doubt if it found more than a real microscope has."""
    aberration = math.hypot(*(fitted.get(name) or 0 for name in ABERRATIONS))
    is_open = "sample_index" in fitted or "depth_um" in fitted
    mismatch = search.radians_per_um(optics) * (optics.depth_um or 0) if is_open else 0
    if aberration < _MOST_ABERRATION and mismatch < _MOST_MISMATCH:
        return done("psf-refined", text)
    return doubtful(
        "psf-refined",
        f"{text} So much aberration is not plausible, and the model is probably wrong. Check the "
        "kind of microscope, the NA, the immersion and the voxel size, or measure beads.",
    )


def _findings(optics: Optics, fitted: Mapping[str, Any]) -> str:
    said = []
    index, depth = "sample_index" in fitted, "depth_um" in fitted
    deep = f"{float(f'{optics.depth_um or 0:.2g}'):g} µm deep"
    if index and depth:
        said.append(f"The sample behaves like index {optics.sample_index:.4g}, about {deep}")
    elif index:
        said.append(f"The sample behaves like index {optics.sample_index:.4g}")
    elif depth:
        said.append(f"The middle plane behaves as if about {deep}")
    if "direction" in fitted:
        way = "towards" if optics.direction == "towards" else "away from"
        said.append(f"the stack runs {way} the coverslip")
    if faults := aberrations(fitted):
        said.append(f"the image shows {faults}")
    findings = "; ".join(said)
    return f"{findings[0].upper()}{findings[1:]}."


def aberrations(values: Mapping[str, Any]) -> str:
    """Such as ``moderate coma (0.31 rad rms, towards 90°)``. Angles run from x to y."""
    parts = []
    if spherical := values.get("spherical_rad"):
        parts.append(_graded("spherical aberration", spherical, ""))
    for name, first, second, turns, where in (
        ("astigmatism", "astigmatism_rad", "oblique_astigmatism_rad", 2, "at"),
        ("coma", "coma_x_rad", "coma_y_rad", 1, "towards"),
    ):
        x, y = values.get(first) or 0, values.get(second) or 0
        if x or y:
            angle = round(math.degrees(math.atan2(y, x)) / turns) % (360 // turns)
            parts.append(_graded(name, math.hypot(x, y), f", {where} {angle}°"))
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _graded(name: str, radians: float, more: str) -> str:
    grade = next(word for limit, word in _GRADES if abs(radians) < limit)
    return f"{grade} {name} ({radians:.2f} rad rms{more})"
