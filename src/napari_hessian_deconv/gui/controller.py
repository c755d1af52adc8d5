"""All that the dock can do, without Qt: the session, and the tools that work on it."""

from __future__ import annotations

import logging
import math
from functools import cache
from typing import Any

import numpy as np
from app_model.types import KeyBinding
from napari.layers import Image

from .._spec.result import Notice
from . import preferences
from .layers.display import mask_layer
from .layers.origin import pixels
from .session import Session
from .tools import advice, drawing
from .tools.comparison import Comparison
from .tools.files import Files
from .tools.folders import Folders
from .tools.inputs import InputLayers
from .tools.preview import Preview
from .tools.profiles import ProfileTool
from .tools.psfs import BeadTool, PsfTool
from .tools.residual import show_residual
from .tools.runs import Runs
from .tools.saving import Saving
from .tools.showing import Showing
from .tools.side_views import SideViews
from .tools.simulation import Simulation
from .tools.sweep import SweepTool
from .work.garbage import COLLECTOR
from .work.methods import RICHARDSON_LUCY, USUAL_ITERATIONS, Strength, amount, factor_of, scaled

FLICK_KEY = "B"


class Controller:
    """What the panels read, and forward the user's intent to."""

    def __init__(self, viewer: Any) -> None:
        self.session = session = Session(viewer)
        self.form, self.selection = session.form, session.selection
        self.showing = Showing(session)
        self.inputs = InputLayers(session, self.showing)
        self.preview = Preview(session, self.showing)
        self.runs = Runs(session, self.showing, self.preview)
        self.comparison = Comparison(session, self.showing, self.runs)
        self.saving = Saving(session, self.showing, self.runs, self.comparison)
        self.side_views = SideViews(session, self.showing, self.preview, self.comparison)
        self.psfs, self.beads = PsfTool(session), BeadTool(session)
        self.sweep = SweepTool(session)
        self.profile = ProfileTool(session, self.comparison)
        self.simulation = Simulation(session, self.runs, self.comparison)
        self.files, self.folders = Files(session), Folders(session)
        viewer.bind_key(FLICK_KEY, self._on_flick_key, overwrite=True)
        self.closed = False
        preferences.recall(self.form)
        self.tick()
        _compile_kernels()

    @property
    def at_rest(self) -> bool:
        """Whether no work is going on, nor waiting to be shown."""
        return all(worker.at_rest for worker in self.session.workers) and self.session.mailbox.empty

    def tick(self) -> None:
        """To be called a few times a second."""
        if not self.closed:
            COLLECTOR.tend(self)

    def run(self) -> None:
        self.beads.put_away()
        self.runs.start()
        self.sweep.put_away()

    def compare(self) -> None:
        self.session.activity.check_free()
        self.session.request()
        self.sweep.put_away()
        self.beads.put_away()
        self.preview.enable(False)
        self.profile.put_away()
        self.comparison.enter()

    def cancel(self) -> None:
        """Stop the task or, if there is none, the preview and the search that it waits for."""
        if self.session.activity.busy:
            self.session.activity.cancel()
        else:
            self.preview.enable(False)

    def status(self) -> str:
        """What is on show, in a line."""
        if self.comparison.active:
            return self.comparison.describe()
        if self.beads.active:
            return self.beads.describe()
        if self.showing.before:
            return f"Before: the image as it was recorded. {FLICK_KEY} shows it restored."
        if self.preview.enabled:
            return self.preview.describe()
        result, image = self.runs.current, self.selection.image
        if result is None or image not in result.inputs.restored:
            return ""
        return f"On show: {result.made.titles[result.inputs.restored.index(image)]}."

    def notices(self) -> list[Notice]:
        """What there is to know of the image, and of what is on show of it."""
        result, panel = self.runs.current, self.comparison.panels.get(self.form.method)
        made = result.made if result and result.inputs.image == self.selection.channels else None
        return advice.notices(self.session, panel.made if panel else made, self.preview.notices)

    def choose_channel(self, channel: int) -> None:
        self.session.choose_channel(channel)
        if not self.session.borrowed:
            self.showing.select()

    def choose_method(self, method: str) -> None:
        self.form.method = method
        if self.showing.restored() and not self.showing.before:
            self._answer()

    def _answer(self) -> None:
        """Have the picture follow the strength. A comparison's panels do so of themselves."""
        if self.preview.enabled and not self.showing.before and self.sweep.layer is None:
            self.showing.select()
        elif not self.comparison.active and self.session.problem is None:
            self.sweep.put_away()
            self.set_preview(True)

    def _on_flick_key(self, _: Any) -> None:
        if not self.session.borrowed:
            with self.session.intent():
                self.showing.flick()

    def set_preview(self, on: bool) -> None:
        self.beads.put_away()
        self.preview.enable(on)

    def toggle_beads(self) -> None:
        self.preview.enable(False)
        self.beads.toggle()

    def show_residual(self) -> None:
        show_residual(self.session, self.runs)

    def paint_mask(self) -> None:
        """Add a Labels layer of one plane, whose painted pixels are ignored in every plane."""
        image = self.selection.image
        if image is None:
            raise ValueError("There is no image to mask. Open one first.")
        plane = pixels(image).shape[image.ndim - 2 : image.ndim]
        layer = mask_layer(image, np.zeros(plane, np.uint8))
        self.session.viewer.layers.append(layer)
        layer.mode, self.selection.mask = "paint", layer

    @property
    def strength(self) -> Strength:
        """Of the current method and channel."""
        return self.form.strength(self.form.method, self.session.channel)

    @strength.setter
    def strength(self, strength: Strength) -> None:
        self.form.set_strength(self.form.method, self.session.channel, strength)
        self._answer()

    def automatic_amount(self) -> float | None:
        tuning = self.session.known(searched=True)
        return None if tuning is None else amount(self.form.method, tuning)

    def amount(self) -> float | None:
        """Tau, or Richardson-Lucy's iterations; None while the automatic one is not known."""
        strength, automatic = self.strength, self.automatic_amount()
        if strength.value is not None or automatic is None:
            return strength.value
        return scaled(self.form.method, automatic, strength.factor)

    def set_amount(self, value: float | None) -> None:
        least = 1 if self.form.method == RICHARDSON_LUCY else 0
        if value is not None and not least <= value < math.inf:
            raise ValueError(f"The strength is {value:g}. Give a number that is {least} or more.")
        self.strength = Strength(value=round(value) if value and least else value)

    def factor(self) -> float:
        """How many times more than the automatic strength the smoothing is."""
        return factor_of(self.form.method, self.strength, self._centre())

    def set_factor(self, factor: float) -> None:
        if self.form.method == RICHARDSON_LUCY and factor != 1:
            self.strength = Strength(value=scaled(RICHARDSON_LUCY, self._centre(), factor))
        else:
            self.strength = Strength(factor)

    def _centre(self) -> float:
        fallback = USUAL_ITERATIONS if self.form.method == RICHARDSON_LUCY else 0
        return self.automatic_amount() or fallback

    def close(self, *, tidy: bool) -> None:
        """Stop all work. If the viewer lives on, `tidy` takes the passing layers out of it."""
        if self.closed:
            return
        self.closed = True
        preferences.remember(self.form)
        if tidy:
            self.comparison.leave()
            self.beads.put_away()
            self.session.activity.cancel()
            self.preview.enable(False)
            self.profile.put_away()
            self.side_views.enable(False)
            self.runs.conclude()
        if self.session.viewer.keymap.get(KeyBinding.from_str(FLICK_KEY)) == self._on_flick_key:
            self.session.viewer.bind_key(FLICK_KEY, None, overwrite=True)
        self.session.close()
        COLLECTOR.leave(self)


@cache
def _compile_kernels() -> None:
    """Once in a process, and on a daemon thread, since compiling cannot be cancelled."""

    def work() -> None:
        try:
            from .._solve.run import warm_up

            warm_up()
            drawing.warm_up()
        except Exception:
            # The first run meets the same fault, and the dock then shows it.
            logging.getLogger(__name__).debug("Compiling the kernels failed", exc_info=True)

    # The first layer makes napari load its units, which two threads must not do at once.
    Image(np.zeros((2, 2)))
    COLLECTOR.start(work, "deconvolve-compile", daemon=True)
