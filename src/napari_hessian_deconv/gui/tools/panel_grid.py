"""The layers of a comparison, in napari's grid. The results share one contrast."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from napari.layers import Image
from psygnal import Signal

from ..layers.display import Appearance, AutoContrast, add_quietly, discard, set_limits
from ..layers.viewer_state import ViewerState
from ..session import Session
from ..work.comparing import INPUT, PanelUpdate
from ..work.methods import METHODS
from ..work.region_solve import Patch
from ..work.request import Request
from ..work.solving import Finished
from ..work.updates import Picture
from .panel_pointer import PanelPointer

_LINKED = ("contrast_limits", "gamma")


@dataclass
class Panel:
    """One cell of the grid."""

    layer: Image
    picture: Picture
    made: Finished | None = None
    """Set while the layer holds nothing but that result."""
    patched: bool = False

    def holds(self, request: Request) -> bool:
        return self.made is not None and self.made.request.frame_key == request.frame_key


class PanelGrid:
    """It has the viewer to itself from `open` to `close`."""

    redrawn = Signal()
    """A panel has new pixels."""
    closing = Signal()

    def __init__(self, session: Session) -> None:
        self._session, self._viewer = session, session.viewer
        self.panels: dict[str, Panel] = {}
        self._pointer = PanelPointer(session, lambda: self.layers)
        self._before: ViewerState | None = None
        self._leading: str | None = None
        """The panel whose first result sets the contrast of all results."""
        self._channel = 0
        """The channel that the contrast suits."""
        session.changed.connect(self._mark)

    @property
    def is_open(self) -> bool:
        return self._before is not None

    @property
    def layers(self) -> list[Image]:
        return [panel.layer for panel in self.panels.values()]

    @property
    def complete(self) -> bool:
        """Whether every panel has its layer. The input's comes last."""
        return INPUT in self.panels

    def open(self) -> None:
        self._before, self._session.borrowed = ViewerState(self._viewer), True

    def close(self) -> None:
        """Put the viewer back as it was."""
        before, layers = self._before, self.layers
        self.panels, self._before = {}, None
        assert before is not None
        self._pointer.stop()
        # napari builds the grid anew for each layer that leaves it.
        self._viewer.canvas.grid.enabled = False
        self.closing.emit()
        if len(layers) > 1:
            self._viewer.layers.unlink_layers(layers, (*_LINKED, "colormap"))
        with self._session.arranging():
            discard(self._viewer, *layers)
            before.restore()
        self._session.borrowed = False

    def show(self, frame: PanelUpdate) -> None:
        panel = self.panels.get(frame.slot)
        look = Appearance(self._session.selection.image, self._session.source.part_axes)
        if panel is None:
            panel = self._add_panel(frame, look)
        elif frame.made is not None or frame.key is None or not panel.patched:
            look.show(panel.layer, frame.picture)
            panel.picture, panel.made, panel.patched = frame.picture, frame.made, False
            if frame.slot == INPUT and self._session.channel != self._channel:
                self._lead()
                self._contrast.suit(frame.picture.limits)
                set_limits(panel.layer, frame.picture.limits)
        else:
            return
        # napari takes its time over each of these, so each gets a turn of its own.
        turns = [partial(self._entitle, panel, frame.title)]
        if frame.key is not None and frame.slot == self._leading:
            turns.append(partial(self._contrast.suit, frame.picture.limits))
            self._leading = None if frame.made else self._leading
        self._session.mailbox.post_next(*turns, self.redrawn.emit)

    def _entitle(self, panel: Panel, title: str) -> None:
        if panel.layer in self.layers and panel.layer.name != title:
            panel.layer.name = title

    def _add_panel(self, frame: PanelUpdate, look: Appearance) -> Panel:
        viewer = self._viewer
        if not self.panels:
            for layer in viewer.layers:
                layer.visible = False
        # One channel of an overlay is easier to judge in grey, and the panels may turn to another.
        grey = {"colormap": "gray"} if self._session.source.split else {}
        layer = look.layer(frame.picture, frame.title, "panel", blending="translucent", **grey)
        with self._session.arranging():
            add_quietly(viewer, layer)
        panel = self.panels[frame.slot] = Panel(layer, frame.picture)
        if frame.slot == INPUT:
            self._arrange()
        return panel

    def _arrange(self) -> None:
        viewer = self._viewer
        recorded = self.panels[INPUT]
        viewer.layers.link_layers(self.layers, ("colormap",))
        # The input is several times dimmer than a result, and would be lost at that contrast.
        viewer.layers.link_layers(
            [one for one in self.layers if one is not recorded.layer], _LINKED
        )
        for layer in self.layers:
            set_limits(layer, recorded.picture.limits)
        self._lead()
        # Counted from the top of the list, the cells do not depend on the hidden layers below.
        viewer.canvas.grid.update({"stride": -1, "shape": (-1, -1), "spacing": 2, "enabled": True})
        for layer in self.layers:
            self._session.mailbox.post(partial(self._label, layer))
        self._pointer.start()
        self._mark()
        assert self._before is not None
        self._before.show_the_same_field()

    def _lead(self) -> None:
        """Have the next result set the contrast. Time points keep theirs, to stay comparable."""
        self._leading, self._channel = self._session.form.method, self._session.channel
        layer = self.panels[self._leading].layer
        layer.gamma = self._session.selection.channels[0].gamma
        self._contrast = AutoContrast(layer)

    def _label(self, layer: Image) -> None:
        if layer in self.layers:
            layer.name_overlay.visible = True

    def _mark(self) -> None:
        if self.complete and (chosen := self.panels.get(self._session.form.method)):
            self._pointer.mark(chosen.layer)

    def patch(self, patch: Patch) -> None:
        panel, picture = self.panels[patch.slot], patch.picture
        axes = patch.request.source.part_axes
        starts = [
            (picture.corner.get(axis, 0) - panel.picture.corner.get(axis, 0))
            * picture.zoom.get(axis, 1)
            for axis in axes
        ]
        index = tuple(slice(a, a + n) for a, n in zip(starts, picture.data.shape, strict=True))
        panel.picture.data[index] = picture.data
        panel.made, panel.patched = None, True
        panel.layer.refresh(extent=False, thumbnail=patch.settled)
        self._entitle(panel, f"{METHODS[patch.slot]}, {patch.strength}")
        self.redrawn.emit()
