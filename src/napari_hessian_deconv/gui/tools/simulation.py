"""Blurs a layer and adds noise to it, and scores results against a truth."""

from __future__ import annotations

import uuid
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._spec.result import Cancelled
from ...io.image import Metadata
from ...optics.metrics import score
from ...pipeline.simulation import record_experiment
from ..activity import explain
from ..layers.display import Appearance
from ..layers.origin import ORIGIN, Origin, channel_layers, pixels
from ..session import Session
from ..work.cache import Cache
from ..work.request import Request
from ..work.updates import Picture
from ..work.workers import CancelToken, Messages, reporter
from .comparison import Comparison
from .runs import Runs

NOISE_LEVELS = {"photons": 100.0, "bsnr_db": 20.0}
"""The ways to set the noise, as keywords of `simulate`, and a usual value of each."""

_MOST_SCORED_VOXELS = 2**26


class Simulation:
    """Scores are worked out in the background, once for each result."""

    def __init__(self, session: Session, runs: Runs, comparison: Comparison) -> None:
        self._session, self._runs, self._comparison = session, runs, comparison
        self._worker = session.worker("scores")
        self.noise = "photons"
        self.levels = dict(NOISE_LEVELS)
        self._scores: dict[Hashable, str] = {}

    def simulate(self) -> None:
        """Take the image for the truth, and add what the microscope would record of it."""
        session = self._session
        request = session.request()
        recipe = request.recipe
        recipe = replace(recipe, only={}, settings=replace(recipe.settings, zoom=1))
        request = replace(request, recipe=recipe, painted=None)
        truths, group = session.selection.channels, uuid.uuid4().hex
        looks = [Appearance(layer, request.source.part_axes) for layer in truths]

        def show(message: tuple[int, Picture, Metadata]) -> None:
            number, picture, metadata = message
            name = looks[number].name.replace("truth", "").strip() + " simulated"
            channel = number if request.source.split else None
            origin = Origin(metadata, channel, group, scale=tuple(truths[number].scale))
            truths[number].visible, session.selection.truth = False, truths[0]
            layer = looks[number].layer(picture, name, "", metadata={ORIGIN: origin})
            session.viewer.layers.append(layer)

        noise = {self.noise: self.levels[self.noise]}
        task = partial(_simulate, session.cache, request, noise)
        session.activity.start("Simulating", task, show)

    def scores(self) -> dict[str, str]:
        """The scores of each result, by its name. Those not yet known are set going."""
        truth, found, wanted = self._session.selection.truth, {}, {}
        if truth is None:
            return {}
        truths = channel_layers(truth, self._session.viewer.layers)
        results = [(o.layers, o.made) for o in self._runs.results]
        results += [([p.layer], p.made) for p in self._comparison.panels.values() if p.made]
        for layers, made in results:
            request = made.request
            first = 0 if len(layers) == len(request.source.parts) else request.position["C"]
            for number, layer in enumerate(layers, first):
                if number < len(truths):
                    key = layer.unique_id, id(made), truths[number].unique_id
                    found[layer.name] = key
                    wanted[key] = pixels(layer), pixels(truths[number]), request, number
        self._scores = {key: text for key, text in self._scores.items() if key in wanted}
        missing = {key: arrays for key, arrays in wanted.items() if key not in self._scores}
        if missing and not self._worker.busy:
            self._worker.submit(partial(_score, missing), self._on_score, self._end)
        return {name: self._scores.get(key, "…") for name, key in found.items()}

    def _on_score(self, message: tuple[Hashable, str]) -> None:
        self._scores[message[0]] = message[1]

    def _end(self, error: Exception | None) -> None:
        if not isinstance(error, Cancelled):
            self._session.updated.emit()


def _simulate(
    cache: Cache, request: Request, noise: Mapping[str, float], token: CancelToken
) -> Messages:
    planned = cache.plan(request, token)
    progress, seed = reporter(token, "Simulating"), request.recipe.settings.seed
    recorded = record_experiment(planned.recording, progress, seed=seed, **noise)
    for number, picture in enumerate(planned.pictures(recorded, {})):
        yield number, picture, replace(planned.result_metadata(), name="")


def _score(results: Mapping[Any, tuple[Any, Any, Request, int]], _: CancelToken) -> Messages:
    for key, arguments in results.items():
        try:
            yield key, _score_text(*arguments)
        except Exception as error:
            yield key, explain(error)


def _score_text(restored: Any, truth: Any, request: Request, part: int) -> str:
    source = request.source
    if restored.size > _MOST_SCORED_VOXELS:
        return "It is too large to be scored here."
    observed = source.parts[part]
    if truth.ndim == restored.ndim:
        # A result of one time point or channel is scored against that part of the truth.
        index = tuple(
            slice(request.position[axis], request.position[axis] + 1) if size == 1 else slice(None)
            for axis, size in zip(source.part_axes.replace("S", "Y"), restored.shape, strict=True)
        )
        truth, observed = truth[index], observed[index]
    same_grid = observed.shape == restored.shape
    return str(score(restored, np.asarray(truth), np.asarray(observed) if same_grid else None))
