"""Released names. A run always starts afresh, so that its recorded settings give it again."""

from typing import Any


class Begun:
    def __init__(self, planned: Any, cut: Any, tuning: Any, psf: Any, run: Any) -> None:
        self.planned, self.frame, self._run = planned, cut.frame.number, run
        self.image, self.result = run.image, run.result

    def __iter__(self) -> Any:
        return iter(self._run)


def carrying_on(planned: Any, begun: Any) -> Any:
    return planned
