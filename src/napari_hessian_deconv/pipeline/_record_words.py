"""How a result was made, as its record says, in sentences."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from .._core.regularizers import REGULARIZERS
from .._spec.result import Noise
from .._spec.settings import Camera, Settings

RICHARDSON_LUCY = "richardson-lucy"
_NAMES = {
    "hessian": "Hessian",
    "tv": "TV",
    RICHARDSON_LUCY: "Richardson-Lucy",
    "laplacian": "Laplacian",
    "modified-laplacian": "Modified Laplacian",
    "affine-tv": "Affine TV",
    "haar": "Haar wavelets",
    "tikhonov-gradient": "Tikhonov (gradient)",
    "tikhonov-laplacian": "Tikhonov (Laplacian)",
    "geman-yang": "Geman-Yang",
}
METHODS = _NAMES | {name: name for name in REGULARIZERS if name not in _NAMES}
"""The ways to smooth, and their names: each regularizer, and stopping Richardson-Lucy early."""

TOLD_BY_NOTICES = {
    "temporal": "temporal",
    "stabilise": "drift",
    "alignment": "aligned",
    "crosstalk": "crosstalk",
}
"""Settings, and the kind of notice that tells in values what each did."""

_PSFS = {
    "optics": "The PSF was computed from the optics",
    "file": "The PSF was given",
    "beads": "The PSF was measured from beads",
    "none": "No PSF was used",
}
_FILES = {
    "mask": "mask",
    "dark": "dark frame",
    "flat": "flat field",
    "calibration": "calibration",
}
_WORDS = {"numerical_aperture": "NA", "model": "microscope"}
_UNITS = {"nm": " nm", "um": " µm", "au": " Airy units", "rad": " rad", "deg": "°"}
_LEVELS = {"doubtful": "Warning: ", "assumed": "Assumed: "}


def sentences(record: Mapping[str, Any]) -> Iterator[str]:
    """It leaves out what a record of another release lacks."""
    settings, psf, given = (record.get(name) or {} for name in ("settings", "psf", "input"))
    yield f"Restored from {record.get('source')}, by version {record.get('version')}."
    lucy = RICHARDSON_LUCY in (settings.get("solver"), record.get("solver"))
    method = RICHARDSON_LUCY if lucy else settings.get("regularizer", "hessian")
    taus = ", ".join(f"{tau:.3g}" for tau in record.get("tau", ()))
    strength = "" if lucy or not taus else f", with τ {taus}"
    if strength and settings.get("tau") == "auto":
        factor = settings.get("strength", 1)
        strength += " (automatic)" if factor == 1 else f" ({factor:g} times the automatic one)"
    yield f"The method was {METHODS.get(method, method)}{strength}."
    if record.get("iterations"):
        ending = "converged" if record.get("converged") else "stopped"
        solver = f"The {record['solver']} solver" if record.get("solver") else "It"
        yield f"{solver} {ending} after {record['iterations']} iterations."
    yield from _each("was taken to have", [str(_noise(one)) for one in record.get("noise", ())])
    origins = [PurePath(name).name for name in psf.get("files") or ()] or psf.get("layers", ())
    if psf.get("source") in _PSFS:
        yield _PSFS[psf["source"]] + (f" ({', '.join(origins)})." if origins else ".")
    yield from _each("was given these optics:", list(map(listed, psf.get("optics") or ())))
    for fit in record.get("psf_fits", ()):
        if fit.get("fitted"):
            yield f"Fitted to channel {fit['channel']}: {listed(fit['fitted'])}."
    for name, what in _FILES.items():
        if given.get(name):
            yield f"The {what} was {given[name]}."
    if given.get("only"):
        yield f"Only {', '.join(f'{a}={n}' for a, n in given['only'].items())} was restored."
    told = [
        name for name, kind in TOLD_BY_NOTICES.items() if kind in record.get("notice_kinds", ())
    ]
    if others := other_settings(settings, ("regularizer", "solver", "tau", "strength", *told)):
        yield f"These settings were not the defaults: {others}."
    levels = iter(record.get("notice_levels", ()))
    for notice in record.get("notices", ()):
        yield _LEVELS.get(next(levels, ""), "") + notice


def other_settings(settings: Mapping[str, Any], told: Sequence[str]) -> str:
    """Those that differ from their defaults, as `name = value`."""
    defaults = Settings().to_mapping()
    return ", ".join(
        f"{name} = {_shown(value)}"
        for name, value in settings.items()
        if name not in told and value != defaults.get(name)
    )


def listed(optics: Mapping[str, Any]) -> str:
    return ", ".join(in_words(name, value) for name, value in optics.items())


def in_words(name: str, value: Any) -> str:
    """A property of the optics, such as "emission 520 nm"."""
    stem, _, unit = name.rpartition("_")
    if unit in _UNITS:
        return f"{stem.replace('_', ' ')} {_shown(value)}{_UNITS[unit]}"
    return f"{_WORDS.get(name, name.replace('_', ' '))} {_shown(value)}"


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"({listed(value)})"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_shown, value))})"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _noise(values: Mapping[str, Any]) -> Noise:
    camera = values.get("camera")
    return Noise(values["sigma"], camera and Camera(**camera), None, bool(values.get("estimated")))


def _each(verb: str, texts: Sequence[str]) -> Iterator[str]:
    for number, text in enumerate(texts):
        if text:
            yield f"{f'Channel {number}' if len(texts) > 1 else 'The image'} {verb} {text}."
