"""Released names that the package no longer uses, built on what replaced them."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def moved_to(module: str, **homes: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module whose released names now live where it cannot import them."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new = homes[name].partition(":")
        return getattr(import_module(f"..{home}", __name__), new or name)

    return find
