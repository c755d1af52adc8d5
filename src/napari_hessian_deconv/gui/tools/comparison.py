"""Compare: the input, Richardson-Lucy, TV and Hessian side by side, each with its own strength."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from napari.layers import Image

from ..session import Session
from ..work.methods import RICHARDSON_LUCY
from .panel_filler import PanelFiller
from .panel_grid import Panel, PanelGrid
from .runs import Inputs, Runs, record_in
from .showing import Showing

_USUAL = (RICHARDSON_LUCY, "tv", "hessian")


class Comparison:
    """The current method is the chosen panel's."""

    def __init__(self, session: Session, showing: Showing, runs: Runs) -> None:
        self._session, self._viewer = session, session.viewer
        self._showing, self._runs = showing, runs
        self._grid = PanelGrid(session)
        self._filler = PanelFiller(session, self._grid)
        self.redrawn, self.leaving = self._grid.redrawn, self._grid.closing
        self.also_kept: set[str] = set()
        """The methods that Keep takes besides the chosen one."""
        self._method_before = session.form.method
        self._first: Image | None = None
        self._filler.failed.connect(self._give_up)
        session.changed.connect(self._follow)
        session.moved.connect(self._follow)
        session.removed.connect(self._on_removed)
        session.selected.connect(self._on_selected)

    @property
    def methods(self) -> tuple[str, ...]:
        return self._filler.methods

    @property
    def active(self) -> bool:
        return bool(self.methods)

    @property
    def panels(self) -> dict[str, Panel]:
        return self._grid.panels

    def enter(self) -> None:
        session = self._session
        session.activity.check_free()
        self.leave()
        methods = tuple(dict.fromkeys((*_USUAL, session.form.method)))
        for method in methods:
            session.request(method)
        session.activity.curves.clear()
        self._first, self._method_before = session.selection.channels[0], session.form.method
        self.also_kept = set()
        self._grid.open()
        self._filler.start(methods)

    def describe(self) -> str:
        if self._filler.patching:
            return "The chosen panel is following the slider…"
        return "Click a panel to choose it, and drag the slider."

    def leave(self) -> None:
        """Put the viewer, and the method, back as they were."""
        self._filler.stop()
        if self._grid.is_open:
            self._session.note, self._session.form.method = None, self._method_before
            self._grid.close()

    def _give_up(self) -> None:
        note = self._session.note
        self.leave()
        self._session.note = note

    @property
    def kept(self) -> list[str]:
        """The methods that Keep takes, the chosen one last."""
        chosen = self._session.form.method
        return [*(one for one in self.methods if one in self.also_kept - {chosen}), chosen]

    def keep(self, then: Callable[[], None] | None = None) -> None:
        """Leave with the results of `kept`. Those whose panel is not the whole result are run."""
        session, methods = self._session, self.kept
        panels = {method: self.finished_panel(method) for method in methods}
        ready = [(self.as_result(p), p.made) for p in panels.values() if p and p.made]
        self.leave()
        session.form.method = methods[-1]
        for layer, made in ready:
            inputs = Inputs.of(session, made.request)
            self._showing.enrol(layer, inputs.restored[0], uuid.uuid4().hex)
            with session.arranging():
                self._viewer.layers.append(layer)
            self._runs.adopt([layer], inputs, made)
            self._showing.reveal([layer])
        self._run_each([method for method, panel in panels.items() if panel is None], then)

    def _run_each(self, methods: list[str], then: Callable[[], None] | None) -> None:
        if methods:
            self._runs.start(methods[0], partial(self._run_each, methods[1:], then))
        elif then is not None:
            then()

    def finished_panel(self, method: str) -> Panel | None:
        """A method's panel, if it holds all that a run would give."""
        request, panel = self._session.request(method), self.panels.get(method)
        settings = request.recipe.settings
        whole = all(request.source.sizes[axis] == 1 for axis in request.frame)
        whole &= not (settings.deskew or settings.region)
        return panel if whole and panel and panel.holds(request) else None

    def as_result(self, panel: Panel) -> Image:
        """A new layer with a finished panel's pixels and record, which is not in the viewer."""
        made = panel.made
        assert made is not None
        look = Inputs.of(self._session, made.request).looks[0]
        picture = replace(panel.picture, data=panel.picture.data.copy())
        name, limits = f"{look.name} {made.titles[0]}", look.limits(picture)
        layer = look.layer(picture, name, "result", contrast_limits=limits)
        record_in([layer], made)
        return layer

    def _follow(self) -> None:
        if self.active and self._first not in self._session.selection.channels[:1]:
            self._break_off()
        self._filler.follow()

    def _on_selected(self, layer: Any) -> None:
        """Clicking a panel's layer chooses its method, as the dock's list does."""
        for method in self.methods:
            if method in self.panels and self.panels[method].layer is layer:
                self._session.form.method = method

    def _on_removed(self, layer: Any) -> None:
        if layer in self._grid.layers:
            self._break_off()

    def _break_off(self) -> None:
        """Stop at once, but leave later: layers are not removed from within napari's events."""

        def leave() -> None:
            if self._grid.is_open and not self.active:
                self.leave()
                self._session.refresh()
                self._session.say("The comparison ended, because its image or a panel is gone.")

        self._filler.stop()
        self._session.mailbox.post(leave)
