"""Immersion and mounting media by name, with their refractive indices."""

from __future__ import annotations

import re

from .._spec.values import check_word

COVERSLIP_INDEX = 1.515

IMMERSIONS = {"air": 1.0, "water": 1.333, "silicone oil": 1.406, "glycerol": 1.45, "oil": 1.515}
"""What objectives are built for. Their glycerol has water in it, as Leica's type G does."""

MOUNTANTS = {
    "water": IMMERSIONS["water"],
    "PBS": 1.335,
    "culture medium": 1.337,
    "live cells": 1.37,
    "Fluoromount-G": 1.40,
    "50% glycerol": 1.40,
    "SlowFade Diamond": 1.42,
    "80% glycerol": 1.445,
    "Vectashield": 1.45,
    "Vectashield HardSet": 1.46,
    "glycerol": 1.47,
    "ProLong Gold": 1.47,
    "ProLong Diamond": 1.47,
    "Mowiol": 1.49,
    "TDE": 1.515,
    "ProLong Glass": 1.52,
    "SlowFade Glass": 1.52,
    "DPX": 1.52,
    "BABB": 1.56,
}
"""What samples lie in. These are nominal values; those of media that set are for the cured film."""

MEDIA = IMMERSIONS | MOUNTANTS
_SHORT_NAMES = {"prolong": "ProLong Gold", "silicone": "silicone oil", "dry": "air"}


def index_of(medium: str, immersion: bool = False) -> float:
    """The refractive index of a medium. Case, spaces and punctuation do not count."""
    names = {_key(name): name for name in MEDIA} | _SHORT_NAMES
    name = names.get(_key(medium), medium)
    check_word("medium", name, MEDIA)
    return (MEDIA | IMMERSIONS if immersion else MEDIA)[name]


def _key(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())
