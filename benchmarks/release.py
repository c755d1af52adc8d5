"""Whole default runs against the last release's, each in a process of its own."""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_hessian_deconv import Camera, Optics, psf_from_optics, simulate
from napari_hessian_deconv.optics import scenes
from napari_hessian_deconv.optics.point import point_image

from .report import Row, Skipped

RELEASE = "1ed8c9c"
NO_DEARER = 1.05
"""No default run may take more of that release's time or memory."""
ROOT = Path(__file__).parent.parent
OIL: dict[str, Any] = {"numerical_aperture": 1.4, "emission_nm": 520, "immersion_index": 1.515}
VOXEL_SIZE_UM = (0.2, 0.08, 0.08)


class Timing(NamedTuple):
    seconds: float
    memory: int
    iterations: int
    cpu_seconds: float
    image: np.ndarray


@cache
def _released_source() -> Path:
    """The release's source, kept in the temporary folder with its compiled kernels."""
    folder = Path(tempfile.gettempdir()) / f"hessian-deconv-{RELEASE}"
    if not (folder / "src").exists():
        archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise Skipped(f"run it in a clone that has commit {RELEASE}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder / "src"


def timed(image: np.ndarray, psf: np.ndarray, *, released: bool = False, **keywords: Any) -> Timing:
    source = _released_source() if released else ROOT / "src"
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "work.npz", image=image, psf=psf)
        (Path(folder) / "work.json").write_text(json.dumps(keywords))
        command = [sys.executable, ROOT / "benchmarks" / "_timed.py", folder]
        environment = {**os.environ, "PYTHONPATH": str(source)}
        # A large image has kernels of its own. If a run compiled them, the next only loads them.
        for _ in range(2):
            *figures, compiled = json.loads(subprocess.check_output(command, env=environment))
            if not compiled:
                break
        return Timing(*figures, np.load(Path(folder) / "result.npy"))


def against_release(
    work: str,
    image: np.ndarray,
    psf: np.ndarray,
    **keywords: Any,
) -> Iterator[Row]:
    ours, theirs = (timed(image, psf, released=old, **keywords) for old in (False, True))
    detail = (
        f"{ours.seconds:.1f} s and {ours.iterations} iterations against {theirs.seconds:.1f} s and "
        f"{theirs.iterations}; {ours.cpu_seconds / theirs.cpu_seconds:.2f} of the processor time"
    )
    unit = f"of {RELEASE}'s"
    yield Row(f"{work}: time", ours.seconds / theirs.seconds, unit, None, NO_DEARER, detail)
    each = f"{ours.memory / image.size:.0f} bytes a voxel against {theirs.memory / image.size:.0f}"
    yield Row(f"{work}: memory", ours.memory / theirs.memory, unit, None, NO_DEARER, each)


def specimen(shape: tuple[int, ...]) -> np.ndarray:
    """Filaments and vesicles."""
    steps, rng = VOXEL_SIZE_UM[-len(shape) :], np.random.default_rng(0)
    patch = np.minimum(shape, (32, 160, 160)[-len(shape) :])
    parts = [draw(tuple(patch), steps, rng) for draw in (scenes.filaments, scenes.vesicles)]
    return np.pad(sum(parts), [(0, n) for n in shape - patch], mode="symmetric")


def acquire(shape: tuple[int, ...], psf: np.ndarray, seed: int = 0) -> np.ndarray:
    """The specimen through this PSF, with 500 photons at the brightest."""
    recorded = simulate(specimen(shape), psf, photons=500, camera=Camera(2, 100, 1.5), seed=seed)
    return np.rint(recorded).astype(np.uint16)


def widefield(reach: tuple[int, ...], **more: Any) -> np.ndarray:
    return point_image(Optics(**OIL, **more), VOXEL_SIZE_UM[-len(reach) :], reach)


def small_stack() -> Iterator[Row]:
    psf = widefield((12, 20, 20))
    image = acquire((24, 128, 128), psf)
    return against_release("24×128×128", image, psf, voxel_size=VOXEL_SIZE_UM)


def movie() -> Iterator[Row]:
    psf = widefield((15, 15))
    image = np.stack([np.roll(acquire((512, 600), psf, k), k, 1)[:, 60:572] for k in range(60)])
    return against_release("60 frames of 512×512", image, psf, axes="TYX")


def from_optics(**more: Any) -> Iterator[Row]:
    image = acquire((64, 512, 512), widefield((40, 100, 100), **more))
    work = "64×512×512 from optics" + (", in water" if more else "")
    psf = psf_from_optics(Optics(**OIL), VOXEL_SIZE_UM).data
    keywords = {"optics": OIL | more, "voxel_size": VOXEL_SIZE_UM}
    return against_release(work, image, psf, **keywords)


def run() -> Iterator[Row]:
    yield from small_stack()
    yield from movie()
    yield from from_optics()
    yield from from_optics(sample_index=1.35, depth_um=7.0)
