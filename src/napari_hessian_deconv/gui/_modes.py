"""What the canvas is used for. One mode owns it at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from .session import Session

RESULTS = "results"
"""The user's own layers and the results, which are on show when no other mode is."""


@dataclass(frozen=True)
class Mode:
    """A tool that puts passing layers on the canvas."""

    is_on: Callable[[], bool]
    leave: Callable[[], None]
    describe: Callable[[], str]
    """What is on show, in a line."""


class Modes:
    """Whichever mode came on last is the current one, and every other is left.

    So no tool knows of another. A mode may end by itself, as when its layer is deleted.
    """

    def __init__(self, session: Session, modes: Mapping[str, Mode]) -> None:
        self._session, self._modes, self._owner = session, modes, RESULTS
        session.updated.connect(self._follow)

    def _on(self) -> list[str]:
        return [name for name, mode in self._modes.items() if mode.is_on()]

    @property
    def current(self) -> str:
        newer = [name for name in self._on() if name != self._owner]
        return (newer or self._on() or [RESULTS])[0]

    def describe(self) -> str:
        return "" if self.current == RESULTS else self._modes[self.current].describe()

    def enter(self, name: str) -> None:
        """Clear the canvas for a mode, which the caller then starts."""
        self._owner = name
        for other in self._on():
            if other != name:
                self._modes[other].leave()

    def _follow(self) -> None:
        """A mode that waits for a task comes on later, and another may have begun meanwhile."""
        if len(self._on()) > 1:
            self._session.mailbox.post(self._settle)  # No layer is removed within napari's events.
        else:
            self._owner = self.current

    def _settle(self) -> None:
        if len(self._on()) > 1:
            self.enter(self.current)
            self._session.refresh()
