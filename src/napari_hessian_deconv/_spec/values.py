"""Checks of single values that people type, with errors that name the cause and the remedy."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import field
from numbers import Integral, Real
from typing import Any

# What other tools, and our own flags, call things. Spelling alone would suggest something else.
_SYNONYMS = {
    "iterations": "max_iter",
    "num_iter": "max_iter",
    "n_iter": "max_iter",
    "lambda": "tau",
    "lam": "tau",
    "weight": "tau",
    "spacing": "voxel_size",
    "pixel_size": "voxel_size",
    "na": "numerical_aperture",
    "wavelength": "emission_nm",
    "rl": "richardson-lucy",
}


def described(default: Any, help: str, choices: tuple[str, ...] = ()) -> Any:
    """A dataclass field with the text and the choices that flags, files and forms show."""
    return field(default=default, metadata={"help": help, "choices": choices})


def store(frozen: object, name: str, value: Any) -> None:
    """Replace a field of a frozen dataclass by its checked value."""
    object.__setattr__(frozen, name, value)


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def items_of(value: Any) -> tuple[Any, ...] | None:
    """The items of a list, tuple or array; None for a single value."""
    single = isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0
    return tuple(value) if isinstance(value, Iterable) and not single else None


def check_word(what: str, word: Any, known: Iterable[str]) -> None:
    """Raise a ValueError that names a misspelt word, and the likely one."""
    known = list(known)
    if not isinstance(word, str) or word not in known:
        typed = str(word).lower()
        meant = _SYNONYMS[typed] if _SYNONYMS.get(typed) in known else typed
        close = difflib.get_close_matches(meant, known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"Unknown {what} {word!r}.{hint} Use one of: {', '.join(known)}.")


def checked_number(
    name: str, value: Any, *, least: float | None = None, above: float | None = None
) -> float:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r}. Give a finite number.")
    number = float(value)
    if least is not None and number < least:
        raise ValueError(f"{name} is {number:g}. Give a number that is {least:g} or more.")
    if above is not None and number <= above:
        raise ValueError(f"{name} is {number:g}. Give a number above {above:g}.")
    return number


def checked_whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number that is {least} or more.")
    return int(value)


def checked_flag(name: str, value: Any, also: str = "") -> bool:
    if items_of(value) is not None or value not in (True, False):
        raise ValueError(f"{name} is {value!r}. Use {also}true or false.")
    return bool(value)
