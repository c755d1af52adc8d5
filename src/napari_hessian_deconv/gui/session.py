"""The state of one dock: its layers, its form, and its last note. It keeps up with the viewer."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from psygnal import Signal

from .._spec.result import Tuning
from .activity import Activity, explain
from .form import Form
from .inspector import Inspector
from .layers import view
from .layers.origin import ROLE
from .layers.rescaling import Steps, rescale
from .layers.selection import Selection
from .layers.watcher import CONTENT_EVENTS, Watcher
from .requests import make_request
from .work.cache import Cache
from .work.inspection import Findings
from .work.layer_image import LayerImage
from .work.request import Request
from .work.updates import Note
from .work.workers import Mailbox, Worker


class Session:
    """Every tool reads it and listens to it. It knows none of them."""

    changed = Signal()
    """The user, or the layers, changed what would be run."""
    moved = Signal()
    """The user looks elsewhere."""
    updated = Signal()
    """There is something new to show, although the same would be run."""
    progressed = Signal()
    restyled = Signal()
    """A layer has other pixels, contrast or visibility."""
    selected = Signal(object)
    inserted = Signal(object)
    """A layer that is not the dock's own has come."""
    removed = Signal(object)
    """A layer has left the viewer."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.form, self.selection = Form(), Selection(viewer.layers)
        self.cache, self.mailbox = Cache(), Mailbox()
        self.workers: list[Worker] = []
        self.activity = Activity(self.worker("task"))
        self.inspector = Inspector(
            self.request, self.cache, self.worker("inspection"), self.activity
        )
        self.activity.noted.connect(self._take_note)
        for part in (self.activity, self.inspector):
            part.updated.connect(self.updated)
            part.progressed.connect(self.progressed)
        self.activity.updated.connect(self.inspector.follow)
        self._note: Note | None = None
        self._note_about: Hashable = None
        self.borrowed = False
        """Whether a tool has hidden the user's layers, to show its own."""
        self._arranging = False
        self._requests: dict[str, Request] | None = None
        self._first_layer: Any = None
        self._colour, self._frame = 0, None
        self._watcher = watcher = Watcher(viewer)
        watcher.inserted.connect(self._on_inserted)
        watcher.removed.connect(self._on_removed)
        watcher.activated.connect(self._on_active)
        watcher.edited.connect(self._on_edited)
        watcher.restyled.connect(self._on_restyled)
        watcher.moved.connect(self._on_moved)
        self.selection.follow(viewer.layers.selection.active)

    def close(self) -> None:
        self._watcher.close()
        signals = self.changed, self.moved, self.updated, self.progressed, self.restyled
        for signal in (*signals, self.activity.updated, self.inspector.learnt):
            signal.disconnect()
        self.mailbox.close()
        for worker in self.workers:
            worker.cancel()
        self.cache.forget_pixels()

    def worker(self, name: str) -> Worker:
        self.workers.append(Worker(name, self.mailbox))
        return self.workers[-1]

    @property
    def findings(self) -> Findings | None:
        return self.inspector.findings

    @property
    def problem(self) -> Note | None:
        """Why a run would not start."""
        return self.inspector.problem

    @property
    def note(self) -> Note | None:
        """How the last thing that the user asked for went. It leaves with its image."""
        return self._note

    @note.setter
    def note(self, note: Note | None) -> None:
        layers = self.selection.channels[:1]
        present = layers and layers[0] in self.viewer.layers
        self._note, self._note_about = note, layers[0].unique_id if present else None

    def _take_note(self, note: Note | None) -> None:
        self.note = note

    def outdate_note(self) -> None:
        """Drop the last note, since what it was about is no longer on show."""
        if self.note is not None and self.note.level != "error":
            self.note = None

    @contextmanager
    def arranging(self) -> Iterator[None]:
        """Within this, a layer that comes to be selected is not the user's choice."""
        before, self._arranging = self._arranging, True
        try:
            yield
        finally:
            self._arranging = before

    @contextmanager
    def unchanging(self) -> Iterator[None]:
        """Within this nothing is set, so each method's request is made only once."""
        before, self._requests = self._requests, {}
        try:
            yield
        finally:
            self._requests = before

    def say(self, text: str, level: Any = "info") -> None:
        self.note = Note(text, level)
        self.updated.emit()

    def fail(self, error: Exception) -> None:
        self.say(explain(error), "error")

    @contextmanager
    def intent(self) -> Iterator[None]:
        """Carry out something that the user wants. If it fails, the dock says why."""
        self._drop_error()
        try:
            yield
        except Exception as error:
            self.fail(error)
        self.refresh()

    def _drop_error(self) -> None:
        if self.note is not None and self.note.level == "error":
            self.note = None

    def refresh(self) -> None:
        """Catch up with the layers and the form."""
        self.selection.update()
        first = self.selection.channels[0].unique_id if self.selection.channels else None
        if first != self._first_layer:
            self._first_layer, self._colour = first, 0
            self.form.turn_to(first)
            if first != self._note_about:
                self.note = None
        self._frame = self._shown_frame()
        self.inspector.follow()
        self.changed.emit()
        self.updated.emit()

    @property
    def source(self) -> LayerImage:
        if self.selection.source is None:
            raise ValueError(self.selection.fault or "There is no image. Open one, or a sample.")
        return self.selection.source

    def position(self) -> dict[str, int]:
        source, image = self.source, self.selection.image
        position = view.position(self.viewer, image, source)
        if source.split:
            position["C"] = self.selection.channels.index(image)  # type: ignore[arg-type]
        for axis in set(source.channel_axes) - set(position):
            position[axis] = min(self._colour, source.sizes[axis] - 1)
        return position

    @property
    def channel(self) -> int:
        return self.source.channel_at(self.position()) if self.selection.source else 0

    def choose_channel(self, channel: int) -> None:
        source, image = self.source, self.selection.image
        assert image is not None
        for axis, index in source.channel_index(channel).items():
            along = source.part_axes.find(axis)
            if along < 0:
                self.selection.image = self.selection.channels[index]
            elif along >= image.ndim:
                self._colour = index
            else:
                view.go_to(self.viewer, image, along, index)

    def set_voxel_size(self, voxel_size_um: dict[str, float]) -> None:
        """Overrule the image's own along these axes only, also in the viewer."""
        selection, first = self.selection, self.selection.channels[0]
        selection.correct(voxel_size_um=voxel_size_um)
        own = selection.own_steps.setdefault(first.unique_id, Steps.of(first))
        steps = own.calibrated(self.source.part_axes, voxel_size_um)
        helpers = [*selection.psf_layers(), *filter(None, [selection.mask])]
        rescale(self.viewer, selection.channels, steps, helpers)

    def request(self, method: str | None = None) -> Request:
        """What is to be run now. Raises a ValueError that says what is missing."""
        method, made = method or self.form.method, {} if self._requests is None else self._requests
        if method not in made:
            place = self.source, self.position()
            made[method] = make_request(self.form, self.selection, *place, method)
        return made[method]

    def _runnable(self, method: str | None = None) -> Request | None:
        try:
            return self.request(method)
        except ValueError:
            return None

    def known(self, *, searched: bool, method: str | None = None) -> Tuning | None:
        """The current channel's noise and, if `searched`, automatic strength, if they are known."""
        if (request := self._runnable(method)) is None:
            return None
        found = self.cache.known(request, request.channel, searched=True)
        return found or self.cache.known(request, request.channel, searched=searched)

    def _on_inserted(self, layer: Any) -> None:
        # One of the dock's own layers is no input, so the same would still be run.
        if ROLE not in layer.metadata:
            self._drop_error()
            self.inserted.emit(layer)
            self.refresh()

    def _on_removed(self, layer: Any) -> None:
        self.selection.revisions.pop(layer.unique_id, None)
        if layer.metadata.get(ROLE) == "result" and not self._arranging:
            self.outdate_note()
        self.removed.emit(layer)
        self.refresh()
        if layer.metadata.get(ROLE) in (None, "result"):
            self.cache.forget_pixels(keep=self._runnable())

    def _on_restyled(self, what: str) -> None:
        self.restyled.emit()
        if what == "visible" and not self._arranging:
            self.mailbox.post(self.updated.emit)

    def _on_active(self, layer: Any) -> None:
        if self._arranging:
            return
        before = self.selection.image, self.form.method
        self.selection.follow(layer)
        self.selected.emit(layer)
        if (self.selection.image, self.form.method) == before:
            self.mailbox.post(self.updated.emit)
        else:
            self.refresh()

    def _on_edited(self, layer: Any, what: str) -> None:
        if what == "paint":  # napari may tell of a stroke before it has changed the pixels.
            self.mailbox.post(partial(self._on_layer_changed, layer, what))
        else:
            self._on_layer_changed(layer, what)

    def _on_layer_changed(self, layer: Any, what: str) -> None:
        selection = self.selection
        if what in CONTENT_EVENTS:
            selection.revisions[layer.unique_id] += 1
            if layer not in (*selection.channels, *selection.psf_layers(), selection.mask):
                return
        self.refresh()

    def _shown_frame(self) -> Any:
        position = self.position() if self.selection.source else {}
        return {axis: index for axis, index in position.items() if axis not in "ZYX"}

    def _on_moved(self) -> None:
        if self.selection.image not in self.viewer.layers:
            return
        if self._shown_frame() != self._frame:
            self.refresh()
        self.moved.emit()
