"""The smoothing, and the buttons that run it."""

from __future__ import annotations

import math
from functools import partial

from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QMenu, QProgressBar, QSizePolicy, QSlider, QWidget

from ..controller import FLICK_KEY, Controller
from ..work.methods import METHODS, RICHARDSON_LUCY, Strength
from ..work.updates import Note
from . import dialogs, typed
from .controls import Binding, Choices, Rows, wrapped

STEPS_PER_DECADE = 50
_DECADES = 2
_ROW_HEIGHT = 24
_LONGEST_ON_A_BUTTON = 10


class SmoothingRows(Rows):
    """The method and its strength."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._controller, form = controller, controller.form
        tip = (
            "How noise is held down. Hessian keeps filaments and soft shading, and suits most "
            "samples. TV favours flat patches with sharp edges. Richardson-Lucy is the classic "
            "method, which only stops early."
        )
        self.add(
            "Smoothing",
            self.choice(
                "method", tip, Binding(lambda: form.method, controller.choose_method), self._methods
            ),
        )
        tip = (
            "The strength τ of the smoothing or, for Richardson-Lucy, the number of iterations. "
            "Leave it empty to have it chosen from the image."
        )
        amount = Binding(self._amount, lambda text: controller.set_amount(typed.number(text)))
        entry = self.entry("tau", tip, amount, self._unknown_amount)
        tip = "Choose the strength from the image, and put the slider in the middle."
        automatic = Binding(lambda: controller.strength.automatic, self._set_automatic)
        tick = self.tick("auto", "Automatic", tip, automatic)
        tip = "The strength as a multiple of the automatic one: 2 is twice as smooth."
        times = Binding(self._multiple, lambda text: controller.set_multiple(typed.number(text)))
        multiple, joint = self.entry("strength", tip, times, ""), _end_label("× auto, τ")
        multiple.setFixedWidth(44)
        for control in (multiple, joint):
            self.shown_if(control, lambda: form.method != RICHARDSON_LUCY)
        self.add(self._label, multiple, joint, entry, tick)
        self.add("", _end_label("sharper"), self._slider(), _end_label("smoother"))
        # A doubt takes the noise's line, so that its coming moves no button.
        self.remark("noise note", lambda: self._doubt() or self._noise_note(), lines=1)

    def _doubt(self) -> Note | None:
        doubt = self._controller.strength_check.doubt
        return None if doubt is None else Note(str(doubt), "warning")

    def _multiple(self) -> str:
        factor = self._controller.multiple()
        return "" if factor is None else f"{float(f'{factor:.2g}'):g}"

    def _label(self) -> str:
        method = self._controller.form.method
        if method == RICHARDSON_LUCY:
            return "Iterations"
        named = self._controller.comparison.active and method in ("hessian", "tv")
        return f"{METHODS[method]}'s τ" if named else "Strength"

    def _slider(self) -> QWidget:
        reach = _DECADES * STEPS_PER_DECADE
        slider = self.controls["slider"] = widgets.Slider(min=-reach, max=reach, readout=False)
        tip = (
            "Left is sharper and noisier, right is smoother. The middle is the automatic "
            "strength, and the ends are a hundred times less and more."
        )
        slider.native.setToolTip(wrapped(tip))
        slider.native.layout().setContentsMargins(0, 0, 0, 0)
        handle = slider.native.findChild(QSlider)
        self.guard_wheel(handle)
        controller = self._controller
        slider.changed.connect(
            lambda step: self.act(controller.set_factor, 10 ** (step / STEPS_PER_DECADE))
        )

        def update() -> None:
            if not handle.isSliderDown():
                step = STEPS_PER_DECADE * math.log10(max(controller.factor(), 1e-30))
                with slider.changed.blocked():
                    slider.value = min(max(round(step), -reach), reach)

        return self.bind(slider.native, update)

    def _methods(self) -> Choices:
        return [
            (METHODS[method], method) for method in self._controller.comparison.methods or METHODS
        ]

    def _amount(self) -> str:
        value = self._controller.amount()
        exact = self._controller.strength.value is not None
        return "" if value is None else typed.shown(value) if exact else f"{value:.3g}"

    def _unknown_amount(self) -> str:
        return "auto" if self._controller.strength.factor == 1 else ""

    def _set_automatic(self, automatic: bool) -> None:
        value = None if automatic else self._controller.amount()
        if not automatic and value is None:
            raise ValueError("Drag the slider, or type a strength, to set it yourself.")
        self._controller.strength = Strength(value=value)

    def _noise_note(self) -> Note | None:
        tuning = self.session.known(searched=False)
        if tuning is None or (self.session.findings and self.session.findings.passed_through):
            return None
        how = "Set" if self.session.form.values["noise"] != "auto" else "Found"
        return Note(f"{how}: {tuning.noise}.")


class RunRows(Rows):
    """The ways of looking, the buttons, and a line for what is on show or going on."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._controller, session = controller, controller.session
        comparison, activity = controller.comparison, session.activity
        self._add_scope()
        self._add_views()
        tip = "Deconvolve the image into a new layer, which sharpens as you watch."
        run = self.button("run", "Run", tip, controller.run)
        run.setStyleSheet("font-weight: bold")
        tip = "Show the input, Richardson-Lucy, TV and Hessian side by side."
        compare = self.button("compare", "Compare", tip, controller.compare)
        tip = (
            "Write the result on show, with its calibration and settings. If that is only a "
            "preview, it is run first."
        )
        save = self.button("save", "Save…", tip, self._save)
        for control in (run, compare):
            self.enabled_if(control, lambda: session.selection.image and not activity.busy)
        self.enabled_if(save, lambda: controller.saving.possible and not activity.busy)
        tip = "End the comparison with the chosen result, and any that are ticked, as new layers."
        keep = self.button("keep", self._keep_text, tip, comparison.keep)
        tip = "End the comparison, and put the viewer and the method back as they were."
        leave = self.button("leave", "Leave", tip, comparison.leave)
        # Each takes the place of another, so that Save stays where it is.
        for button in (run, compare, keep, leave, save):
            button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        for button in (run, compare):
            self.shown_if(button, lambda: not comparison.active)
        for button in (keep, leave):
            self.shown_if(button, lambda: comparison.active)
        self.add("", run, keep, compare, leave, save)
        self._add_status()

    def _add_views(self) -> None:
        controller = self._controller
        preview, views, comparison = (
            controller.preview,
            controller.side_views,
            controller.comparison,
        )
        tip = (
            "Restore what is in view, and again whenever you pan, zoom or change a setting. "
            "Moving the slider turns it on."
        )
        live = self.tick(
            "preview", "Live preview", tip, Binding(lambda: preview.enabled, controller.set_preview)
        )
        self.enabled_if(live, lambda: controller.selection.source)
        tip = "Show the input and the result in xz and yz, and as a maximum projection."
        side = self.tick(
            "side views", "Side views", tip, Binding(lambda: views.wanted, views.enable)
        )
        tip = f"Flick between the input and what was restored. The key {FLICK_KEY} does the same."
        flick = self.button("flick", f"Before/after ({FLICK_KEY})", tip, controller.showing.flick)
        self.enabled_if(flick, lambda: controller.showing.restored() and not self.session.borrowed)
        self.also = QMenu(self)
        self.also.aboutToShow.connect(self._list_methods)
        tip = "Tick the methods whose results Keep is to take besides the chosen one."
        also = self.button("also keep", "Also keep", tip, lambda: None)
        self.controls["also keep"].native.setMenu(self.also)
        self.shown_if(side, lambda: views.possible)
        self.shown_if(also, lambda: comparison.active)
        for control in (live, flick):
            self.shown_if(control, lambda: not comparison.active)
        for control in (live, also, side, flick):
            control.setFixedHeight(_ROW_HEIGHT)
        self.add("", live, also, side, flick)

    def _list_methods(self) -> None:
        comparison = self._controller.comparison
        self.also.clear()
        for method in comparison.methods:
            action = self.also.addAction(METHODS[method])
            action.setCheckable(True)
            action.setChecked(method in comparison.kept)
            action.setEnabled(method != self.session.form.method)
            toggle = partial(comparison.also_kept.symmetric_difference_update, {method})
            action.triggered.connect(lambda *_, toggle=toggle: self.act(toggle))

    def _keep_text(self) -> str:
        kept = self._controller.comparison.kept
        if len(kept) > 1:
            return f"Keep these {len(kept)}"
        name = METHODS[kept[0]]
        return f"Keep {name}" if len(name) <= _LONGEST_ON_A_BUTTON else "Keep this one"

    def _add_status(self) -> None:
        session, activity = self.session, self.session.activity
        self._status = self.text("status", self._controller.status, lines=1)
        self.controls["status"].native.setAlignment(
            Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter
        )
        self.bar = QProgressBar()
        self.bar.setToolTip(wrapped("How far the work is, and about how long it will still take."))
        tip = "Stop. What is done so far stays."
        cancel = self.button("cancel", "Cancel", tip, self._controller.cancel)
        cancel.setFixedWidth(64)
        self.shown_if(self._status, lambda: not activity.busy)
        self.shown_if(self.bind(self.bar, self._show_bar), lambda: activity.busy)
        self.shown_if(cancel, lambda: activity.busy or session.inspector.search)
        for control in (self._status, self.bar, cancel):
            control.setFixedHeight(_ROW_HEIGHT)
        self.add("", self._status, self.bar, cancel)

    def _add_scope(self) -> None:
        form, selection = self._controller.form, self._controller.selection

        def count(axes: str) -> int:
            sizes = selection.source.sizes if selection.source else {}
            return math.prod(sizes.get(axis, 1) for axis in axes)

        tip = "Run on every channel. If this is off, only on the current one."
        channels = self.tick("all channels", "All channels", tip, Binding.to(form, "all_channels"))
        tip = (
            "Run on every time point and position, with one strength so that they stay "
            "comparable. If this is off, only on the one on show."
        )
        times = self.tick("all times", "All time points", tip, Binding.to(form, "all_times"))
        self.shown_if(channels, lambda: count("C") > 1)
        self.shown_if(times, lambda: count("PT") > 1)
        self.add("", channels, times, when=lambda: count("CPT") > 1)

    def show_progress(self) -> None:
        self.refresh_control(self.bar if self.session.activity.busy else self._status)

    def _show_bar(self) -> None:
        activity = self.session.activity
        step, left = activity.step, activity.seconds_left
        # Left to itself, a progress bar repaints the window then and there, canvas and all.
        self.bar.setUpdatesEnabled(False)
        self.bar.setValue(round(100 * (step.fraction or 0)))
        self.bar.setUpdatesEnabled(True)
        if step.fraction is None:
            self.bar.setFormat(f"{step.label}…")
        else:
            self.bar.setFormat(f"{step.label}: %p%" + ("" if left is None else f", {_about(left)}"))

    def _save(self) -> None:
        saving, form = self._controller.saving, self.session.form
        offer = saving.offer()
        if offer.obstacle and not dialogs.run_first(self, offer.obstacle):
            return
        if chosen := dialogs.result_file(self, offer.title, offer.path, form.dtype):
            path, form.dtype = chosen
            saving.save(path, form.dtype)


def _end_label(text: str) -> QLabel:
    label = QLabel(text)
    label.setStyleSheet("font-size: 11px")
    label.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
    return label


def _about(seconds: float) -> str:
    if seconds < 90:
        return f"{math.ceil(seconds)} s left"
    return f"{seconds / 60:.0f} min left" if seconds < 5400 else f"{seconds / 3600:.1f} h left"
