"""Which faults of the recording are corrected, and the camera's own calibration frames."""

from __future__ import annotations

from functools import partial

from ..._spec.methods import CORRECTIONS
from ..controller import Controller
from . import dialogs
from .controls import Binding, Rows

_WAYS = (("Find and correct them", "auto"), ("Only those ticked", "chosen"), ("Leave them", "none"))
_LONGEST_NAME = 20
_FADING = "bleach_correction"
_FRAMES = {
    "dark": ("Dark frame", "A frame taken with no light, whose pattern is subtracted."),
    "flat": ("Flat field", "A frame of an even sample, by which uneven light is divided out."),
}


class CorrectionRows(Rows):
    """What a run corrected shows at the foot of the dock."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._form, self._files, selection = controller.form, controller.files, controller.selection
        tip = "Hot pixels, empty borders, flicker and stripes are corrected where they are found."
        self.add(
            "Faults", self.choice("corrections", tip, Binding(self._way, self._set_way), _WAYS)
        )
        ticks = [
            self.tick(
                name,
                name.replace("-", " ").capitalize(),
                text,
                Binding(partial(self._chosen, name), partial(self._choose, name)),
            )
            for name, text in CORRECTIONS.items()
            if name != "dim-frames"  # It changes nothing.
        ]
        for first in range(0, len(ticks), 3):
            self.add("", *ticks[first : first + 3], when=lambda: self._way() == "chosen")
        tip = "Scale each time point to the brightness of the first. This changes intensities."
        fading = Binding(lambda: self._form.values[_FADING], partial(self._form.set, _FADING))
        self.add(
            "",
            self.tick(_FADING, "Even out the movie's fading", tip, fading),
            when=lambda: (
                fading.get() or (selection.source and selection.source.sizes.get("T", 1) > 1)
            ),
        )
        for name, (label, tip) in _FRAMES.items():
            button = self.button(
                name, partial(self._file_text, name), tip, partial(self._pick, name)
            )
            forget = partial(setattr, self._form, name, None)
            remove = self.button(f"no {name}", "Remove", f"Use no {label.lower()}.", forget)
            remove.setFixedWidth(68)
            self.add(label, button, self.shown_if(remove, partial(getattr, self._form, name)))

    def _way(self) -> str:
        value = self._form.values["corrections"]
        return "auto" if value == "auto" else "chosen" if value else "none"

    def _set_way(self, way: str) -> None:
        self._form.set(
            "corrections", {"auto": "auto", "chosen": tuple(CORRECTIONS), "none": False}[way]
        )

    def _chosen(self, name: str) -> bool:
        value = self._form.values["corrections"]
        return name in value if isinstance(value, tuple) else bool(value)

    def _choose(self, name: str, wanted: bool) -> None:
        names = [one for one in CORRECTIONS if (wanted if one == name else self._chosen(one))]
        self._form.set("corrections", tuple(names))

    def _file_text(self, name: str) -> str:
        path = getattr(self._form, name)
        return "Choose a file…" if path is None else path.name[-_LONGEST_NAME:]

    def _pick(self, name: str) -> None:
        if path := dialogs.image_file(self, _FRAMES[name][0], self._files.folder()):
            setattr(self._form, name, path)
