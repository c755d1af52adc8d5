"""Palettes and display colours."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..._spec.result import assumed

# Summed over red, green and blue, a look-up table such as Fire or Spectrum travels about 6 times
# the full range. The palette of a colour picture jumps about, and travels many times as far.
_MOST_TRAVEL = 12


def hex_color(rgb: Iterable[int]) -> str | None:
    """``#rrggbb``; None for black, which files use for "not set"."""
    color = "#" + "".join(f"{int(part) & 255:02x}" for part in rgb)
    return None if color == "#000000" else color


def packed_color(value: int) -> str | None:
    """The colour in the lowest three bytes of an integer, red being the highest of them."""
    return hex_color((value >> 16, value >> 8, value))


def judge_palette(colors: np.ndarray) -> tuple[np.ndarray | None, str]:
    """For 8-bit colours of shape (n, 3): the table to apply to the pixels, if any, and a notice."""
    if np.abs(np.diff(colors.astype(int), axis=0)).sum() <= _MOST_TRAVEL * 255:
        return (
            None,
            assumed(
                "palette",
                "The palette was taken as a look-up table, and the stored values as intensities.",
            ),
        )
    table = colors[:, 0] if (colors == colors[:, :1]).all() else colors
    return table, assumed(
        "palette", "The stored values are indices into a palette, and were replaced by its colours."
    )
