"""The controls that only a movie, or an image with several channels, can use."""

from __future__ import annotations

import math
from functools import partial

from magicgui import widgets
from qtpy.QtWidgets import QSlider, QWidget

from ..._spec.colours import described_crosstalk
from ..._spec.methods import FEWEST_FRAMES
from ..controller import Controller
from ..tools._colours import NAMES
from ..work.updates import Note
from . import dialogs
from .controls import Binding, Choices, Rows, wrapped

_STEPS_PER_DECADE, _DECADES = 20, 2
_MOST_CONTROLS = 6


class MovieRows(Rows):
    """Whether the frames share their light, how much, and whether the drift is taken out."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._controller, self._form = controller, controller.form
        form, movies = controller.form, controller.movies
        tip = "Let neighbouring frames share their light. It helps most where the movie is dim."
        whole = self.tick("temporal", "Restore as a whole", tip, Binding(self._is_tied, self._tie))
        self.enabled_if(whole, partial(form.applies, "temporal"))
        tip = "Take the stage's drift out of the result."
        still = Binding(lambda: form.values["stabilise"], partial(form.set, "stabilise"))
        steady = self.tick("stabilise", "Stabilise", tip, still)
        self.add("Movie", whole, steady, when=self._is_movie)
        tip = "Choose the strength along time from the movie."
        chosen = Binding(lambda: form.values["temporal"] == "auto", self._set_automatic)
        automatic = self.tick("temporal auto", "Auto", tip, chosen)
        tip = "Play the movie restored frame by frame beside the one restored as a whole."
        compare = self.button(
            "compare movie",
            lambda: "Leave" if movies.active else "Compare",
            tip,
            controller.toggle_movies,
        )
        compare.setFixedWidth(72)
        self.add(
            self._label,
            self._slider(),
            automatic,
            compare,
            when=lambda: self._is_movie() and self._is_tied(),
        )

    def _is_movie(self) -> bool:
        source = self.session.selection.source
        return bool(source and source.sizes.get("T", 1) >= FEWEST_FRAMES and self._form.all_times)

    def _is_tied(self) -> bool:
        return bool(self._form.values["temporal"] and self._form.applies("temporal"))

    def _tie(self, wanted: bool) -> None:
        self._controller.set_temporal("auto" if wanted else False)

    def _strength(self) -> float | None:
        """None while the automatic one is not known."""
        if (value := self._form.values["temporal"]) != "auto":
            return float(value)
        tuning = self.session.known(searched=True)
        return tuning.temporal if tuning else None

    def _set_automatic(self, automatic: bool) -> None:
        self._controller.set_temporal("auto" if automatic else self._strength() or 1.0)

    def _label(self) -> str:
        strength = self._strength()
        return "Along time" + ("" if strength is None else f" {strength:.2g}")

    def _slider(self) -> QWidget:
        reach = _DECADES * _STEPS_PER_DECADE
        slider = widgets.Slider(min=-reach, max=reach, readout=False)
        self.controls["temporal slider"] = slider
        slider.native.setToolTip(
            wrapped("Left keeps the frames apart, and right makes them alike.")
        )
        slider.native.layout().setContentsMargins(0, 0, 0, 0)
        self.guard_wheel(handle := slider.native.findChild(QSlider))

        def moved(step: int) -> None:
            strength = float(f"{10 ** (step / _STEPS_PER_DECADE):.2g}")
            self.act(self._controller.set_temporal, strength)

        def update() -> None:
            if not handle.isSliderDown():
                strength = 1.0 if (known := self._strength()) is None else max(known, 1e-30)
                with slider.changed.blocked():
                    step = round(_STEPS_PER_DECADE * math.log10(strength))
                    slider.value = min(max(step, -reach), reach)

        slider.changed.connect(moved)
        return self.bind(slider.native, update)


class ColourRows(Rows):
    """The chromatic shift and the bleed-through."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._tool, self._form, self._files = controller.colours, controller.form, controller.files
        tool = self._tool
        tip = "An open image of multicolour beads. The channels are then aligned with the first."
        beads = Binding(lambda: tool.beads, tool.choose_beads)
        self.add("Align by", self.choice("alignment", tip, beads, self._images))
        self.remark("alignment note", lambda: str(self._form.values["alignment"] or ""))
        tip = "An open image that holds only this dye. With one for each, bleed-through is undone."
        for dye in range(_MOST_CONTROLS):
            control = Binding(
                lambda dye=dye: tool.controls.get(dye),  # type: ignore[misc]
                partial(tool.choose_control, dye),
            )
            self.add(
                f"Only dye {dye}",
                self.choice(f"control {dye}", tip, control, self._images),
                when=lambda dye=dye: dye < tool.channels <= _MOST_CONTROLS,  # type: ignore[misc]
            )
        self.remark("crosstalk note", self._crosstalk)
        tip = "Use the alignment and the bleed-through of a file or of a calibration."
        load = self.button("load colours", "Load…", tip, self._load)
        save = self.button("save colours", "Save…", "Keep both for other days.", self._save)
        forget = self.button("no colours", "Remove", "Use neither.", tool.forget)
        self.add("", load, *(self.enabled_if(one, self.mark) for one in (save, forget)))

    def mark(self) -> str:
        if self.is_unheeded():
            return "bleed-through not undone"
        words = zip(NAMES, ("aligned", "unmixed"), strict=True)
        return ", ".join(word for name, word in words if self._form.values[name])

    def is_unheeded(self) -> bool:
        return bool(self._form.values["crosstalk"] and not self._form.applies("crosstalk"))

    def _images(self) -> Choices:
        return [("None", None), *((layer.name, layer) for layer in self._tool.candidates())]

    def _crosstalk(self) -> Note | str:
        if self.is_unheeded():
            return Note("This method cannot undo bleed-through. Choose Hessian or TV.", "warning")
        if (matrix := self._form.values["crosstalk"]) is None:
            return ""
        names = [f"channel {number}" for number in range(len(matrix))]
        return f"Bleed-through: {described_crosstalk(matrix, names) or 'none'}."

    def _load(self) -> None:
        if path := dialogs.colours_file(self, self._files.folder()):
            self._tool.load(path)

    def _save(self) -> None:
        if path := dialogs.new_colours_file(self, self._files.folder()):
            self._tool.save(path)
