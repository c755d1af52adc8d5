"""One image, from its file to a finished output, in a way that survives being interrupted."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .._spec.result import Notice, Poll, Report, Result, as_notice, done, doubtful
from .._version import __version__
from ..io.blocks import block_shape, grain_of, regions
from ..io.image import ImageData
from ..io.write import check_destination, write_image
from ..io.writers._files import reachable
from . import store
from ._job import JobProgress, calibrated, check_disk
from ._output import OutputJob
from ._prepare import make_recording
from ._steps import FAULTS, FIT, Study, calibrate_channel
from .memory import format_bytes, free_memory
from .messages import CUT_SHORT, cut_short
from .progress import Timeline, watched
from .provenance import record_of, source_name
from .recipe import Recipe

_HASHED_AT_ONCE = 2**20


Steps = Iterator[JobProgress | Notice]


class FileJob:
    """Making one checks everything but the destination, and reads no pixels of a lazy image."""

    def __init__(self, image: ImageData, recipe: Recipe, client: Any = None) -> None:
        self.image, self.recipe = image, recipe
        self.recording = make_recording(image, recipe)
        self.job = OutputJob(self.recording, memory=recipe.memory, scheduler=client)
        self.timeline = Timeline(self.job)
        self.fingerprint = ""
        """A digest of all that decides the output, once `identify` has run."""

    def check(self, output: Path, sources: list[Path]) -> None:
        """Refuse an output that cannot be written, whether or not it exists."""
        check_destination(
            output,
            self.recording.account.metadata,
            overwrite=True,
            sources=sources,
            dtype=self.recipe.dtype,
            format=self.recipe.format,
        )
        if not any(reachable(one).exists() for one in (output, store.work_folder(output))):
            folder = next(parent for parent in output.absolute().parents if parent.exists())
            pieces = self.job.nbytes if self.job.piece_count > 1 else 0
            size = self.job.output_voxels * np.dtype(self.recipe.dtype).itemsize
            check_disk(folder, pieces + size)

    def identify(self) -> Steps:
        """Read every pixel once for the fingerprint, which also finds a damaged file early."""
        recording = self.recording
        data, psfs, mask = recording.given
        facts = [
            replace(recording.settings, threads=None, device="auto").to_mapping(),
            asdict(replace(recording.account.metadata, name="")),
            self.recipe.dtype,
            # What is left open is fitted, so it differs from the same value given.
            [psf and psf.optics for psf in recording.models[: len(psfs)]],
            *recording.passed_through,
        ]
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode())
        if self.recipe.calibration is not None:
            digest.update(reachable(self.recipe.calibration).read_bytes())
        for array in (*psfs, *recording.dark, *recording.flat, mask, data):
            digest.update(b"none" if array is None else f"{array.shape}{array.dtype}".encode())
            read = 0
            for block in () if array is None else _blocks(array):
                digest.update(np.ascontiguousarray(block).data)
                read += block.size
                if array is data:
                    yield self.timeline.at("reading", read / array.size)
        self.fingerprint = digest.hexdigest()

    def run(
        self, output: Path, sources: list[Path], cancelled: Callable[[], bool], *, overwrite: bool
    ) -> Steps:
        job, folder = self.job, store.work_folder(output)
        resumed = self._resume(folder)
        yield from self.recording.account.notices
        yield from watched(partial(self._calibrate, cancelled), partial(self.timeline.at, "tuning"))
        told = job.notices
        yield from told
        yield from self._findings()
        if job.piece_count > 1:
            job.store = store.Store(folder, self._work_id, job.layout, job.tiling, job.dtype)
            if resumed:
                yield done("resumed", "Resuming the work of an earlier run.")
            else:
                job.store.begin(job.tunings)
        for progress in job.run(cancelled):
            yield self.timeline.at("solving", progress.fraction)
        result = job.result()
        yield from (notice for notice in job.notices if notice not in told)
        if cut_short(result, self.recording.settings):
            yield CUT_SHORT
        if result.iterations:
            ending = "converged" if result.converged else "stopped"
            yield done(
                "solved", f"The {result.solver} solver {ending} at iteration {result.iterations}."
            )
        report = yield from watched(
            lambda progress: write_image(
                output,
                job.lazy(result.image),
                job.described(self.recording.account.metadata),
                provenance=self._provenance(result),
                dtype=self.recipe.dtype,
                overwrite=overwrite,
                sources=sources,
                format=self.recipe.format,
                progress=progress,
            ),
            partial(self.timeline.at, "writing"),
        )
        store.discard(folder)
        yield from (as_notice(one, "done") for one in report.notices)
        if report.clipped or np.dtype(self.recipe.dtype).kind != "f":
            count = f"{report.clipped} voxels were clipped to the range of {self.recipe.dtype}."
            if report.clipped:
                yield doubtful("clipped", f"{count} A wider type would hold them.")
            else:
                yield done("clipped", count)

    def _calibrate(self, cancelled: Poll, progress: Report) -> None:
        """A job that is resumed has its tunings already."""
        job = self.job
        if not job.tunings:
            return job.use(calibrated(job, cancelled, progress))
        studies = (
            Study([self.recording], channel, job.budget, cancelled) for channel in job.channels
        )
        known = [calibrate_channel(study, (FAULTS, FIT)) for study in studies]
        job.use(
            [replace(one, tuning=tuning) for one, tuning in zip(known, job.tunings, strict=True)]
        )

    @property
    def plan(self) -> Any:
        """Its released name for the recording's account."""
        return import_module(".plan", __package__).Plan.of(self.recording)

    @property
    def _work_id(self) -> str:
        """Pieces from another release are not mixed with this one's."""
        return hashlib.sha256(f"{self.fingerprint}{__version__}".encode()).hexdigest()

    def _resume(self, folder: Path) -> bool:
        """Take over an earlier run's tiles and tuning, unless those tiles no longer fit."""
        job = self.job
        earlier = store.recall(folder, self._work_id)
        if earlier is None:
            return False
        tiling, job.tunings = earlier
        # The default budget moves with the free memory, which is no reason to start again.
        room = job.budget if self.recipe.memory else max(job.budget, 0.9 * free_memory())
        if job.piece_memory(tiling) > room:
            return False
        job.tiling = tiling
        return True

    def _findings(self) -> Iterator[Notice]:
        job = self.job
        for channel, tuning in enumerate(job.tunings):
            if channel in self.recording.passed_through:
                continue
            automatic = self.recording.channel_settings[channel].tau == "auto"
            strength = f"tau {tuning.tau:.4g}{' (automatic)' if automatic else ''}"
            if self.recording.settings.solver == "richardson-lucy":
                strength = f"{self.recording.settings.max_iter or tuning.max_iter} iterations"
            label = (
                self.recording.labels[channel] if job.layout.channels > 1 else "Noise and smoothing"
            )
            yield done("tuned", f"{label}: {tuning.noise}; {strength}.")
        if job.tiling.count > 1:
            size = " × ".join(map(str, job.tiling.tile_shape))
            yield done(
                "tiled",
                f"Using {job.tiling.count} tiles of {size} to fit {format_bytes(job.budget)}: "
                f"{job.tiling.work(job.psf_shape, self.recording.settings):.1f} times the untiled "
                "work.",
            )

    def _provenance(self, result: Result) -> dict[str, Any]:
        made = record_of(source_name(self.image.path), self.recipe, self.job, result)
        return made | {"series": self.image.series, "fingerprint": self.fingerprint}


def _blocks(array: Any) -> Iterator[np.ndarray]:
    """The array in parts of a bounded size, always in the same order."""
    for region in regions(array.shape, block_shape(array.shape, grain_of(array), _HASHED_AT_ONCE)):
        yield np.asarray(array[region])


# Released names.
Stage = JobProgress
