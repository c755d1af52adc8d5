"""Turns what is typed into numbers, and back."""

from __future__ import annotations

import re
from typing import Any

_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2}[,.]\d{3}\s*")
# Refractive indices have three decimals, and no round number of thousands looks like one.
_INDEX = re.compile(r"\s*1,[3-5]\d[1-9]\s*")


def number(text: str) -> float | None:
    """None for no text or "auto". A decimal comma is understood, unless it may mark thousands."""
    if text.lower() in ("", "auto"):
        return None
    if "," in text and _THOUSANDS.fullmatch(text) and not _INDEX.fullmatch(text):
        raise ValueError(
            f"{text!r} is ambiguous. Type {text.replace(',', '.')} or {text.replace(',', '')}."
        )
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{text!r} is not a number. Type one, such as 0.25.") from None


def whole(text: str) -> int | None:
    if _THOUSANDS.fullmatch(text):
        raise ValueError(f"{text!r} is ambiguous. Type a whole number with digits alone.")
    value = number(text)
    if value is not None and not value.is_integer():
        raise ValueError(f"{text!r} is not a whole number. Type one, such as 10.")
    return None if value is None else int(value)


def lengths(text: str) -> tuple[float, ...]:
    """Numbers that are set apart by spaces, or by a comma where that is no decimal comma."""
    separators = r"\s*[x×;]\s*|,?\s+"
    if "." in text and any(re.fullmatch(r"\d+,\d+", one) for one in re.split(separators, text)):
        raise ValueError(f"{text!r} is ambiguous. Type every length with a decimal point.")
    parts = re.split(f"{separators}|," if "." in text else separators, text)
    return tuple(value for part in parts if (value := number(part)) is not None)


def shown(value: Any) -> str:
    if value is None or value == "auto":
        return ""
    if isinstance(value, tuple):
        return " ".join(map(shown, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)
