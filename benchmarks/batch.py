"""What the pipeline adds to the engine, and how a long batch behaves."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import tifffile

from benchmarks.report import Row, best_times
from benchmarks.tiles import acquire
from napari_hessian_deconv import Settings, restore
from napari_hessian_deconv._estimate.channel import measure
from napari_hessian_deconv._solve.run import solve
from napari_hessian_deconv.pipeline.batch import Outcome, run_batch
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe

FILES, SETTLED = 200, 20


def overhead(image: np.ndarray, psf: np.ndarray) -> Row:
    settings = Settings(tau=1, noise="gaussian", boundary="periodic", max_iter=7, tol=0)
    engine, whole = best_times(
        lambda: solve(image, psf, settings, measure([(image, None)], psf, settings)),
        lambda: restore(image, psf, settings=settings),
        repeats=60,
    )
    detail = f"{1000 * whole:.1f} ms and {1000 * engine:.1f} ms"
    return Row(
        "restore, 512×512, 7 iterations", whole / engine, "times the engine", None, 1.1, detail
    )


def timed_batch(folder: Path, recipe: Recipe, status: str) -> tuple[float, list[int]]:
    """Seconds for the batch, and the resident memory after each file."""
    begin, memory = time.perf_counter(), []
    for event in run_batch(folder / "raw", folder / "restored", recipe):
        if isinstance(event, Outcome):
            if event.status != status:
                raise RuntimeError(f"{event.source} ended as {event.status}. {event.message}")
            memory.append(psutil.Process().memory_info().rss)
    return time.perf_counter() - begin, memory


def run() -> list[Row]:
    image, psf = acquire((512, 512))
    rows = [overhead(image.astype(np.float32), psf)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "raw").mkdir()
        for number in range(FILES):
            tifffile.imwrite(folder / f"raw/{number}.tif", np.roll(image, number, axis=0))
        tifffile.imwrite(folder / "psf.tif", psf)
        recipe = Recipe(Settings(tau=0.002, max_iter=20), PsfSource("file", folder / "psf.tif"))
        first_s, memory = timed_batch(folder, recipe, "done")
        second_s, _ = timed_batch(folder, recipe, "skipped")
    before, after = np.median(memory[SETTLED : 2 * SETTLED]), np.median(memory[-SETTLED:])
    return [
        *rows,
        Row(
            f"memory at the end of {FILES} files of 512×512",
            after / before,
            f"times that after {SETTLED}",
            at_most=1.05,
            detail=f"{after / 1e6:.0f} MB and {before / 1e6:.0f} MB",
        ),
        Row(
            "rerun of the finished batch",
            second_s / first_s,
            "of the first run",
            detail=f"{second_s:.1f} s and {first_s:.0f} s",
        ),
    ]
