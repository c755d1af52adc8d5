"""The settings that few need: the noise, the mask, and the solver's own."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import Any

from napari.layers import Labels

from ..._spec.settings import Camera, Settings
from ..controller import Controller
from ..work.solving import MOST_KEPT
from . import typed
from .controls import Binding, Choices, Rows

_SPECS = {spec.name: spec for spec in fields(Settings)}
_SWITCH = (("Automatic", "auto"), ("On", True), ("Off", False))
_NOISES = (
    ("Estimate from the image", "auto"),
    ("Gaussian (processed images)", "gaussian"),
    ("Photon noise", "poisson"),
    ("A camera that I know", "camera"),
)
_CAMERA = {
    "gain": ("Gain", "Grey values per detected photon."),
    "offset": ("Offset", "The grey value of a pixel in the dark."),
    "read_noise": ("Read noise", "The camera's read noise, in electrons."),
}
# Each setting's label, and its choices or else how to read it. Choices may also be in its field.
_SOLVER_ROWS: dict[str, tuple[str, Any]] = {
    "effort": ("Effort", None),
    "p": ("Norm order p", typed.number),
    "order": ("Model order", None),
    "deterministic": ("Deterministic", _SWITCH[1:]),
    "boundary": ("Borders", None),
    "differences": ("At the edge", None),
    "zoom": ("Zoom", typed.whole),
    "max_iter": ("Iterations", typed.whole),
    "tol": ("Tolerance", typed.number),
    "inner_iter": ("Inner steps", typed.whole),
    "preconditioner": ("Precondition", None),
    "continuation": ("Continuation", _SWITCH),
    "seed": ("Seed", typed.whole),
    "threads": ("Threads", typed.whole),
    "device": ("Device", lambda text: text.strip().lower() or None),
}
_ACRONYMS = {"admm": "ADMM", "mfista": "MFISTA", "irls": "IRLS-PCG", "auto": "Automatic"}


class _SettingRows(Rows):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self.form = controller.form

    def add_setting(self, name: str, label: str, how: Any, when: Any = None) -> None:
        form, spec = self.form, _SPECS[name]
        tip = spec.metadata["help"]
        if callable(how):

            def write(text: str) -> None:
                value = how(text)
                form.set(name, spec.default if value is None else value)

            value = Binding(lambda: typed.shown(form.values[name]), write)
            control = self.entry(name, tip, value, "automatic")
        else:
            value = Binding(lambda: form.values[name], partial(form.set, name))
            control = self.choice(name, tip, value, how or _words(name))
        self.add(label, control, when=when or partial(form.applies, name))


def _words(name: str) -> Choices:
    return [(_ACRONYMS.get(word, word.title()), word) for word in _SPECS[name].metadata["choices"]]


class NoiseRows(_SettingRows):
    """The noise, the limits of the values, and the mask."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        form, selection = self.form, controller.selection
        tip = "The kind of noise. What was estimated shows under the strength; correct it here."
        self.add("Noise", self.choice("noise", tip, Binding(self._noise, self._set_noise), _NOISES))
        for name, (label, tip) in _CAMERA.items():
            value = Binding(partial(self._camera, name), partial(self._set_camera, name))
            self.add(
                label, self.entry(name, tip, value, ""), when=lambda: self._noise() == "camera"
            )
        self.add_setting("adaptive", "By brightness", _SWITCH)
        self.add_setting(
            "brightness",
            "τ holds at",
            lambda text: typed.lengths(text) or None,
            when=lambda: form.values["brightness"] != "auto",
        )
        tip = (
            "Pixels at this value or above are clipped, and count as at least that bright. "
            "Type none if no pixel is."
        )
        value = Binding(partial(self._optional, "saturation"), self._set_saturation)
        self.add("Saturated at", self.entry("saturation", tip, value, "automatic"))
        ends = [Binding(partial(self._end, end), partial(self._set_end, end)) for end in (0, 1)]
        tip = "The lowest value of the result. Type none to let it fall below the dark level."
        lower = self.entry("lower", tip, ends[0], self._no_lower)
        upper = self.entry("upper", "The highest value of the result.", ends[1], "no limit")
        self.add("Values within", lower, upper, when=partial(form.applies, "bounds"))
        tip = "A Labels layer. Its painted pixels, such as dead ones or dirt, are filled in."
        mask = self.choice("mask", tip, Binding.to(selection, "mask"), self._masks)
        tip = "Add a Labels layer to paint on. What you paint is ignored in every plane."
        paint = self.button("paint", "Paint", tip, controller.paint_mask)
        paint.setFixedWidth(56)
        self.add("Ignore pixels", mask, paint)

    def _masks(self) -> Choices:
        layers = [layer for layer in self.session.viewer.layers if isinstance(layer, Labels)]
        return [("None", None), *((layer.name, layer) for layer in reversed(layers))]

    def _own_noise(self) -> Any:
        """That of the current channel, where a settings file gave each its own."""
        noise = self.form.values["noise"]
        return noise[self.session.channel % len(noise)] if isinstance(noise, tuple) else noise

    def _noise(self) -> str:
        noise = self._own_noise()
        return "camera" if isinstance(noise, Camera) else noise

    def _set_noise(self, kind: str) -> None:
        """A camera starts out as the one that was estimated."""
        tuning = self.session.known(searched=False)
        camera = (tuning and tuning.noise.camera) or Camera()
        self.form.set("noise", camera if kind == "camera" else kind)

    def _camera(self, name: str) -> str:
        return f"{getattr(self._own_noise(), name):.4g}"

    def _set_camera(self, name: str, text: str) -> None:
        value = typed.number(text)
        change = {name: getattr(Camera(), name) if value is None else value}
        noise, own = self.form.values["noise"], replace(self._own_noise(), **change)
        if isinstance(noise, tuple):
            own = tuple(own if n == self.session.channel else one for n, one in enumerate(noise))
        self.form.set("noise", own)

    def _optional(self, name: str) -> str:
        return "none" if self.form.values[name] is None else typed.shown(self.form.values[name])

    def _set_saturation(self, text: str) -> None:
        value = None if text.lower() == "none" else typed.number(text) or "auto"
        self.form.set("saturation", value)

    def _no_lower(self) -> str:
        return "dark level" if self.form.values["bounds"] == "auto" else "no limit"

    def _end(self, end: int) -> str:
        bounds = self.form.values["bounds"]
        if isinstance(bounds, tuple):
            return typed.shown(bounds[end])
        return self._optional("bounds") if end == 0 else ""

    def _set_end(self, end: int, text: str) -> None:
        bounds = self.form.values["bounds"]
        ends = list(bounds) if isinstance(bounds, tuple) else [None, None]
        tuning = self.session.known(searched=False)
        if bounds == "auto" and end == 1 and tuning is not None:
            ends[0] = tuning.bounds[0]
        ends[end] = None if text.lower() == "none" else typed.number(text)
        unset = ends == [None, None] and text.lower() != "none"
        self.form.set("bounds", "auto" if unset else tuple(ends))


class SolverRows(_SettingRows):
    """The algorithm, and those of its settings that apply."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        form, session = self.form, self.session
        solver = Binding(form.solver, form.choose_solver)
        control = self.choice("solver", _SPECS["solver"].metadata["help"], solver, _words("solver"))
        self.add("Solver", self.enabled_if(control, lambda: not controller.comparison.active))
        for name, (label, how) in _SOLVER_ROWS.items():
            self.add_setting(name, label, how)
        tip = (
            f"Keep every n-th iteration of a run as a layer of its own, up to {MOST_KEPT} of them. "
            "It needs a run of a single frame."
        )
        every = Binding(lambda: typed.shown(form.keep_every or None), self._set_every)
        control = self.entry("keep every", tip, every, f"n-th iterate, up to {MOST_KEPT} layers")
        self.enabled_if(control, lambda: not session.findings or session.findings.frame_count == 1)
        self.add("Keep every", control)
        tip = "Put the noise and solver settings back to their defaults."
        reset = self.button("reset", "Back to the defaults", tip, form.reset)
        self.add("", self.enabled_if(reset, form.changed_names))

    def _set_every(self, text: str) -> None:
        self.form.keep_every = max(typed.whole(text) or 0, 0)
