"""What a result records of how it was made, be it in a file or in a layer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .._spec.result import Result, as_notice
from .._spec.settings import Settings
from .._version import __version__
from ..io.record import KEY, is_restored
from ..io.write import read_provenance
from ._job import Job
from ._movie import strength_along_time
from ._prepare import fitted_optics
from .recipe import PsfSource, Recipe
from .settings_file import recipe_tables


def provenance(source: str, recipe: Recipe, plan: Any, job: Job, result: Result) -> dict[str, Any]:
    """The released form of `record_of`."""
    return record_of(source, recipe, job, result)


def record_of(source: str, recipe: Recipe, job: Job, result: Result) -> dict[str, Any]:
    tables = recipe_tables(recipe)
    notices = [as_notice(one) for one in (*job.recording.account.notices, *result.notices)]
    return {
        "software": KEY,
        "version": __version__,
        "source": source,
        "settings": tables["restore"],
        "psf": tables["psf"],
        "input": tables["input"],
        "tau": [tuning.tau for tuning in job.tunings],
        "noise": [asdict(tuning.noise) for tuning in job.tunings],
        "brightness": [tuning.brightness for tuning in job.tunings],
        "fitted_optics": fitted_optics(job.recording, job.fits),
        "psf_fits": [
            {"channel": channel, "fitted": dict(one.fitted), "held_out_deviance": one.deviance}
            for channel, one in job.fits.items()
        ],
        "solver": result.solver,
        "iterations": result.iterations,
        "converged": result.converged,
        "tiles": list(job.tiling.counts),
        "notices": [str(notice) for notice in notices],
        "notice_kinds": [notice.kind for notice in notices],
        "notice_levels": [notice.level for notice in notices],
        **_of_a_movie(job),
    }


def _of_a_movie(job: Job) -> dict[str, Any]:
    """Each channel's strength along time, and the stage's place at each time, in voxels."""
    settings = job.recording.settings
    found: dict[str, Any] = {} if job.drift is None else {"drift": job.drift.round(3).tolist()}
    if settings.temporal:
        found["temporal"] = [strength_along_time(settings, tuning) for tuning in job.tunings]
    return found


def recorded_recipe(record: Mapping[str, Any]) -> Recipe:
    """The recipe that made a result. Raises a ValueError if the record does not hold one."""
    try:
        psf = {name: value for name, value in record["psf"].items() if value is not None}
        kind = psf.pop("source")
        psf.pop("layers", None)  # The dock names those of its PSFs.
        given = {name: value for name, value in record["input"].items() if value is not None}
        return Recipe(Settings.from_mapping(record["settings"]), PsfSource(kind, **psf), **given)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            "The settings in this result are incomplete, or come from a later release. "
            "Update napari-hessian-deconv."
        ) from error


def batch_record(path: Path) -> dict[str, Any] | None:
    """What the output of a batch says of itself; None for any other file."""
    record = read_provenance(path)
    return record if record and is_restored(record) and "fingerprint" in record else None


def source_name(path: Path | None) -> str:
    """How an output names its input; bytes of a name that are no text are written as escapes."""
    return "" if path is None else str(path.resolve()).encode(errors="backslashreplace").decode()
