"""Tells a comma that separates numbers from one that may be a decimal comma."""

from __future__ import annotations

import re

# Two runs of digits that would be one number if the comma were a point.
_PAIR = re.compile(r"(?<![\w.=+-])([+-]?\d+|^),(\d+(?:[eE][+-]?\d+)?)(?![\d.])")
# One number is no value for these, so two numbers with a comma between them are just that.
_LENGTHS = ("voxel_size", "voxel_size_um", "psf_voxel_size")
_TUPLES = ("bounds", "noise", "camera", "leave_out", "crosstalk", *_LENGTHS)
_SHORTEST_WAVELENGTH_NM = 100


def check_commas(label: str, name: str, text: str, *, several: bool) -> None:
    """Raise a ValueError if a comma in the value of the setting `name` can be read in two ways.

    `several` says whether the setting takes a list, and `label` is how the user knows it.
    """
    text = text.strip()
    bracketed = text.startswith(("[", "("))
    words = [word.rstrip(",") for word in text.strip("()[]").split()]
    for word in words:
        for pair in _PAIR.finditer(word):
            if not several or _is_doubtful(name, pair, len(words) > 1, bracketed):
                whole, rest = pair.groups()
                other = ""
                if several and whole and not re.match(r"0\d", rest):
                    apart = f"{whole}, {rest}" if bracketed else f"{whole} {rest}"
                    other = f", or {apart} for two values"
                elif len(rest) == 3 and whole.strip("+-0"):
                    other = f", or {whole}{rest}"
                raise ValueError(
                    f"{pair[0]} in {label} is ambiguous. "
                    f"Write {whole}.{rest} with a decimal point{other}."
                )


def _is_doubtful(name: str, pair: re.Match[str], spaced: bool, bracketed: bool) -> bool:
    whole, rest = pair.groups()
    if re.match(r"0\d", rest):
        return True
    if not whole:
        return not spaced
    if name.endswith("_nm"):
        return float(rest) < _SHORTEST_WAVELENGTH_NM
    # Where 0 is an unlikely value, "0," begins a fraction.
    if not int(whole) and (name in _LENGTHS or name not in _TUPLES):
        return True
    # Spaces between the values suggest that the commas are within them.
    return pair[0] == pair.string and (spaced or not (bracketed or name in _TUPLES))
