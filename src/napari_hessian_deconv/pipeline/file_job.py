"""One image, from its file to a finished output, in a way that survives being interrupted."""

from __future__ import annotations

import hashlib
import json
import math
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..engine.result import Cancelled, Result
from ..io.blocks import block_shape, grain_of, regions
from ..io.image import ImageData
from ..io.write import check_destination, write_image
from . import store
from .job import Job, check_disk
from .memory import format_bytes, free_memory
from .messages import CUT_SHORT, cut_short
from .plan import make_plan
from .provenance import provenance, source_name
from .recipe import Recipe

_HASHED_AT_ONCE = 2**20


@dataclass(frozen=True)
class Stage:
    """How far a file is: "reading", "tuning", "solving" or "writing", and the share of that."""

    name: str
    fraction: float


Steps = Iterator[Stage | str]
"""Progress, and sentences for the user."""


class FileJob:
    """Making one checks everything but the destination, and reads no pixels of a lazy image."""

    def __init__(self, image: ImageData, recipe: Recipe, client: Any = None) -> None:
        self.image, self.recipe = image, recipe
        self.plan = plan = make_plan(image, recipe)
        self.job = Job(
            plan.data, plan.psfs, plan.settings, plan.mask, memory=recipe.memory, scheduler=client
        )
        self.fingerprint = ""
        """A digest of all that decides the output, once `identify` has run."""

    def check(self, output: Path, sources: list[Path]) -> None:
        """Refuse an output that cannot be written, whether or not it exists."""
        check_destination(
            output,
            self.plan.metadata,
            overwrite=True,
            sources=sources,
            dtype=self.recipe.dtype,
            format=self.recipe.format,
        )
        if not (output.exists() or store.work_folder(output).exists()):
            folder = next(parent for parent in output.absolute().parents if parent.exists())
            pieces = self.job.nbytes if self.job.piece_count > 1 else 0
            size = math.prod(self.job.shape) * np.dtype(self.recipe.dtype).itemsize
            check_disk(folder, pieces + size)

    def identify(self) -> Steps:
        """Read every pixel once for the fingerprint, which also finds a damaged file early."""
        plan = self.plan
        facts = [
            replace(plan.settings, threads=None).to_mapping(),
            asdict(replace(plan.metadata, name="")),
            self.recipe.dtype,
        ]
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode())
        for array in (*plan.psfs, plan.mask, plan.data):
            digest.update(b"none" if array is None else f"{array.shape}{array.dtype}".encode())
            done = 0
            for block in () if array is None else _blocks(array):
                digest.update(np.ascontiguousarray(block).data)
                done += block.size
                if array is plan.data:
                    yield Stage("reading", done / array.size)
        self.fingerprint = digest.hexdigest()

    def run(
        self, output: Path, sources: list[Path], cancelled: Callable[[], bool], *, overwrite: bool
    ) -> Steps:
        job, folder = self.job, store.work_folder(output)
        resumed = self._resume(folder)
        for notice in self.plan.notices:
            yield f"Warning: {notice}" if notice in self.plan.warnings else notice
        for _ in job.tune(cancelled):
            yield Stage("tuning", len(job.tunings) / job.layout.channels)
        yield from self._findings()
        told = job.notices
        yield from (f"Warning: {notice}" for notice in told)
        if job.piece_count > 1:
            job.store = store.Store(folder, self._work_id, job.layout, job.tiling, job.dtype)
            if resumed:
                yield "Resuming the work of an earlier run."
            else:
                job.store.begin(job.tunings)
        for progress in job.run(cancelled):
            yield Stage("solving", progress.fraction)
        result = job.result()
        yield from (f"Warning: {notice}" for notice in result.notices if notice not in told)
        if cut_short(result, self.plan.settings):
            yield f"Warning: {CUT_SHORT}"
        if result.iterations:
            ending = "converged" if result.converged else "stopped"
            yield f"The {result.solver} solver {ending} at iteration {result.iterations}."
        report = yield from _watched(
            lambda progress: write_image(
                output,
                result.image,
                self.plan.metadata,
                provenance=self._provenance(result),
                dtype=self.recipe.dtype,
                overwrite=overwrite,
                sources=sources,
                format=self.recipe.format,
                progress=progress,
            )
        )
        store.discard(folder)
        yield from report.notices
        if report.clipped or np.dtype(self.recipe.dtype).kind != "f":
            count = f"{report.clipped} voxels were clipped to the range of {self.recipe.dtype}."
            yield f"Warning: {count} A wider type would hold them." if report.clipped else count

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

    def _findings(self) -> Iterator[str]:
        job = self.job
        for channel, tuning in enumerate(job.tunings):
            automatic = job.experiment.channel_settings[channel].tau == "auto"
            strength = f"tau {tuning.tau:.4g}{' (automatic)' if automatic else ''}"
            if job.experiment.settings.solver == "richardson-lucy":
                strength = f"{job.experiment.settings.max_iter or tuning.max_iter} iterations"
            label = f"Channel {channel}" if job.layout.channels > 1 else "Noise and smoothing"
            yield f"{label}: {tuning.noise}; {strength}."
        if job.tiling.count > 1:
            size = " × ".join(map(str, job.tiling.tile_shape))
            yield (
                f"Using {job.tiling.count} tiles of {size} to fit {format_bytes(job.budget)}: "
                f"{job.tiling.work(job.psf_shape, self.plan.settings):.1f} times the untiled work."
            )

    def _provenance(self, result: Result) -> dict[str, Any]:
        made = provenance(source_name(self.image.path), self.recipe, self.plan, self.job, result)
        return made | {"series": self.image.series, "fingerprint": self.fingerprint}


def _blocks(array: Any) -> Iterator[np.ndarray]:
    """The array in parts of a bounded size, always in the same order."""
    for region in regions(array.shape, block_shape(array.shape, grain_of(array), _HASHED_AT_ONCE)):
        yield np.asarray(array[region])


def _watched(write: Callable[[Callable[[float], None]], Any]) -> Generator[Stage, None, Any]:
    """Run the writer, which reports through a callback, as a generator that can be closed."""
    fractions: queue.SimpleQueue[float | None] = queue.SimpleQueue()
    stop = threading.Event()

    def progress(fraction: float) -> None:
        if stop.is_set():
            raise Cancelled
        fractions.put(fraction)

    with ThreadPoolExecutor(1, "hessian-deconv-write") as pool:
        future = pool.submit(write, progress)
        future.add_done_callback(lambda _: fractions.put(None))
        try:
            for fraction in iter(fractions.get, None):
                yield Stage("writing", fraction)
        finally:
            stop.set()
    return future.result()
