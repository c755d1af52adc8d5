"""Remembers the dock's settings from one napari session to the next."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from platformdirs import user_config_path

from .._spec.settings import Settings
from ..io.writers._files import NameRefused, extended
from ..pipeline.recipe import PsfSource
from ..pipeline.settings_file import SettingsFileError, load_recipe, save_recipe
from .form import Form

FOLDER_VARIABLE = "HESSIAN_DECONV_CONFIG"
# These suit one image, and would silently spoil the next.
_FORGOTTEN = (
    "brightness",
    "noise",
    "bounds",
    "saturation",
    "zoom",
    "bleach_correction",
    "refine_psf",
    "deskew",
    "region",
    "temporal",
    "stabilise",
    "alignment",
    "crosstalk",
)


def _path() -> Path:
    folder = os.environ.get(FOLDER_VARIABLE) or user_config_path("napari-hessian-deconv")
    return Path(folder) / "dock.toml"


def recall(form: Form) -> None:
    """A file that is missing or damaged leaves the defaults."""
    with suppress(OSError, ValueError):
        recipe = load_recipe(_path())
        form.adopt(recipe)
        form.usual_optics = dict(recipe.psf.optics[0]) if recipe.psf.optics else {}


def remember(form: Form) -> None:
    """Settings that do not go together, or a folder that cannot be written, keep the last ones."""
    with suppress(OSError, ValueError):
        recipe = form.recipe(form.method, PsfSource(optics=(form.usual_optics,)))
        defaults = {name: getattr(Settings(), name) for name in _FORGOTTEN}
        recipe = replace(
            recipe,
            settings=replace(recipe.settings, **defaults),
            plane_by_plane=False,
            dark=None,
            flat=None,
            calibration=None,
        )
        extended(_path().parent).mkdir(parents=True, exist_ok=True)
        try:
            save_recipe(recipe, _path())
        except SettingsFileError as error:
            if isinstance(error.__cause__, NameRefused):  # Nobody is told, so copies would pile up.
                error.__cause__.kept.unlink()
