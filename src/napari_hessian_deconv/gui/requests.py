"""Makes a `Request` of what the user has set and of the layers that are chosen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._spec.methods import FEWEST_FRAMES, wanted_corrections
from ..optics.microscope import STAGE
from ..pipeline.recipe import PsfSource
from .form import Form
from .layers.origin import pixels
from .layers.selection import Selection
from .work.layer_image import LayerImage
from .work.methods import RICHARDSON_LUCY
from .work.request import Painted, Request


def make_request(
    form: Form, selection: Selection, source: LayerImage, position: Mapping[str, int], method: str
) -> Request:
    """Raises a ValueError that says what is missing."""
    psf_sources = tuple(selection.source_of([layer]) for layer in selection.psf_layers())
    recipe = form.recipe(method, _psf_source(form, selection, source))
    settings = recipe.settings
    scanned = source.metadata.scan or any("scan" in one for one in recipe.psf.optics)
    if not scanned or "Z" not in source.axes or recipe.plane_by_plane:
        settings = replace(settings, deskew=False)  # Its control is hidden, as are these.
    if source.sizes.get("T", 1) < FEWEST_FRAMES or not form.all_times:
        settings = replace(settings, temporal=False, stabilise=False)
    if source.channel_count == 1:
        settings = replace(settings, alignment=None, crosstalk=None)
    in_um = recipe.psf.kind == "optics" or any(s.metadata.voxel_size_um for s in psf_sources)
    if source.proportions and not source.metadata.voxel_size_um and not in_um:
        order = [axis for axis in source.axes if axis in "ZYX"]
        lengths = dict(zip(source.metadata.spatial_axes, source.proportions, strict=True))
        settings = replace(settings, voxel_size=tuple(lengths[axis] for axis in order))
    strengths = tuple(form.strength(method, channel) for channel in range(source.channel_count))
    typed = method != RICHARDSON_LUCY and all(one.value is not None for one in strengths)
    if typed and not wanted_corrections(replace(settings, tau=1.0)):
        settings = replace(settings, corrections=False)  # As in `restore`, given a number for tau.
    fixed = ("" if form.all_channels else "C") + ("" if form.all_times else "PT")
    only, mask = {axis: position[axis] for axis in fixed if axis in position}, selection.mask
    return Request(
        source,
        replace(recipe, settings=settings, only=only),
        psf_sources,
        mask and Painted(pixels(mask), (mask.unique_id, selection.revisions[mask.unique_id])),
        strengths,
        position,
    )


def _psf_source(form: Form, selection: Selection, source: LayerImage) -> PsfSource:
    kind = selection.psf_kind
    if kind is None:
        raise ValueError(
            "Choose a PSF: open a measured one, compute it from the optics, or measure it "
            "from beads."
        )
    beads = _bead_choices(form, selection) if kind == "beads" else {}
    if kind != "optics" and not beads.get("fit_beads"):
        given = form.optics_overrides(source.metadata, 0)
        stage = {name: given[name] for name in STAGE if name in given}
        return PsfSource(kind, optics=(stage,) if stage else (), **beads)
    each = [form.optics_overrides(source.metadata, c) for c in range(source.channel_count)]
    distinct = any(optics != each[0] for optics in each)
    return PsfSource(kind, optics=tuple(each if distinct else filter(None, each[:1])), **beads)


def _bead_choices(form: Form, selection: Selection) -> dict[str, Any]:
    layer = selection.psf_layer(0)
    if layer is None:
        raise ValueError("Open a stack of beads, and choose it under Beads.")
    if form.left_out_of not in (None, layer.unique_id):
        form.leave_out = ()
    form.left_out_of = layer.unique_id
    return {"bead_um": form.bead_um, "fit_beads": form.fit_beads, "leave_out": form.leave_out}
