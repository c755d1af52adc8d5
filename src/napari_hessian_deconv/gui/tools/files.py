"""Saving and loading the settings."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from napari.layers import Image

from ..._released import moved_to
from ...io.read import read_image, stem
from ...pipeline._calibration import Calibration
from ...pipeline.provenance import recorded_recipe
from ...pipeline.recipe import Recipe
from ...pipeline.settings_file import load_recipe, save_recipe
from ..layers.display import add_quietly, mask_layer
from ..layers.origin import file_of
from ..plugin.reader import image_layers
from ..session import Session
from ..work.cache import Cache
from ..work.portable import portable
from ..work.request import Request
from ..work.solving import tune_job
from ..work.updates import Note
from ..work.workers import CancelToken, Messages


class Files:
    """The settings on their way to and from files."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def folder(self) -> Path:
        """Where dialogs start: beside the image."""
        source = self._session.selection.source
        return source.files[0].parent if source and source.files else Path.cwd()

    def save_settings(self, path: Path) -> None:
        session = self._session
        task = partial(_save_settings, session.cache, session.request(), path)
        session.activity.start("Saving", task)

    def save_calibration(self, path: Path) -> None:
        session = self._session
        task = partial(_save_calibration, session.cache, session.request(), path)
        session.activity.start("Calibrating", task)

    def load_settings(self, path: Path) -> None:
        self._load(load_recipe(path), path.name)

    def load_record(self) -> None:
        """Take the settings that the current image, itself a result, was made with."""
        source = self._session.source
        assert source.record is not None
        recipe = recorded_recipe(source.record)
        # Its axes and voxel size are the original's already, and its files may be gone.
        settings = replace(recipe.settings, axes=None, voxel_size=None)
        psf = replace(recipe.psf, files=tuple(filter(Path.exists, recipe.psf.files)))
        mask = recipe.mask if recipe.mask is not None and recipe.mask.exists() else None
        recipe = replace(recipe, settings=settings, psf=psf, mask=mask, only={}, series=None)
        if recipe.calibration is not None and not recipe.calibration.exists():
            recipe = replace(recipe, calibration=None)
        self._load(recipe, f"the settings of {source.metadata.name}")

    def _load(self, recipe: Recipe, name: str) -> None:
        session, selection = self._session, self._session.selection
        if selection.image is None:
            raise ValueError("Open an image first, and then load the settings for it.")
        # Everything is read before anything is changed, so that a bad file changes nothing.
        psfs = [self._psf_layers(file) for file in recipe.psf.files]
        observed = None if recipe.mask is None else np.asarray(read_image(recipe.mask).data) != 0
        self._calibrate(recipe)
        image = selection.image
        for layer in (layer for layers in psfs for layer in layers):
            if layer not in session.viewer.layers:
                add_quietly(session.viewer, layer, 0)
        if observed is not None:
            selection.mask = mask_layer(image, (~observed).astype(np.uint8))
            add_quietly(session.viewer, selection.mask)
        selection.image = image
        selection.update()
        selection.choose_psf(None)
        selection.choose_psf(recipe.psf.kind)
        for channel, layers in enumerate(psfs):
            selection.choose_psf(recipe.psf.kind, layers[0], channel)
        session.form.load(recipe)
        unused = " Its choice of series and frames is for the command only."
        session.say(f"Loaded {name}." + (unused if recipe.only or recipe.series else ""))

    def _psf_layers(self, file: Path) -> list[Image]:
        selection = self._session.selection
        opened = [one for one in selection.images() if file_of(one) == file.resolve()]
        made = [] if opened else image_layers(read_image(file), stem(file), visible=False)
        return opened[::-1] or [Image(data, **options) for data, options, _ in made]

    def _calibrate(self, recipe: Recipe) -> None:
        selection, settings = self._session.selection, recipe.settings
        if settings.axes is not None:
            split = len(selection.channels) > 1
            selection.correct(axes=settings.axes.replace("C", "") if split else settings.axes)
            selection.update()
        if (lengths := settings.voxel_size) is not None:
            self._session.set_voxel_size(self._session.source.metadata.by_axis(lengths))


def _save_calibration(cache: Cache, request: Request, path: Path, token: CancelToken) -> Messages:
    """Of every channel, each with the strength that it has now."""
    request = replace(request, recipe=replace(request.recipe, only={}))
    planned = cache.plan(request, token, afresh=True)
    job = planned.job()
    yield from tune_job(cache, request, request.channels, job, token)
    Calibration(tuple(job.calibrated), planned.settings, job.layout.frame_shape).save(path)
    yield Note(f"Saved {path.name}. Images that are restored with it can be compared.")


def _save_settings(cache: Cache, request: Request, path: Path, token: CancelToken) -> Messages:
    recipe, written = portable(cache, request, path, token, overwrite=True)
    save_recipe(recipe, path)
    yield Note(f"Saved {' and '.join(file.name for file in (path, *written))}.")


__getattr__ = moved_to(__name__, BATCH_SETTINGS="gui.work.portable")
