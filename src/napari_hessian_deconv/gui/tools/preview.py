"""The live preview: layers over the image that follow the settings and the view."""

from __future__ import annotations

import uuid
from dataclasses import replace
from typing import Any

from napari.layers import Image, Shapes

from ..._spec.result import Notice
from ..layers import view
from ..layers.contrast import SharedContrast
from ..layers.display import Appearance, add_quietly, discard
from ..layers.origin import made_of, record_of
from ..session import Session
from ..work.region_solve import Patch
from ..work.request import Request
from .drawing import drawing_layer
from .patch_feed import PatchFeed
from .showing import Showing

_REGION_LAYER = "Preview region"


class Preview:
    """Its slots are the numbers of the image's layers, which are several if it has channels."""

    def __init__(self, session: Session, showing: Showing) -> None:
        self._session, self._viewer, self._showing = session, session.viewer, showing
        self._feed = PatchFeed(session, self._show)
        self.layers: dict[str, Image] = {}
        self.drawn: Shapes | None = None
        """The layer whose last rectangle is previewed in place of the view."""
        self.whole_depth = False
        """Whether every plane under the view is wanted, as the side views do."""
        self.held = False
        """Whether it stands still, and stays on show only until a run has something better."""
        self._over: dict[str, Image] = {}
        self._shown: dict[str, Patch] = {}
        self._suiting: dict[str, SharedContrast] = {}
        self._stale = False
        session.changed.connect(self._follow)
        session.moved.connect(self._follow)
        session.inspector.learnt.connect(self._follow)
        session.removed.connect(self._on_removed)
        session.inserted.connect(self._on_inserted)
        showing.revealed.connect(self._on_revealed)

    @property
    def enabled(self) -> bool:
        return self._session.inspector.eager

    @property
    def layer(self) -> Image | None:
        """That of the current channel."""
        return self.layers.get(self._current_slot())

    @property
    def settled(self) -> bool:
        patches = self._shown.values()
        done = all(patch.settled and not patch.request.provisional for patch in patches)
        return bool(self.layers) and done and not self._feed.busy

    @property
    def covers_the_frame(self) -> bool:
        return bool(self.layers) and all(
            stop - start == patch.request.source.sizes[axis]
            for patch in self._shown.values()
            for axis, (start, stop) in patch.region.shown.items()
        )

    @property
    def notices(self) -> list[Notice]:
        return [notice for slot in sorted(self._shown) for notice in self._shown[slot].notices]

    def describe(self) -> str:
        search, patch = self._session.inspector.search, self._shown.get(self._current_slot())
        doing = "" if search is None else f" {search.label}: {search.fraction or 0:.0%}."
        if patch is None or not self.layers:
            return f"Preparing the preview.{doing}" if self._feed.busy or doing else ""
        if any(one.request.provisional for one in self._shown.values()):
            return f"A first guess.{doing}"
        part = " of the view's middle" if patch.region.reduced else ""
        return f"Preview{part}, {patch.strength}: {'settled.' if self.settled else 'working…'}"

    def enable(self, on: bool) -> None:
        if on:
            self._session.request()
            self._session.outdate_note()
        self._session.inspector.eager, self.held = on, False
        if on and self.layers:
            self._showing.reveal(list(self.layers.values()))
        elif not on:
            drawn, self.drawn = self.drawn, None
            self._clear(drawn)

    def hold(self) -> None:
        """Leave the cores to a run."""
        settled = self.settled
        self._session.inspector.eager, self.held = False, bool(self.layers)
        self._feed.stop()
        self._stale = not settled

    def give_way(self, *, finished: bool) -> None:
        """A run has a picture. One that is not finished replaces only an unsettled preview."""
        if not self.enabled and (finished or self._stale or not self.held):
            self.enable(False)

    def draw_region(self) -> None:
        """Let the user drag out the rectangle to preview or, if there is one, drop it."""
        if self.drawn is not None:
            discard(self._viewer, self.drawn)
            return
        self.enable(True)
        self.drawn = drawing_layer(self._session, _REGION_LAYER)
        self._viewer.layers.append(self.drawn)
        self.drawn.mode = "add_rectangle"
        self.drawn.events.data.connect(self._follow)

    def _current_slot(self) -> str:
        selection = self._session.selection
        known = selection.image in selection.channels
        return str(selection.channels.index(selection.image)) if known else ""  # type: ignore[arg-type]

    def _clear(self, *more: Any) -> None:
        layers = [*self.layers.values(), *filter(None, more)]
        self.layers, self._shown, self._over, self._suiting = {}, {}, {}, {}
        self._feed.stop()
        if layers:
            with self._session.arranging():
                discard(self._viewer, *layers)
            self._showing.select()

    def _wanted(self, request: Request) -> dict[str, Image]:
        """The image's layers that are seen, themselves or as a result; the current one first."""
        selection = self._session.selection
        assert selection.image is not None
        wanted = {self._current_slot(): selection.image}
        if "C" in request.recipe.only:
            return wanted
        made = (made_of(layer) for layer in self._showing.restored() if layer.visible)
        restored = {one.source for one in made if one}
        return wanted | {
            str(number): layer
            for number, layer in enumerate(selection.channels)
            if layer.visible or layer.unique_id in restored or layer in self._over.values()
        }

    def _follow(self) -> None:
        session = self._session
        if not self.enabled:
            return
        try:
            request = session.request()
        except ValueError:
            # The session shows why. A preview of other settings than those shown would mislead.
            request = None
        wanted = {} if request is None else self._wanted(request)
        if self._over and wanted != self._over:
            self._over = {}
            session.mailbox.post(self._restart)
        elif request is not None and (self._over or not self.layers):
            self._over = wanted
            self._ask(request)

    def _ask(self, request: Request) -> None:
        session, source = self._session, request.source
        box = view.visible_box(self._viewer, session.selection.image, source, self.drawn)
        if box is None:
            return
        if self.whole_depth and "Z" in box and not request.recipe.plane_by_plane:
            # The canvas holds one plane or, after napari's axes are rolled, one row or column.
            thin = [axis for axis, (start, stop) in box.items() if stop - start == 1]
            box = {**box, **{axis: (0, source.sizes[axis]) for axis in ("Z", *thin)}}
        requests = {}
        for slot in self._over:
            own = request.at({"C": int(slot)}) if source.split else request
            requests[slot] = replace(own, provisional=not session.cache.ready(own))
        was_busy = self._feed.busy
        self._feed.want(requests, box)
        if self._feed.busy != was_busy:
            session.progressed.emit()

    def _restart(self) -> None:
        """Layers are not removed from within napari's events, which may be about the layers."""
        self._clear()
        self._follow()

    def _show(self, patch: Patch) -> None:
        if patch.slot not in self._over:
            return
        self._shown[patch.slot] = patch
        if self.layers:
            self._redraw(patch)
        elif self._shown.keys() == self._over.keys():
            self._add_layers()
        self._session.progressed.emit()

    def _appearance(self, patch: Patch) -> Appearance:
        return Appearance(self._over[patch.slot], patch.request.source.part_axes)

    def _add_layers(self) -> None:
        group, layers = uuid.uuid4().hex, self._viewer.layers
        for slot in sorted(self._over, key=int):
            patch = self._shown[slot]
            look = self._appearance(patch)
            # The lowest hides the input under it, and the other channels are laid over that one.
            blending = self._over[slot].blending if self.layers else "translucent_no_depth"
            layer = self.layers[slot] = look.layer(
                patch.picture, f"{look.name} preview", "preview", blending=blending
            )
            contrast = self._showing.enrol(layer, self._over[slot], group)
            if len(contrast.layers) == 1:
                self._suiting[slot] = contrast
                self._suit(patch)
            with self._session.arranging():
                below = layers.index(self.drawn) if self.drawn is not None else None
                add_quietly(self._viewer, layer, below)
        self._showing.reveal(list(self.layers.values()))
        self._session.updated.emit()

    def _redraw(self, patch: Patch) -> None:
        self._appearance(patch).show(self.layers[patch.slot], patch.picture)
        self._suit(patch)

    def _suit(self, patch: Patch) -> None:
        if patch.slot in self._suiting:
            self._suiting[patch.slot].suit(self._appearance(patch).limits(patch.picture))
            # From here on the contrast holds still, so that only the smoothing changes the look.
            if patch.settled and not patch.request.provisional:
                del self._suiting[patch.slot]

    def _on_inserted(self, layer: Any) -> None:
        """A result that is opened is to be looked at, and not restored once more."""
        if self.enabled and isinstance(layer, Image) and record_of(layer) is not None:
            self._end_later()

    def _on_revealed(self, group: list[Image]) -> None:
        own = list(self.layers.values())
        if own and group[0] not in own and not any(layer.visible for layer in own):
            self.enable(False)

    def _on_removed(self, layer: Any) -> None:
        if layer is self.drawn:
            self.drawn = None
        elif layer in self.layers.values():
            self._end_later()

    def _end_later(self) -> None:
        self._session.inspector.eager = self.held = False
        self._over = {}
        self._feed.stop()
        self._session.mailbox.post(self._restart)
