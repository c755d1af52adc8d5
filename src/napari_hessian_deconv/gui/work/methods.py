"""The ways to smooth, and their strength: tau or, for Richardson-Lucy, the number of iterations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..._spec.result import Tuning
from ..._spec.settings import Settings
from ...pipeline._record_words import METHODS as METHODS
from ...pipeline._record_words import RICHARDSON_LUCY as RICHARDSON_LUCY

USUAL_ITERATIONS = 30
"""Stands for Richardson-Lucy's automatic stop until that is known."""
_MOST_IN_A_NAME = 3


@dataclass(frozen=True)
class Strength:
    """How much to smooth: a `value` or else a multiple of the automatic one.

    The value is tau or, for Richardson-Lucy, the number of iterations.
    """

    factor: float = 1.0
    value: float | None = None

    @property
    def automatic(self) -> bool:
        return self == Strength()


def method_of(settings: Settings) -> str:
    return RICHARDSON_LUCY if settings.solver == RICHARDSON_LUCY else settings.regularizer


def amount(method: str, tuning: Tuning) -> float:
    """The strength in a tuning: tau, or Richardson-Lucy's number of iterations."""
    return (tuning.max_iter or USUAL_ITERATIONS) if method == RICHARDSON_LUCY else tuning.tau


def strength_text(method: str, tuning: Tuning) -> str:
    value = amount(method, tuning)
    return f"{value} iterations" if method == RICHARDSON_LUCY else f"τ {value:.3g}"


def result_title(method: str, tunings: Sequence[Tuning]) -> str:
    """Such as "TV τ 0.002", for a layer that holds the channels with these tunings."""
    if not tunings:
        return "unchanged"
    values = list(dict.fromkeys(f"{amount(method, tuning):.3g}" for tuning in tunings))
    listed = ", ".join(values if len(values) <= _MOST_IN_A_NAME else [values[0], "…"])
    strength = f"{listed} iterations" if method == RICHARDSON_LUCY else f"τ {listed}"
    return f"{METHODS[method]} {strength}"


def scaled(method: str, value: float, factor: float) -> float:
    """The strength that smooths `factor` times more."""
    return max(round(value / factor**0.5), 1) if method == RICHARDSON_LUCY else value * factor


def factor_of(method: str, strength: Strength, automatic: float) -> float:
    """The inverse of `scaled`."""
    if strength.value is None or automatic <= 0:
        return strength.factor
    ratio = strength.value / automatic
    return ratio**-2 if method == RICHARDSON_LUCY else ratio
