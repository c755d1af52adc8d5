"""Naming the axes of an array from the letters that a file gives, and guessing the rest."""

from __future__ import annotations

from collections.abc import Sequence

from .._spec.result import assumed
from .image import AXES, ReadError

UNKNOWN = "Q"
_WORDS = {"T": "time", "P": "position", "C": "channel", "S": "RGB", "Z": "depth"}
# tifffile's letters for axes that are certainly not depth, and ours in order of preference.
_POSITIONS = "RM"
_NOT_DEPTH = {"E": "CPT", **dict.fromkeys("RMAHLVJKP", "PTC"), "S": "CPT", "C": "PT", "T": "PC"}
_MOST_CHANNELS = 4
_LEAST_SIDE = 16


def name_axes(letters: str, shape: Sequence[int]) -> tuple[str, tuple[str, ...]]:
    """Distinct letters of `AXES` for a file's own, and a notice if any of them is a guess."""
    named: list[str | None] = [
        letter if letter in AXES and letter not in letters[:i] else None
        for i, letter in enumerate(letters)
    ]
    for i, letter in enumerate(letters):
        if letter in _POSITIONS and "P" not in named:
            named[i] = "P"
        elif letter == "S" and shape[i] not in (3, 4):
            named[i] = None if "C" in named else "C"
    stated = list(named)
    if "Y" not in named or "X" not in named:
        _place_plane(named, shape)
    for i, letter in enumerate(letters):
        if named[i] is None and letter in _NOT_DEPTH:
            named[i] = _first_free(_NOT_DEPTH[letter], named, shape)
    _place_others(named, shape)
    axes = "".join(letter or "" for letter in named)
    guesses = [
        f"the axis of length {length} was taken as {_WORDS[letter]} ({letter})"
        for letter, before, length in zip(axes, stated, shape, strict=True)
        if letter != before and letter in _WORDS
    ]
    if not guesses:
        return axes, ()
    return axes, (
        assumed(
            "axes-guessed",
            f"The file does not say what all its axes are: {', '.join(guesses)}. "
            f"Set the axes if they are not {axes}.",
        ),
    )


def _place_plane(named: list[str | None], shape: Sequence[int]) -> None:
    free = [i for i, letter in enumerate(named) if letter is None]
    lengths = [shape[i] for i in free]
    if len(free) >= 3 and lengths[-1] <= _MOST_CHANNELS and min(lengths[-3:-1]) >= _LEAST_SIDE:
        named[free.pop()] = _first_free("SC" if lengths[-1] == 3 else "C", named, shape)
    if len(free) < 2 or "Y" in named or "X" in named:
        raise ReadError("it holds no plane with a Y and an X axis. Choose a 2-D or 3-D image.")
    named[free[-2]], named[free[-1]] = "Y", "X"


def _place_others(named: list[str | None], shape: Sequence[int]) -> None:
    """Depth is the innermost unknown axis, unless it is short enough to hold the channels."""
    free = [i for i, letter in enumerate(named) if letter is None]
    if "C" not in named and len(free) >= (1 if "Z" in named else 2):
        shortest = min(reversed(free), key=lambda i: shape[i])
        if shape[shortest] <= _MOST_CHANNELS or len(free) >= 3:
            named[shortest] = "C"
            free.remove(shortest)
    for i in reversed(free):
        named[i] = _first_free("ZTPC", named, shape)


def _first_free(choices: str, named: list[str | None], shape: Sequence[int]) -> str:
    for letter in choices:
        if letter not in named:
            return letter
    raise ReadError(
        f"its shape {tuple(shape)} has more axes than position, time, channel and depth. "
        "Split it along the extra axis."
    )
