"""The optics that a PSF is computed from, and how a measured one is prepared."""

from __future__ import annotations

from dataclasses import fields
from functools import partial
from typing import Any

from ..._spec.settings import Settings
from ...optics.media import MOUNTANTS
from ...optics.microscope import ABERRATIONS, MODELS, WIDTHS, Optics
from ...optics.psf import checked_voxel_size
from ...pipeline.channels import channel_optics, implied_model
from ...pipeline.recipe import PsfSource
from ..controller import Controller
from ..work.inspection import PsfView
from ..work.updates import Note
from . import dialogs, typed
from .controls import Binding, Choices, Rows
from .psf_picture import PsfPicture

_OPTICS_LABELS = {
    "numerical_aperture": "NA",
    "emission_nm": "Emission, nm",
    "excitation_nm": "Laser, nm",
    "immersion_index": "Immersion n",
    "pinhole_au": "Pinhole, AU",
    "pinhole_spacing_um": "Spacing, µm",
    "sheet_um": "Sheet, µm",
    "depletion_nm": "STED laser, nm",
    "saturation_factor": "Saturation",
    "z_doughnut_share": "z doughnut",
    "sample_index": "Sample n",
    "depth_um": "Depth, µm",
    "thickness_um": "Thickness, µm",
    "fwhm_um": "FWHM, µm",
    "sigma_um": "or sigma, µm",
}
_ABERRATION_LABELS = {
    "spherical_rad": "Spherical, rad",
    "astigmatism_rad": "Astigmatism",
    "oblique_astigmatism_rad": "at 45°",
    "coma_x_rad": "Coma x",
    "coma_y_rad": "Coma y",
    "blur_xy_um": "Blur in xy, µm",
    "blur_z_um": "Blur in z, µm",
}
_MODEL_NAMES = {"light-sheet": "Light sheet", "spinning-disk": "Spinning disk", "sted": "STED"}
_DIRECTIONS = (
    ("Away from the coverslip", "away"),
    ("Towards the coverslip", "towards"),
)
_REFINE = "refine_psf"
_REFINING = (("Where it helps", "auto"), ("Always try", True), ("Never", False))
_HELP = {spec.name: spec.metadata["help"] for spec in (*fields(Optics), *fields(Settings))}


class OpticsRows(Rows):
    """The microscope, filled in from the image's metadata."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._form = controller.form
        self._medium: str | None = None
        """The name that was chosen, since several media share an index."""
        self._aberrations = False
        model = self.choice(
            "model", _HELP["model"], Binding(self._model, partial(self._set, "model")), self._models
        )
        self.add("Microscope", model, when=self.apply)
        for name, label in _OPTICS_LABELS.items():
            if name == "sample_index":
                tip = "The medium that the sample lies in, which sets its refractive index."
                medium = self.choice(
                    "medium", tip, Binding(self._mountant, self._mount), self._media
                )
                self.add("Mounted in", medium, when=partial(self._used, name))
            self._add_entry(name, label)
        way = Binding(lambda: self._values()["direction"], partial(self._set, "direction"))
        direction = self.choice("direction", _HELP["direction"], way, self._directions)
        self.add("Stack runs", direction, when=partial(self._used, "direction"))
        refine = Binding(lambda: self._form.values[_REFINE], partial(self._form.set, _REFINE))
        control = self.choice(_REFINE, _HELP[_REFINE], refine, _REFINING)
        self.add(
            "Fit to image",
            control,
            when=self._can_be_fitted,
        )
        tip = "Type the objective's aberrations, if you know them. Otherwise they are fitted."
        more = Binding(self._aberrations_shown, partial(setattr, self, "_aberrations"))
        tick = self.tick("aberrations", "Show the aberrations", tip, more)
        self.add("", tick, when=lambda: self.apply() and ABERRATIONS[0] in self._fields())
        for name, label in _ABERRATION_LABELS.items():
            self._add_entry(name, label)

    def _can_be_fitted(self) -> bool:
        if not self.apply() or self.session.selection.psf_kind != "optics":
            return False
        values = self._values()
        return values["model"] == "sted" or (self._used("direction") and not values["scan"])

    def _add_entry(self, name: str, label: str) -> None:
        value = Binding(partial(self._text, name), partial(self._type, name))
        entry = self.entry(name, _HELP[name], value, partial(self._placeholder, name))
        self.add(label, entry, when=partial(self._used, name))

    def _model(self) -> str | None:
        """None if neither the file nor the user says."""
        metadata, channel = self.session.source.metadata, self.session.channel
        given = self._form.optics_overrides(metadata, channel)
        return given.get("model") or implied_model(metadata, channel, given)

    def _models(self) -> Choices:
        unsaid = [("Widefield (assumed)", None)] if self._model() not in MODELS else []
        return [*unsaid, *((_MODEL_NAMES.get(name, name.capitalize()), name) for name in MODELS)]

    def _mountant(self) -> str | None:
        index = self._values()["sample_index"]
        names = [name for name, its in MOUNTANTS.items() if its == index]
        return (
            None
            if index is None
            else self._medium
            if self._medium in names
            else next(iter(names), "")
        )

    def _media(self) -> Choices:
        other = [("Another medium", "")] if self._mountant() == "" else []
        return [
            ("Unknown", None),
            *((name[0].upper() + name[1:], name) for name in MOUNTANTS),
            *other,
        ]

    def _mount(self, name: str | None) -> None:
        self._medium = name
        self._set("sample_index", MOUNTANTS[name] if name else None)

    def _aberrations_shown(self) -> bool:
        return self._aberrations or any(self._values()[name] for name in _ABERRATION_LABELS)

    def _fields(self) -> tuple[str, ...]:
        return Optics(self._values()["model"]).used()

    def apply(self) -> bool:
        selection = self.session.selection
        fitted = selection.psf_kind == "beads" and self._form.fit_beads
        return selection.source is not None and (selection.psf_kind == "optics" or fitted)

    def wanted(self) -> bool:
        """Whether something that the PSF needs is still to be given."""
        problem = self.session.problem
        return self.apply() and problem is not None and problem.level == "prompt"

    def _values(self) -> dict[str, Any]:
        """As plain values, since what is being typed need not go together yet."""
        metadata, channel = self.session.source.metadata, self.session.channel
        stated = channel_optics(metadata, channel, {})
        given = self._form.optics_overrides(metadata, channel)
        return vars(stated) | given | {"model": self._model() or stated.model}

    def _used(self, name: str) -> bool:
        if not self.apply() or name not in self._fields():
            return False
        stack = "Z" in self.session.source.axes and not self._form.plane_by_plane
        if name in ("direction", "z_doughnut_share", "thickness_um"):
            return stack == (name != "thickness_um")
        return name not in _ABERRATION_LABELS or self._aberrations_shown()

    def _text(self, name: str) -> str:
        return typed.shown(self._values()[name])

    def _fitted(self, name: str) -> Any:
        findings = self.session.findings
        return findings.fitted.get(name) if findings else None

    def _directions(self) -> Choices:
        found = self._fitted("direction")
        return [(f"{found.capitalize()} (fitted)" if found else "Unknown", None), *_DIRECTIONS]

    def _placeholder(self, name: str) -> str:
        if (found := self._fitted(name)) is not None:
            return f"{found:.4g} (fitted)"
        try:
            optics = Optics(**self._values())
            if optics.missing():
                return "needed" if name in optics.missing() else "optional"
        except ValueError:
            return ""
        assumed = getattr(optics.completed()[0], name)
        if name == "saturation_factor":
            return "from the FWHM" if optics.fwhm_um else "fitted to the image"
        if name == "thickness_um":
            return "thin: leave the haze"
        return "" if assumed is None else f"{typed.shown(assumed)} (assumed)"

    def _type(self, name: str, text: str) -> None:
        self._set(name, typed.lengths(text) or None if name in WIDTHS else typed.number(text))

    def _set(self, name: str, value: Any) -> None:
        self._form.set_optics(self.session.channel, name, value)


class BeadRows(Rows):
    """How a PSF is measured from beads."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        form, session, beads = controller.form, controller.session, controller.beads

        def apply() -> bool:
            return session.selection.psf_kind == "beads" and bool(session.selection.psf_layers())

        tip = "The beads' diameter, which is then removed from their image. Empty for a point."
        size = Binding(lambda: typed.shown(form.bead_um), self._set_size)
        self.add("Bead size, µm", self.entry("bead_um", tip, size, "a point"), when=apply)
        tip = (
            "Use the model of the microscope that fits the beads best. It has no noise and all of "
            "its haze, and comes with a report on the objective."
        )
        fit = self.tick("fit_beads", "Fit the optics", tip, Binding.to(form, "fit_beads"))
        show = self.button(
            "show beads",
            lambda: "Back to the image" if beads.active else "Show the beads",
            "Mark the beads that are used and those that are not. A click leaves one out.",
            controller.toggle_beads,
        )
        self.enabled_if(show, lambda: not (session.activity.busy or controller.comparison.active))
        self.add("", fit, show, when=apply)

    def _set_size(self, text: str) -> None:
        self.session.form.bead_um = PsfSource("beads", bead_um=typed.number(text)).bead_um


class PsfRows(Rows):
    """How the PSF is prepared, and what was done to it."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        form, selection = controller.form, controller.selection

        def measured() -> bool:
            return selection.psf_kind in ("file", "beads")

        tip = (
            "Remove the PSF's background, centre it, resample it to the image's voxels and trim "
            "it. Turn this off for a motion kernel."
        )
        prepare = self.tick(
            "prepare", "Clean and centre the PSF", tip, Binding.to(form, "prepare_psf")
        )
        self.add("", prepare, when=measured)
        tip = "The voxel size of the PSF or bead layer, as z y x, if the layer does not state it."
        size = Binding(lambda: typed.shown(form.psf_voxel_size_um), self._set_size)
        self.add(
            "Voxel, µm",
            self.entry("psf voxel", tip, size, "as stated, or as the image"),
            when=measured,
        )
        tip = (
            "What a 2-D image takes of a 3-D PSF: the focal plane for a thin sample, or the "
            "projection for a thick one or a projected stack."
        )
        planes = [("Focal plane", "focal"), ("Projection", "projection")]
        self.add(
            "In 2-D, use",
            self.choice("plane", tip, Binding.to(form, "psf_plane"), planes),
            when=self._flattened,
        )
        self.picture = PsfPicture()
        self.bind(self.picture, lambda: self.picture.show_psf(self._view()))
        self.add("", self.picture, when=self._view)
        psfs, activity = controller.psfs, self.session.activity
        tip = "Add the PSF that is in use to the viewer, to look at it in 3-D."
        layer = self.button("psf layer", "Open as a layer", tip, psfs.open_layer)
        tip = "Write the PSF that is in use, with its voxel size."
        save = self.button("save psf", "Save the PSF…", tip, partial(self._save, controller))
        for control in (layer, save):
            self.enabled_if(control, lambda: not (activity.busy or self.session.borrowed))
        self.add("", layer, save, when=self._view)
        self.remark("psf account", self._account)

    def _save(self, controller: Controller) -> None:
        if path := dialogs.psf_file(self, controller.psfs.suggested(controller.files.folder())):
            controller.psfs.save(path)

    def _view(self) -> PsfView | None:
        return self.session.findings.psf if self.session.findings else None

    def _account(self) -> list[Note]:
        """Without what stands at the foot of the dock already."""
        findings = self.session.findings
        if findings is None or findings.psf is None:
            return [Note("There is no PSF to show.")]
        below = {notice.kind for notice in findings.notices}
        return [Note(str(one)) for one in findings.psf_notices if one.kind not in below]

    def _set_size(self, text: str) -> None:
        lengths = typed.lengths(text)
        self.session.form.psf_voxel_size_um = checked_voxel_size(lengths) if lengths else None

    def _flattened(self) -> bool:
        selection = self.session.selection
        source = selection.source
        if source is None or ("Z" in source.axes and not self.session.form.plane_by_plane):
            return False
        return selection.psf_kind == "optics" or any(one.ndim > 2 for one in selection.psf_layers())
