"""A stack of results at several strengths, to scrub through and choose from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image

from ..layers import view
from ..layers.display import Appearance, discard
from ..layers.viewer_state import same_view
from ..session import Session
from ..work.cache import Cache
from ..work.methods import METHODS, Strength, amount, strength_text
from ..work.region_solve import RegionSolve, shown_tunings, whole_or_view
from ..work.regions import PREVIEW_VOXELS, Box
from ..work.request import Request
from ..work.updates import Picture, Step
from ..work.workers import CancelToken, Messages

SWEEP_FACTORS = tuple(2.0**power for power in range(-4, 5))


@dataclass(frozen=True, eq=False)
class Sweep:
    """The results at each strength."""

    stack: np.ndarray
    """A picture's data for each of `SWEEP_FACTORS`."""
    automatic: Picture
    method: str
    channel: int
    amounts: tuple[float, ...]
    titles: tuple[str, ...]


class SweepTool:
    """Shows a sweep as one layer with a slider of its own."""

    def __init__(self, session: Session) -> None:
        self._session, self._viewer = session, session.viewer
        self.layer: Image | None = None
        self._sweep: Sweep | None = None
        session.moved.connect(self._name_sweep)
        session.removed.connect(self._on_removed)

    def start(self) -> None:
        session = self._session
        request, image = session.request(), session.selection.image
        box = view.visible_box(self._viewer, image, request.source)
        show = partial(self._show_sweep, Appearance(image, request.source.part_axes))
        session.activity.start("Tuning", partial(sweep, session.cache, request, box), show)

    def use(self) -> None:
        """Take the strength on show, and put the sweep away."""
        if self._sweep is not None:
            made, step = self._sweep, self._sweep_step()
            strength = Strength(value=None if SWEEP_FACTORS[step] == 1 else made.amounts[step])
            self._session.form.method = made.method
            self._session.form.set_strength(made.method, made.channel, strength)
            self.put_away()

    def describe(self) -> str:
        return f"Sweep: {SWEEP_FACTORS[self._sweep_step()]:.3g} × the automatic strength."

    def put_away(self) -> None:
        if self.layer is not None:
            with same_view(self._viewer):
                discard(self._viewer, self.layer)

    def _show_sweep(self, look: Appearance, made: Sweep) -> None:
        viewer = self._viewer
        discard(viewer, self.layer)
        # The strength gets a slider of its own, in front of all that the viewer has.
        extra = max(viewer.dims.ndim - len(look.axes), 0)
        data = made.stack[(slice(None), *[None] * extra)]
        layer = look.stacked_layer(data, made.automatic, ("smoothing", *["-"] * extra), "sweep")
        with same_view(viewer):
            viewer.layers.append(layer)
        layer.name_overlay.visible = True
        self.layer, self._sweep = layer, made
        viewer.dims.set_point(0, SWEEP_FACTORS.index(1))
        self._name_sweep()
        self._session.say("Drag the viewer's new slider to go from less smoothing to more.")

    def _sweep_step(self) -> int:
        assert self.layer is not None
        step = round(self._viewer.dims.point[-self.layer.ndim])
        return min(max(step, 0), len(SWEEP_FACTORS) - 1)

    def _name_sweep(self) -> None:
        layer = self.layer
        if layer is not None and self._sweep is not None and layer in self._viewer.layers:
            layer.name = self._sweep.titles[self._sweep_step()]
            self._session.progressed.emit()

    def _on_removed(self, layer: Any) -> None:
        if layer is self.layer:
            self.layer = self._sweep = None


def sweep(cache: Cache, request: Request, box: Box | None, token: CancelToken) -> Messages:
    planned = cache.plan(request, token)
    region = whole_or_view(planned, box, PREVIEW_VOXELS)
    pictures, amounts, titles = [], [], []
    for number, factor in enumerate(SWEEP_FACTORS):
        varied = request.with_strength(Strength(factor))
        tunings, known = (
            shown_tunings(cache, varied, token),
            partial(cache.calibration, varied, token),
        )
        # From the start each time: a solve that began at a grainier picture would stay grainier.
        solve = RegionSolve(planned, region, tunings, token, known=known)
        for fraction in solve:
            yield Step("Sweep", (number + fraction) / len(SWEEP_FACTORS))
        pictures.append(solve.picture())
        tuning = tunings[request.shown_channels.index(request.channel)]
        amounts.append(amount(request.method, tuning))
        mark = " (automatic)" if factor == 1 else ""
        titles.append(f"{METHODS[request.method]}, {strength_text(request.method, tuning)}{mark}")
    yield Sweep(
        np.stack([picture.data for picture in pictures]),
        pictures[SWEEP_FACTORS.index(1)],
        request.method,
        request.channel,
        tuple(amounts),
        tuple(titles),
    )
