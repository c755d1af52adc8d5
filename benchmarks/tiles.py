"""Tiled against untiled: agreement, seams, memory and time."""

from __future__ import annotations

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.report import Row
from napari_hessian_deconv import Settings, calibrate, restore
from napari_hessian_deconv._solve.objective import memory_needed
from napari_hessian_deconv._solve.psf import cut_to
from napari_hessian_deconv.io.image import Metadata
from napari_hessian_deconv.io.read import read_image
from napari_hessian_deconv.io.write import write_image
from napari_hessian_deconv.optics import scenes
from napari_hessian_deconv.optics.microscope import Optics
from napari_hessian_deconv.optics.models import psf_from_optics
from napari_hessian_deconv.optics.samples import CAMERA
from napari_hessian_deconv.optics.simulate import simulate
from napari_hessian_deconv.pipeline._job import Job
from napari_hessian_deconv.pipeline._recording import Recording
from napari_hessian_deconv.pipeline.batch import Outcome, run_batch
from napari_hessian_deconv.pipeline.memory import format_bytes
from napari_hessian_deconv.pipeline.recipe import PsfSource, Recipe

OPTICS = Optics("widefield", numerical_aperture=1.2, emission_nm=520, immersion_index=1.333)
VOXEL_SIZE_UM = (0.25, 0.1, 0.1)
LARGE = (24, 1021, 997)


def acquire(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Filaments and vesicles in a widefield microscope, with 500 photons at the brightest."""
    steps, rng = VOXEL_SIZE_UM[-len(shape) :], np.random.default_rng(0)
    psf = psf_from_optics(OPTICS, steps, image_shape=(24, 96, 96)[-len(shape) :]).data
    if len(shape) == 3:
        psf = cut_to(psf, (12, 24, 24))
        psf /= psf.sum()
    patch = np.minimum(shape, 200)
    parts = [draw(tuple(patch), steps, rng) for draw in (scenes.filaments, scenes.vesicles)]
    scene = sum(part / part.max() for part in parts)
    scene = np.pad(scene, [(0, n) for n in shape - patch], mode="symmetric")
    return np.rint(simulate(scene, psf, photons=500, camera=CAMERA)).astype(np.uint16), psf


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values), dtype=np.float64)))


def differences(name: str, tiled: np.ndarray, whole: np.ndarray, tiles: int) -> list[Row]:
    error = tiled - whole
    # A seam is a line across which the difference jumps; the image's own steps hide a small one.
    seams = []
    for axis in (-1, -2):
        jumps = np.moveaxis(np.diff(error, axis=axis), axis, 0)
        seams.append(max(map(rms, jumps)) / rms(np.diff(whole, axis=axis)))
    return [
        Row(
            f"{name}: tiled less untiled, RMS",
            100 * rms(error) / rms(whole - CAMERA.offset),
            "% of the signal",
            at_most=1,
            detail=f"{tiles} tiles",
        ),
        Row(f"{name}: worst line of that difference", max(seams), "of a typical step", at_most=0.2),
    ]


def agreement(shape: tuple[int, ...], share: float) -> list[Row]:
    image, psf = acquire(shape)
    settings = Settings(voxel_size=VOXEL_SIZE_UM[-len(shape) :])
    budget = int(share * memory_needed(shape, psf.shape, settings))
    calibration = calibrate(image, psf, settings=settings)
    tiled, whole = (
        restore(image, psf, settings=settings, calibration=calibration, memory=memory).image
        for memory in (budget, None)
    )
    tiles = Job(Recording(image, psf, settings), memory=budget).tiling.count
    return differences("×".join(map(str, shape)), tiled, whole, tiles)


def restore_file(source: Path, output: Path, recipe: Recipe) -> None:
    for event in run_batch(source, output, recipe, overwrite=True):
        if isinstance(event, Outcome) and event.error:
            raise event.error


def measured(folder: Path, output: str, recipe: Recipe) -> tuple[float, int]:
    """Processor seconds from file to file, and the peak memory beyond the loaded libraries."""
    import dask.array  # noqa: F401

    restore_file(folder / "small.ome.tif", folder / "warm.ome.tif", recipe)
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            samples.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    begin = time.process_time()
    restore_file(folder / "large.ome.tif", folder / output, recipe)
    done.set()
    return time.process_time() - begin, max(samples) - samples[0]


def in_new_process(*arguments: object) -> tuple[float, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, *arguments).result()


def ten_times_the_budget(shape: tuple[int, ...], settings: Settings) -> list[Row]:
    image, psf = acquire(shape)
    metadata = Metadata("ZYX", dict(zip("ZYX", VOXEL_SIZE_UM, strict=True)))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, data in (("large", image), ("small", image[:6, :24, :24]), ("psf", psf)):
            write_image(folder / f"{stem}.ome.tif", data, metadata, dtype=data.dtype)
        recipe = Recipe(settings, PsfSource("file", folder / "psf.ome.tif"))
        whole_s, need = in_new_process(folder, "whole.ome.tif", recipe)
        budget = need // 10
        tiled_s, peak = in_new_process(folder, "tiled.ome.tif", replace(recipe, memory=budget))
        tiled, whole = (read_image(folder / f"{n}.ome.tif", lazy=False) for n in ("tiled", "whole"))
    name = "×".join(map(str, shape))
    return [
        *differences(name, tiled.data, whole.data, np.prod(tiled.provenance["tiles"])),
        Row(
            f"{name} with a tenth of the memory: peak",
            peak / budget,
            "of the budget",
            at_most=1,
            detail=f"budget {format_bytes(budget)}, PSF {'×'.join(map(str, psf.shape))}",
        ),
        Row(
            f"{name} with a tenth of the memory: time",
            tiled_s / whole_s,
            "times untiled",
            at_most=1.5,
            detail=f"{tiled_s:.0f} and {whole_s:.0f} processor seconds, from file to file",
        ),
    ]


def run() -> list[Row]:
    return [
        *agreement((509, 641), 0.1),
        *agreement((24, 229, 251), 0.7),
        *ten_times_the_budget(LARGE, Settings()),
    ]
