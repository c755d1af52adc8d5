"""The top of the dock: the image and its PSF."""

from __future__ import annotations

import math
from dataclasses import fields
from functools import partial
from typing import Any

from napari.layers import Image

from ..._spec.settings import Settings
from ...optics.microscope import SCANS, STAGE, Optics
from ...pipeline.channels import implied_model
from ..controller import Controller
from ..layers.calibration import Overrides
from ..layers.origin import ROLE
from ..tools._stage import stage_of
from ..work.updates import Note
from . import typed
from .controls import Binding, Choices, Rows

_KINDS = (
    ("Compute from the optics", "optics"),
    ("Measure from beads", "beads"),
    ("None: only remove noise", "none"),
)
_TWO_LINES = 100
_FRAMES = (
    ("Sheared, as recorded", False),
    ("Upright, as the objective sees it", "objective"),
    ("Upright, on the coverslip", "coverslip"),
)
_HELP = {spec.name: spec.metadata["help"] for spec in (*fields(Optics), *fields(Settings))}


def is_brief(problem: Note) -> bool:
    """Whether it is told under the PSF. The others are told at the foot of the dock."""
    return problem.level == "prompt" and len(problem.text) <= _TWO_LINES


class InputRows(Rows):
    """The image, its channel and its PSF."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._selection = selection = controller.selection
        session = self.session
        tip = "The image to sharpen. It follows the layer that you select."
        self.add(
            "Image",
            self.choice(
                "image",
                tip,
                Binding(lambda: selection.image, controller.inputs.show),
                self._images,
            ),
        )
        self.remark("image note", self._image_note, lines=2)
        tip = "The channel whose PSF and smoothing you are setting. Each has its own."
        channel = Binding(lambda: session.channel, controller.choose_channel)
        self.add(
            "Channel",
            self.choice("channel", tip, channel, self._channels),
            when=lambda: len(self._channels()) > 1,
        )
        tip = (
            "The point-spread function: how the microscope blurs one point of light. Choose a "
            "layer that holds it, or have it computed or measured."
        )
        self.add("PSF", self.choice("psf", tip, Binding(self._psf, self._set_psf), self._psfs))
        tip = "A stack of sub-resolution beads, taken like the image. The good ones are averaged."
        beads = Binding(
            lambda: selection.psf_layer(session.channel),
            lambda layer: selection.choose_psf("beads", layer, session.channel),
        )
        self.add(
            "Beads",
            self.choice("beads", tip, beads, self._others),
            when=lambda: selection.psf_kind == "beads",
        )
        self.remark("psf note", self._psf_note, lines=2)
        form, self._region = controller.form, controller.inputs.region
        frame = Binding(lambda: form.values["deskew"], partial(form.set, "deskew"))
        self.add(
            "Result",
            self.choice("deskew", _HELP["deskew"], frame, _FRAMES),
            when=lambda: stage_of(session) and not form.plane_by_plane,
        )

    def _images(self) -> Choices:
        return [(layer.name, layer) for layer in self._selection.images()]

    def _others(self) -> Choices:
        return [entry for entry in self._images() if entry[1].metadata.get(ROLE, "psf") == "psf"]

    def _channels(self) -> Choices:
        source = self._selection.source
        return [(source.channel_title(c), c) for c in range(source.channel_count)] if source else []

    def _psfs(self) -> Choices:
        unchosen = [("Choose…", None)] if self._selection.psf_kind is None else []
        return [*unchosen, *self._others(), *_KINDS]

    def _psf(self) -> Any:
        kind = self._selection.psf_kind
        return self._selection.psf_layer(self.session.channel) if kind == "file" else kind

    def _set_psf(self, choice: Any) -> None:
        kind, layer = ("file", choice) if isinstance(choice, Image) else (choice, None)
        self._selection.choose_psf(kind, layer, self.session.channel)

    def _image_note(self) -> Note:
        selection, active = self._selection, self.session.viewer.layers.selection.active
        if selection.fault:
            return Note(selection.fault, "error")
        text = selection.source.describe() if selection.source else ""
        if text and self._region.region:
            text = f"Run restores only {self._region.text()} of {text}"
        in_use = active is None or ROLE in active.metadata or active is selection.mask
        if not in_use and not isinstance(active, Image):
            kind = type(active).__name__
            return Note(f"{active.name} is a {kind} layer, not an image. {text}", "prompt")
        return Note(text or "Open an image, or try File > Open Sample > Hessian Deconvolution.")

    def _psf_note(self) -> Note:
        problem, findings = self.session.problem, self.session.findings
        if self._selection.source is None:
            return Note("")
        if problem and not is_brief(problem):
            return Note("Nothing can be run yet. The message below says why.", problem.level)
        if problem or findings is None:
            return problem or Note("Preparing the PSF…")
        names = [layer.name for layer in self._selection.psf_layers()]
        each = f" By channel: {', '.join(names)}." if len(names) > 1 else ""
        return Note(findings.psf_summary + each)


class CalibrationRows(Rows):
    """The axes and the voxel size."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.session)
        self._selection = selection = controller.selection
        tips = {
            "X": "The width of a pixel in the sample, in µm: the camera's over the magnification.",
            "Z": "The distance between the planes of the stack, in µm.",
        }
        for axis, label in (("X", "Pixel, µm"), ("Z", "z step, µm")):
            value = Binding(partial(self._size, axis), partial(self._set_size, axis))
            self.add(
                label,
                self.entry(f"voxel {axis.lower()}", tips[axis], value, "unknown"),
                when=partial(self._has, axis),
            )
        self._add_stage()
        tip = (
            "One letter for each axis of the layer: Z, Y and X for space, T for time, C for "
            "channels, P for positions and S for RGB colours."
        )
        axes = Binding(
            lambda: selection.source.part_axes if selection.source else "",
            lambda text: selection.correct(axes=text.upper() or None),
        )
        self.add("Axes", self.entry("axes", tip, axes, "ZYX"), when=lambda: selection.channels)
        tip = "Restore each plane on its own. This suits stacks whose planes lie far apart."
        planes = Binding.to(controller.form, "plane_by_plane")
        self.add(
            "",
            self.tick("plane by plane", "Plane by plane, not in 3-D", tip, planes),
            when=partial(self._has, "Z"),
        )
        region = controller.inputs.region
        tip = f"{_HELP['region']} Two spans are those of y and x."
        typed_region = Binding(region.text, region.type)
        spans = self.entry("run region", tip, typed_region, "all of the image")
        draw = self.button(
            "draw region",
            lambda: "All" if region.layer is not None or region.region else "Draw",
            "Drag a rectangle over the part that Run is to restore, or go back to all of it.",
            region.toggle,
        )
        draw.setFixedWidth(56)
        self.enabled_if(draw, lambda: not self.session.borrowed)
        self.add("Run only on", spans, draw, when=lambda: selection.source)

    def _add_stage(self) -> None:
        name, form = "sheet_angle_deg", self.session.form
        angle = Binding(
            lambda: typed.shown(self._stage()[name]),
            lambda text: form.set_optics(0, name, typed.number(text)),
        )
        entry = self.entry(name, _HELP[name], angle, "not stage-scanned")
        self.add("Sheet angle, °", entry, when=self._may_be_scanned)
        way = Binding(lambda: self._stage()["scan"], partial(form.set_optics, 0, "scan"))
        ways = [("Choose…", None), *((f"Along {scan}", scan) for scan in SCANS)]
        self.add(
            "Features move",
            self.choice("scan", _HELP["scan"], way, ways),
            when=lambda: self._has("Z") and any(self._stage().values()),
        )

    def _stage(self) -> dict[str, Any]:
        metadata = self.session.source.metadata
        given = self.session.form.optics_overrides(metadata, 0)
        return {name: given.get(name, getattr(metadata, name)) for name in STAGE}

    def _may_be_scanned(self) -> bool:
        if not self._has("Z"):
            return False
        metadata = self.session.source.metadata
        given = self.session.form.optics_overrides(metadata, 0)
        model = given.get("model") or implied_model(metadata, 0, given)
        return model in (None, "light-sheet") or any(self._stage().values()) or self._slanted()

    def _slanted(self) -> bool:
        findings = self.session.findings
        return bool(findings and any(one.kind == "shear-mismatch" for one in findings.notices))

    def wanted(self) -> bool:
        """Whether the PSF depends on a voxel size or a shear that is not known."""
        source = self._selection.source
        if self._has("Z") and any(self._stage().values()) and stage_of(self.session) is None:
            return True
        if source is not None and self._slanted():
            return True
        if source is None or self._selection.psf_kind not in ("optics", "beads"):
            return False
        return source.metadata.steps_um(source.metadata.spatial_axes) is None

    def _has(self, axis: str) -> bool:
        return self._selection.source is not None and axis in self._selection.source.axes

    def _size(self, axis: str) -> str:
        known = self.session.source.metadata.voxel_size_um
        square = axis == "Z" or known.get("Y") == known.get("X")
        return typed.shown(known.get(axis) if square else (known.get("Y"), known.get("X")))

    def _set_size(self, axis: str, text: str) -> None:
        selection, axes = self._selection, "YX" if axis == "X" else "Z"
        given = typed.lengths(text)
        if len(given) > len(axes) or not all(0 < length < math.inf for length in given):
            raise ValueError(f"{text!r} is not a length. Type a positive number, in µm.")
        before = selection.overruled.get(selection.channels[0].unique_id, Overrides())
        sizes = {key: size for key, size in before.voxel_size_um.items() if key not in axes}
        self.session.set_voxel_size(sizes | dict(zip(axes, given * 2, strict=False)))
