"""The paragraph for a paper's methods section, with its references."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from ..._spec.methods import CORRECTIONS
from .._record_words import RICHARDSON_LUCY, TOLD_BY_NOTICES, in_words, other_settings
from .sheet import ChannelSheet, Sheet

REFERENCES = {
    "hessian": "S. Lefkimmiatis, A. Bourquard and M. Unser, Hessian-based norm regularization for "
    "image restoration with biomedical applications, IEEE Trans. Image Process. 21(3), 2012. "
    "doi:10.1109/TIP.2011.2168232",
    "schatten": "S. Lefkimmiatis, J. P. Ward and M. Unser, Hessian Schatten-norm regularization "
    "for linear inverse problems, IEEE Trans. Image Process. 22(5), 2013. "
    "doi:10.1109/TIP.2013.2237919",
    "geman": "D. Geman and C. Yang, Nonlinear image recovery with half-quadratic regularization, "
    "IEEE Trans. Image Process. 4(7), 1995. doi:10.1109/83.392335",
    "admm": "S. Boyd, N. Parikh, E. Chu, B. Peleato and J. Eckstein, Distributed optimization and "
    "statistical learning via the alternating direction method of multipliers, Found. Trends Mach. "
    "Learn. 3(1), 2011.",
    "mfista": "A. Beck and M. Teboulle, Fast gradient-based algorithms for constrained total "
    "variation image denoising and deblurring problems, IEEE Trans. Image Process. 18(11), 2009.",
    "richardson": "W. H. Richardson, Bayesian-based iterative method of image restoration, "
    "J. Opt. Soc. Am. 62, 1972.",
    "lucy": "L. B. Lucy, An iterative technique for the rectification of observed distributions, "
    "Astron. J. 79, 1974.",
    "frc": "R. P. J. Nieuwenhuizen and others, Measuring image resolution in optical nanoscopy, "
    "Nat. Methods 10, 2013. doi:10.1038/nmeth.2448",
}
_PRIORS = {
    "tv": "the length of the gradient of x (total variation)",
    "laplacian": "the absolute Laplacian of x",
    "modified-laplacian": "the sum of the absolute diagonal entries of the Hessian of x",
    "affine-tv": "the sum of the lengths of the rows of the Hessian of x",
    "haar": "the sum of the absolute detail coefficients of one undecimated Haar level of x",
    "tikhonov-gradient": "the squared gradient of x",
    "tikhonov-laplacian": "the squared Laplacian of x",
    "geman-yang": "the bounded penalty of Geman and Yang on the differences of x",
}
_NORMS = {2: "Frobenius", 1: "nuclear", "inf": "spectral"}
_SOLVERS = {
    "admm": ("the alternating direction method of multipliers", "admm"),
    "mfista": ("the monotone fast iterative shrinkage-thresholding algorithm", "mfista"),
    "irls": ("iteratively reweighted least squares", "hessian"),
    "annealing": ("half-quadratic annealing", "geman"),
}
_DONE = {
    "bleach_correction": "Each frame was scaled to the brightness of the first.",
    "deskew": "The stack was deskewed into the frame of the {}.",
    "region": "A region was restored, with the light around it taken into account.",
    "plane_by_plane": "Each plane was restored by itself.",
    "dark": "A dark frame was subtracted.",
    "flat": "The image was divided by a flat field.",
    "mask": "Masked pixels were left out of the fit.",
}
_STATED = ("regularizer", "p", "solver", "tau", "strength", "brightness", "noise", "adaptive")
_WITHOUT_EFFECT = ("axes", "voxel_size", "threads", "device")


def alike(sheets: Iterable[Sheet]) -> list[list[Sheet]]:
    """Groups of results that one paragraph can describe."""
    groups: dict[Hashable, list[Sheet]] = {}
    for sheet in sheets:
        if sheet.channels:
            kinds = [
                (one.tuning.noise.camera is None, one.tuning.adaptive, one.optics.get("model"))
                for one in sheet.channels
            ]
            key = sheet.record["settings"], sheet.record["psf"], kinds, len(sheet.voxel_um or ())
            groups.setdefault(repr(key), []).append(sheet)
    return list(groups.values())


class Paragraph:
    """For results that are `alike`. A value that differs between them is given as a range."""

    def __init__(self, sheets: Sequence[Sheet]) -> None:
        self._sheets, self._record = sheets, sheets[0].record
        self._settings = self._record["settings"]
        self._channels = list(zip(*(sheet.channels for sheet in sheets), strict=True))
        self._lucy = self._settings["solver"] == RICHARDSON_LUCY
        self._cited: list[str] = []
        parts = self._objective, self._values, self._psf, self._ties, self._steps, self._resolution
        self.text = " ".join(sentence for part in parts for sentence in part())
        self.references = [REFERENCES[name] for name in self._cited]

    def _cite(self, *names: str) -> str:
        self._cited += [name for name in names if name not in self._cited]
        return f"[{', '.join(str(self._cited.index(name) + 1) for name in names)}]"

    def _of(self, texts: Sequence[str]) -> str:
        """One text for each channel, said once if it holds for all."""
        if len(set(texts)) == 1:
            return texts[0]
        pairs = zip(self._channels, texts, strict=True)
        return "; ".join(f"{text} for {channel[0].label}" for channel, text in pairs)

    def _objective(self) -> Iterator[str]:
        versions = _span(sheet.record["version"] for sheet in self._sheets)
        software = f"Images were deconvolved with napari-hessian-deconv {versions}"
        steps = _span(sheet.record["iterations"] for sheet in self._sheets)
        if self._lucy:
            cited = self._cite("richardson", "lucy")
            yield f"{software}, by {steps} Richardson-Lucy iterations {cited}."
            return
        tunings = [channel[0].tuning for channel in self._channels]
        misfit = self._of(
            [
                "the Poisson deviance" if one.noise.camera else "half the squared difference"
                for one in tunings
            ]
        )
        weighted = [one.adaptive for one in tunings]
        blurred = "x" if self._record["psf"]["source"] == "none" else "x blurred by the PSF"
        yield (
            f"{software}. The result x minimises D + τ Σ {'w ' * any(weighted)}R(x), where the sum "
            f"is over voxels. D compares the recording with {blurred}, and is {misfit}. "
            f"R is {self._prior()}."
        )
        if any(weighted):
            which = "" if all(weighted) else " (1 in the channels without Poisson noise)"
            yield (
                f"The weight w{which} is b / (g + floor), where b is a constant brightness, g the "
                "light of a pilot estimate above its local background, and the floor the faintest "
                "point that the noise would show."
            )
        if self._settings["bounds"] == "auto" and any(one.bounds[0] is not None for one in tunings):
            yield "The result was kept at or above the detector's dark level."
        name, source = _SOLVERS.get(self._record["solver"], (self._record["solver"], ""))
        cited = f" {self._cite(source)}" if source else ""
        yield f"The solver was {name}{cited}, run for {steps} iterations."

    def _prior(self) -> str:
        name, order = self._settings["regularizer"], self._settings["p"]
        if name == "geman-yang":
            return f"{_PRIORS[name]} {self._cite('geman')}"
        if name != "hessian":
            return _PRIORS.get(name, name)
        norm = _NORMS.get(order) or f"Schatten {order:g}"
        return f"the {norm} norm of the Hessian of x {self._cite('hessian', 'schatten')}"

    def _values(self) -> Iterator[str]:
        if not self._lucy:
            yield f"The strength was {self._of(list(map(_strength, self._channels)))}."
        yield f"The noise model was {self._of(list(map(_noise, self._channels)))}."
        if self._record["input"].get("calibration"):
            yield "One calibration fixed these values for all images that were compared."
        elif len(self._sheets) > 1:
            yield "Whatever was estimated was estimated for each image by itself."

    def _psf(self) -> Iterator[str]:
        psf = self._record["psf"]
        if psf["source"] == "optics" or psf.get("fit_beads"):
            how = "a model fitted to beads" if psf.get("fit_beads") else "computed"
            each = [_optics(channel) for channel in self._channels]
            shared = [one for one in each[0] if all(one in other for other in each)]
            own = [", ".join(one for one in values if one not in shared) for values in each]
            listed = "; ".join(filter(None, (", ".join(shared), self._of(own))))
            yield f"The point-spread function (PSF) was {how}, with these optics: {listed}."
        elif psf["source"] != "none":
            how = "measured from beads" if psf["source"] == "beads" else "supplied as an image"
            widths = [
                " or ".join(dict.fromkeys(one.psf_width for one in c)) for c in self._channels
            ]
            yield f"The point-spread function (PSF) was {how}, with a {self._of(widths)}."
        if voxels := [sheet.voxel_um for sheet in self._sheets if sheet.voxel_um]:
            sizes = " × ".join(map(_span, zip(*voxels, strict=True)))
            yield f"The voxel size was {sizes} µm ({', '.join('zyx'[-len(voxels[0]) :])})."

    def _told(self, *kinds: str) -> list[str]:
        """What the runs said that they did, each sentence once."""
        said = (one for sheet in self._sheets for one in sheet.notices if one.kind in kinds)
        return list(dict.fromkeys(map(str, said)))

    def _ties(self) -> Iterator[str]:
        """By what was done: a calibration can bring a tie, and an image can leave one unused."""
        asked = self._settings.get("temporal")
        strengths = [
            [(one.tuning.temporal or 0) if asked == "auto" else asked for one in channel]
            for channel in self._channels
        ]
        if self._told("temporal") and any(map(any, strengths)):
            how = " (chosen automatically)" * (asked == "auto")
            yield (
                "The time points were restored together. The objective had a further term, the "
                "weighted squares of the second differences of x along time, with a strength of "
                f"{self._of([_span(one, 2) for one in strengths])}{how}."
            )
        if len(drifts := self._told("drift")) > 1:
            outcome = "taken out" if self._settings.get("stabilise") else "allowed for"
            drifts = [f"The stage's drift was measured in each movie, and {outcome}."]
        yield from drifts
        yield from self._told("aligned", "crosstalk")

    def _steps(self) -> Iterator[str]:
        given = {**self._record["input"], **self._settings}
        given["mask"] = given.get("mask") or self._record.get("masked")
        yield from (text.format(given[name]) for name, text in _DONE.items() if given.get(name))
        notices = [one for sheet in self._sheets for one in sheet.notices if one.level == "done"]
        if faults := [name for name in CORRECTIONS if name in {one.kind for one in notices}]:
            listed = ", ".join(name.replace("-", " ") for name in faults)
            yield f"These faults were corrected where they were found: {listed}."
        told = *_STATED, *_WITHOUT_EFFECT, *_DONE, *TOLD_BY_NOTICES
        if others := other_settings(self._settings, told):
            yield f"Other settings were {others}."

    def _resolution(self) -> Iterator[str]:
        texts = [_resolutions(channel) for channel in self._channels]
        if self._sheets[0].voxel_um and all(texts):
            yield (
                f"By Fourier ring correlation at a threshold of 1/7 {self._cite('frc')}, the "
                f"resolution was {self._of(texts)}. The figure after is from separate restorations "
                "of two random halves of the photons, and is limited to the PSF's cut-off."
            )


def _strength(channel: Sequence[ChannelSheet]) -> str:
    first = channel[0]
    text = f"τ = {_span(one.tuning.tau for one in channel)}"
    if first.tuning.adaptive:
        text += f" with b = {_span(one.tuning.brightness for one in channel)}"
    if first.factor is None:
        return f"{text} (set by hand)"
    times = "" if first.factor == 1 else f"{first.factor:.3g} times the value "
    if first.method == "geman-yang":
        return f"{text} ({times}set from the noise variance)"
    return f"{text} ({times}chosen automatically from the prediction of held-out voxels)"


def _noise(channel: Sequence[ChannelSheet]) -> str:
    noises = [one.tuning.noise for one in channel]
    cameras = [one.camera for one in noises if one.camera]
    if not cameras:
        return f"Gaussian, with a standard deviation of {_span(one.sigma for one in noises)}"
    text = (
        f"Poisson, with a gain of {_span(one.gain for one in cameras)} and an offset of "
        f"{_span(one.offset for one in cameras)}"
    )
    if noises[0].estimated:
        return f"{text} (estimated from the data)"
    return f"{text} (read noise {_span(one.read_noise for one in cameras)} electrons)"


def _optics(channel: Sequence[ChannelSheet]) -> list[str]:
    return [
        in_words(name, _span(one.optics[name] for one in channel if name in one.optics))
        + " (fitted to the data)" * any(name in one.fitted for one in channel)
        for name in dict.fromkeys(name for one in channel for name in one.optics)
    ]


def _resolutions(channel: Sequence[ChannelSheet]) -> str:
    pairs = [(a, b) for a, b in (one.resolutions for one in channel) if a and b]
    texts = []
    for name, way in (("lateral_um", "laterally"), ("axial_um", "axially")):
        figures = [[getattr(one, name) for one in pair] for pair in pairs]
        if figures := [pair for pair in figures if all(pair)]:
            before, after = (_span(values, 2) for values in zip(*figures, strict=True))
            texts.append(f"{before} µm before and {after} µm after {way}")
    return ", and ".join(texts)


def _span(values: Iterable[Any], digits: int = 4) -> str:
    """One value, or the lowest and the highest."""
    values = list(values)
    if not all(isinstance(one, int | float) for one in values):
        return " or ".join(dict.fromkeys(map(str, values)))
    ends = (f"{float(f'{end(values):.{digits}g}'):g}" for end in (min, max))
    return " to ".join(dict.fromkeys(ends))
