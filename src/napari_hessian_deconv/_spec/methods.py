"""The solvers and corrections that can be named, and the settings that each can honour.

This is light to import, so that forms and help can ask without loading numba.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol

from .._core.regularizers import Smoothing
from .values import check_word, is_auto, items_of


@dataclass(frozen=True)
class Solver:
    function: str
    """The name of its generator, and of the module in `_core/solvers` that holds it."""
    max_iter: int
    tol: float
    """0 for a solver that always runs its whole course."""
    voxel_bytes: tuple[int, int]
    """Its peak memory per voxel of the solve grid: a fixed part, and one per component of Lx."""
    uses: tuple[str, ...]
    """Those that it heeds, of the settings that not every solver does."""
    convex: bool = True
    """Whether it minimises the one convex objective."""
    poisson: bool = True
    """False if its derivation needs a quadratic data term."""
    portable: bool = False
    """Whether it is written in plain array code, which any device can run."""

    @property
    def steps(self) -> Callable[..., Iterator[Any]]:
        """The generator of iterates, which takes a problem, a start and an earlier memory."""
        module: Any = import_module(f".._core.solvers.{self.function}", __package__)
        return getattr(module, self.function)


_CONVEX = ("adaptive", "max_iter", "tol")
SOLVERS = {
    "admm": Solver("admm", 300, 7e-4, (46, 4), (*_CONVEX, "bounds"), portable=True),
    "mfista": Solver(
        "mfista",
        200,
        1e-4,
        (78, 8),
        (*_CONVEX, "bounds", "differences", "inner_iter", "continuation"),
    ),
    "irls": Solver(
        "irls",
        50,
        5e-4,
        (72, 8),
        (*_CONVEX, "differences", "inner_iter", "preconditioner"),
        poisson=False,
    ),
    "annealing": Solver(
        "annealing",
        200,
        0.0,
        (72, 8),
        ("max_iter", "bounds", "order", "deterministic"),
        convex=False,
        poisson=False,
    ),
    "richardson-lucy": Solver(
        "richardson_lucy", 30, 0.0, (48, 0), ("max_iter", "bounds"), convex=False, portable=True
    ),
}
CONVEX = tuple(name for name, solver in SOLVERS.items() if solver.convex)


FEWEST_FRAMES = 3
"""A movie needs so many time points to be restored as a whole."""


def heeds(solver: str, setting: str) -> bool:
    return setting in SOLVERS[solver].uses or not any(setting in s.uses for s in SOLVERS.values())


class Choices(Smoothing, Protocol):
    """The settings that a solver may be unable to honour."""

    @property
    def solver(self) -> str: ...
    @property
    def differences(self) -> str: ...
    @property
    def noise(self) -> object: ...
    @property
    def adaptive(self) -> object: ...
    @property
    def bounds(self) -> object: ...
    @property
    def tau(self) -> object: ...


def chosen_solver(settings: Choices) -> str:
    """The solver that will run: the one named, or the fastest that fits."""
    if settings.solver != "auto":
        return settings.solver
    if settings.regularizer == "geman-yang":
        return "annealing"
    return "mfista" if settings.differences == "neumann" else "admm"


def check_combination(settings: Choices, ndim: int | None = None) -> None:
    """Raise a ValueError if the solver cannot honour the settings, in `ndim` axes if known."""
    solver = chosen_solver(settings)
    if (solver == "annealing") != (settings.regularizer == "geman-yang"):
        raise ValueError(
            f"The {solver} solver cannot minimise the {settings.regularizer} regularizer: "
            'annealing and geman-yang work only with each other. Use solver="auto".'
        )
    if settings.differences == "neumann" and not heeds(solver, "differences"):
        raise ValueError(
            f"The {solver} solver cannot use Neumann differences. "
            'Use differences="wrap", or the mfista or irls solver.'
        )
    noises = items_of(settings.noise) or [settings.noise]
    if not SOLVERS[solver].poisson and any(one not in ("auto", "gaussian") for one in noises):
        raise ValueError(
            f"The {solver} solver has no Poisson term. "
            'Use noise="gaussian", or the admm or mfista solver.'
        )
    if settings.adaptive is True and not heeds(solver, "adaptive"):
        raise ValueError(f'The {solver} solver has no brightness weighting. Use adaptive="auto".')
    if solver == "irls":
        _check_irls(settings, ndim)
    if solver == "richardson-lucy":
        _check_richardson_lucy(settings)
    if (
        solver not in CONVEX
        and isinstance(settings.bounds, tuple)
        and settings.bounds[1] is not None
    ):
        raise ValueError(
            f"The {solver} solver cannot keep an upper bound. "
            "Leave that end open, or use the admm or mfista solver."
        )


def check_ties(settings: Any) -> None:
    """Raise a ValueError if the solver of these `Settings` cannot tie or move frames as asked."""
    solver = chosen_solver(settings)
    for name in ("temporal", "crosstalk"):
        if getattr(settings, name) and solver != "admm":
            raise ValueError(
                f"The {solver} solver restores one frame at a time, so it cannot use {name}. "
                f"Use the admm solver, or leave {name} out."
            )
    for name in ("stabilise", "alignment"):
        if getattr(settings, name) and (solver == "annealing" or settings.boundary == "periodic"):
            raise ValueError(
                f"{name} moves the field, which needs a free boundary and a solver other than "
                f"annealing. Change those, or leave {name} out."
            )


def _check_irls(settings: Choices, ndim: int | None) -> None:
    if isinstance(settings.bounds, tuple):
        raise ValueError(
            "The irls solver cannot keep bounds. Use bounds=None, or the admm or mfista solver."
        )
    spectral_2d = math.isinf(settings.p) and ndim != 3
    if settings.regularizer == "hessian" and settings.p != 2 and not spectral_2d:
        raise ValueError(
            f"The irls solver cannot use p={settings.p:g} here: it handles p=2, and p=inf in 2-D. "
            "Use the admm or mfista solver."
        )


def _check_richardson_lucy(settings: Choices) -> None:
    if settings.regularizer != "hessian":
        raise ValueError(
            f"Richardson-Lucy has no regularizer, so it cannot use {settings.regularizer}. "
            "Leave the regularizer out, or choose another solver."
        )
    if settings.tau not in ("auto", 0):
        raise ValueError(
            "Richardson-Lucy has no tau: it smooths by stopping early. "
            'Use tau="auto" and set max_iter, or choose another solver.'
        )


CORRECTIONS = {
    "hot-pixels": "Hot, dead and warm pixels, and cosmic-ray spikes, count as unobserved.",
    "borders": "Padding left by registration or deskewing counts as unobserved.",
    "flicker": "A lamp that varied from plane to plane is evened out.",
    "bleaching": "The fading of a widefield stack along z is evened out.",
    "stripes": "The offsets of a camera's rows and columns are subtracted.",
    "dim-frames": "It changes nothing, since the weights smooth any frame by its own light.",
    "wrap-around": "Values that a subtraction took below zero, and so to the top, are restored.",
    "scan-offset": "The odd and even rows of a two-way scan are moved so that they meet.",
}
"""Each name, which is also the kind of its notice, and what it does."""


def checked_corrections(value: Any) -> Any:
    """The setting as "auto", a truth value, or names in the order of `CORRECTIONS`."""
    items = items_of(value)
    if items is None and not isinstance(value, str):
        if value is not None and value not in (True, False):
            raise ValueError(
                f'corrections is {value!r}. Use "auto", true, false, or some of: '
                f"{', '.join(CORRECTIONS)}."
            )
        return bool(value)
    if is_auto(value):
        return value
    given = [value] if items is None else items
    names = [one.replace("_", "-") if isinstance(one, str) else one for one in given]
    for name in names:
        check_word("correction", name, CORRECTIONS)
    return tuple(name for name in CORRECTIONS if name in names) or False


def wanted_corrections(settings: Any) -> tuple[str, ...]:
    """Those to look for under these `Settings`.

    Whoever states Gaussian noise and tau is after the papers' plain objective, and gets it.
    """
    if isinstance(settings.corrections, tuple):
        return settings.corrections
    taus = items_of(settings.tau) or (settings.tau,)
    plain = settings.noise == "gaussian" and not any(map(is_auto, taus))
    if settings.corrections is False or (plain and is_auto(settings.corrections)):
        return ()
    return tuple(CORRECTIONS)
