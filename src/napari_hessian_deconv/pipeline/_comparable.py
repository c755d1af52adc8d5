"""One calibration for all the files of an experiment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from .._spec.result import Poll, Report, checkpoint_for, unheard
from ..io.read import count_series, read_image, stem
from ._calibration import Calibration
from ._prepare import make_recording
from ._recording import Recording
from ._steps import calibrate_all
from .destinations import is_one_file
from .memory import budget
from .recipe import Recipe


def calibration_path(output: Path) -> Path:
    """Where a comparable batch keeps its calibration."""
    if is_one_file(output):
        return output.with_name(f"{stem(output)}-calibration.json")
    return output / "deconvolution-calibration.json"


def calibrate_files(
    paths: Sequence[Path], recipe: Recipe, cancelled: Poll | None = None, progress: Report = unheard
) -> tuple[Calibration, int]:
    """From the images of the commonest kind, and how many those are."""
    errors: list[Exception] = []
    recordings: list[Recording] = []
    recipe = replace(recipe, calibration=None)
    for path in paths:
        checkpoint_for(cancelled)()
        try:
            recordings += _recordings(path, recipe, errors)
        except ValueError as error:
            errors.append(error)
    if not recordings:
        raise ValueError(f"None of the images can be calibrated on. {errors[0]}")
    usual = Counter(map(_kind, recordings)).most_common(1)[0][0]
    alike = [one for one in recordings if _kind(one) == usual]
    return calibrate_all(alike, budget(recipe.memory), cancelled, progress), len(alike)


def _recordings(path: Path, recipe: Recipe, errors: list[Exception]) -> Iterator[Recording]:
    for series in range(count_series(path)) if recipe.series is None else [recipe.series]:
        try:
            yield make_recording(read_image(path, series=series, lazy=True), recipe)
        except ValueError as error:
            errors.append(error)


def _kind(recording: Recording) -> object:
    optics = tuple(model and model.optics for model in recording.models)
    return len(recording.layout.spatial), optics
