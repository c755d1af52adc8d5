"""Turns a request into a recipe that any file can be run with."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...io.image import Metadata
from ...io.read import read_image
from ...io.write import write_image
from ...pipeline._prepare import fitted_optics, with_fitted, with_noise_model
from ...pipeline.recipe import Recipe
from .cache import Cache
from .request import Request
from .workers import CancelToken, reporter

BATCH_SETTINGS = "deconvolution-settings.toml"


def portable(
    cache: Cache, request: Request, beside: Path, token: CancelToken, *, overwrite: bool
) -> tuple[Recipe, list[Path]]:
    """A recipe for any file, and the files that were written for what exists only as layers."""
    only = {axis: index for axis, index in request.recipe.only.items() if axis != "C"}
    recipe = cache.recipe(replace(request, recipe=replace(request.recipe, only=only)), token)
    if recipe.settings.tau != "auto":
        whole = replace(request, recipe=replace(request.recipe, only=only))
        known = [cache.find(whole, channel, token, searched=False) for channel in whole.channels]
        recipe = with_noise_model(
            recipe, [one.noise.camera for one in known], [one.brightness for one in known]
        )
    recipe, source, written = with_the_fit(cache, request, recipe, token), request.source, []
    inputs = [file for one in (source, *request.psf_sources) for file in one.files]

    def write(what: str, data: Any, metadata: Metadata, dtype: str) -> Path:
        path = beside.with_name(f"{beside.stem}-{what}.ome.tif")
        if overwrite or not path.exists():
            write_image(path, data, metadata, dtype=dtype, overwrite=overwrite, sources=inputs)
        elif not np.array_equal(read_image(path).data, np.squeeze(np.asarray(data, dtype))):
            raise other_settings(path.parent)
        written.append(path)
        return path

    kind = "psf" if recipe.psf.kind == "file" else "beads"
    files = [
        one.file
        or write(
            f"{kind}-{number}" if len(request.psf_sources) > 1 else kind,
            one.image().data,
            one.metadata,
            "float32",
        )
        for number, one in enumerate(request.psf_sources)
    ]
    mask = None
    if request.painted is not None:
        observed = request.painted.mask(source)
        axes = "".join(a for a, n in zip(source.axes, observed.shape, strict=True) if n > 1)
        mask = write("mask", observed.squeeze(), Metadata(axes), "uint8")
    settings = replace(replace(recipe.settings, voxel_size=None), **source.overrides)
    psf = replace(recipe.psf, files=tuple(files))
    return replace(recipe, settings=settings, psf=psf, mask=mask, only={}), written


def with_the_fit(cache: Cache, request: Request, recipe: Recipe, token: CancelToken) -> Recipe:
    """Optics that were fitted to the image become given ones, so that all files share that PSF."""
    if recipe.psf.kind != "optics" or recipe.calibration or "C" in request.recipe.only:
        return recipe
    planned = cache.plan(request, token)
    if not fitted_optics(planned.recording, planned.fits):
        return recipe
    for channel in request.channels:  # The others would never be fitted otherwise.
        cache.prepare(request, channel, token, reporter(token, "Fitting the PSF", timed=False))
    return with_fitted(recipe, fitted_optics(planned.recording, planned.fits))


def other_settings(folder: Path) -> ValueError:
    return ValueError(
        f"{folder} holds a run with other settings, which is kept. Choose another folder for the "
        f"results, or load its {BATCH_SETTINGS} to go on with that run."
    )
