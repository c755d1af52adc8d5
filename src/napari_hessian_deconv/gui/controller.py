"""All that the dock can do, without Qt: the session, and the tools that work on it."""

from __future__ import annotations

import logging
import math
from collections.abc import Hashable
from functools import cache
from typing import Any

import numpy as np
from app_model.types import KeyBinding
from napari.layers import Image

from .._spec.result import Notice
from . import preferences
from ._modes import RESULTS, Mode, Modes
from .layers.display import mask_layer
from .layers.origin import pixels
from .session import Session
from .tools import advice, drawing
from .tools._colours import ColourTool
from .tools._evidence import EvidenceTool
from .tools._movies import MovieComparison
from .tools._strength import StrengthCheck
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
        self.evidence = EvidenceTool(session, self.runs)
        self.strength_check = StrengthCheck(session, self.preview)
        self.movies, self.colours = MovieComparison(session), ColourTool(session)
        self.modes = Modes(session, self._modes())
        session.activity.image = self._image_id
        viewer.bind_key(FLICK_KEY, self._on_flick_key, overwrite=True)
        self.closed = False
        preferences.recall(self.form)
        self.tick()
        _compile_kernels()

    def _modes(self) -> dict[str, Mode]:
        preview, comparison, beads = self.preview, self.comparison, self.beads
        sweep, evidence = self.sweep, self.evidence
        return {
            "preview": Mode(
                lambda: preview.enabled, lambda: preview.enable(False), preview.describe
            ),
            "compare": Mode(lambda: comparison.active, comparison.leave, comparison.describe),
            "movies": Mode(lambda: self.movies.active, self.movies.leave, self.movies.describe),
            "beads": Mode(lambda: beads.active, beads.put_away, beads.describe),
            "sweep": Mode(lambda: sweep.layer is not None, sweep.put_away, sweep.describe),
            "evidence": Mode(
                lambda: evidence.layer is not None,
                evidence.put_away,
                lambda: "Green is real detail. Magenta peaks could be noise.",
            ),
        }

    def _image_id(self) -> Hashable:
        return self.selection.channels[0].unique_id if self.selection.channels else None

    @property
    def at_rest(self) -> bool:
        """Whether no work is going on, nor waiting to be shown."""
        return all(worker.at_rest for worker in self.session.workers) and self.session.mailbox.empty

    def tick(self) -> None:
        """To be called a few times a second."""
        if not self.closed:
            COLLECTOR.tend(self)

    def run(self) -> None:
        self._check_ready()
        # The run takes the preview over, which stays until there is something better to show.
        self.modes.enter("preview")
        self.runs.start()

    def _check_ready(self) -> None:
        """A mode that cannot start leaves the canvas as it is."""
        self.session.activity.check_free()
        self.session.request()

    def compare(self) -> None:
        self._check_ready()
        self.modes.enter("compare")
        self.profile.put_away()
        self.comparison.enter()

    def toggle_movies(self) -> None:
        if self.movies.active:
            return self.movies.leave()
        self._check_ready()
        self.modes.enter("movies")
        self.movies.enter()

    def set_temporal(self, strength: float | str) -> None:
        self.form.set("temporal", strength)
        if strength not in ("auto", False) or (self.showing.restored() and not self.showing.before):
            self._answer()

    def cancel(self) -> None:
        """Stop the task or, if there is none, the preview and the search that it waits for."""
        if self.session.activity.busy:
            self.session.activity.cancel()
        else:
            self.preview.enable(False)

    def status(self) -> str:
        """What is on show, in a line."""
        if self.showing.before and self.modes.current in (RESULTS, "preview"):
            return f"Before: the image as it was recorded. {FLICK_KEY} shows it restored."
        if self.modes.current != RESULTS:
            return self.modes.describe()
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
        if self.modes.current == "preview" and not self.showing.before:
            self.showing.select()
        elif self.modes.current not in ("compare", "movies") and self.session.problem is None:
            self.set_preview(True)

    def _on_flick_key(self, _: Any) -> None:
        if not self.session.borrowed:
            with self.session.intent():
                self.showing.flick()

    def set_preview(self, on: bool) -> None:
        if on:
            self.session.request()
            self.modes.enter("preview")
        self.preview.enable(on)

    def toggle_beads(self) -> None:
        self.modes.enter("beads")
        self.beads.toggle()

    def start_sweep(self) -> None:
        self._check_ready()
        self.modes.enter("sweep")
        self.sweep.start()

    def toggle_evidence(self) -> None:
        if self.modes.current == "evidence":
            self.modes.enter(RESULTS)
        else:
            self.evidence.start()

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

    def multiple(self) -> float | None:
        """The `factor`; None for a strength that was typed while the automatic one is not known."""
        return self.factor() if self.strength.value is None or self.automatic_amount() else None

    def set_multiple(self, factor: float | None) -> None:
        if factor is not None and not 0 < factor < math.inf:
            raise ValueError(
                f"The strength is {factor:g} times the automatic one. Give more than 0."
            )
        self.set_factor(factor or 1.0)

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
            self.modes.enter("sweep")  # Its stack is the user's to keep.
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
