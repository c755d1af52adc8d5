"""``hessian-deconv demo``: the main job on a built-in sample, in napari or without a display."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .._spec.settings import Settings
from ..optics.samples import SAMPLES

_BINDINGS = ("PySide6", "PyQt6", "PyQt5")


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "demo",
        help="restore a built-in sample",
        description="Restore a built-in sample in napari. Without a display, or with -o, write the "
        "result and a before/after picture instead.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--sample", choices=SAMPLES, default="filaments-3d", help="Default: filaments-3d.")
    add("-o", "--output", type=Path, metavar="FOLDER", help="Default: demo-output.")
    add("--no-gui", action="store_true", help="Do not open napari.")


def run(args: argparse.Namespace) -> int:
    if args.output is None and not args.no_gui:
        obstacle = _open_napari(args.sample)
        if obstacle is None:
            return 0
        print(f"{obstacle} Writing files instead.", flush=True)
    return _write_files(args.sample, args.output or Path("demo-output"))


def _open_napari(sample: str) -> str | None:
    """Run napari until it is closed, or say why that cannot be done."""
    on_desktop = sys.platform in ("win32", "darwin")
    if not (on_desktop or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return "There is no display."
    if not any(map(find_spec, _BINDINGS)):
        return 'napari has no Qt: pip install "napari-hessian-deconv[all]" adds it.'
    print("Opening napari. Close its window to end the demo.", flush=True)
    # In a process of its own, since Qt aborts the program if it cannot use the display.
    status = subprocess.call(
        [sys.executable, "-m", "napari_hessian_deconv.gui", "--sample", sample]
    )
    return None if status == 0 else f"napari ended with status {status}."


def _settings(name: str, companions: list[Path]) -> Settings:
    """What shows a sample at its best. Its companions are beads, and a control for each dye."""
    from ..io.read import read_image
    from ..pipeline._colour_images import alignment_in, crosstalk_in

    if not companions:
        return Settings(temporal="auto" if name.startswith("movie") else False)
    beads, *controls = map(read_image, companions)
    return Settings(alignment=alignment_in(beads), crosstalk=crosstalk_in(controls))


def _write_files(name: str, folder: Path) -> int:
    from ..io.read import read_image
    from ..optics.metrics import score
    from ..pipeline.batch import run_batch
    from ..pipeline.recipe import PsfSource, Recipe
    from .picture import save_comparison
    from .report import follow
    from .simulation import write_sample

    source, psf, truth, *companions = write_sample(name, folder)
    recipe = Recipe(_settings(name, companions), PsfSource("file", (psf,)))
    if status := follow(run_batch(source, folder, recipe, overwrite=True)):
        return status
    restored = folder / f"{name}_restored.ome.tif"
    before, after, sharp = (read_image(path, lazy=False) for path in (source, restored, truth))
    print(f"Against the truth: {score(after.data, sharp.data, before.data)}")
    picture = folder / f"{name}_before_after.png"
    # Of a movie the last time point is shown, and of several colours the last channel.
    last = tuple(slice(None) if axis in "ZYX" else -1 for axis in before.metadata.axes)
    panels = {"Before": before.data[last], "After": after.data[last], "Truth": sharp.data[last]}
    save_comparison(picture, panels, before.metadata.voxel_size_um)
    print(f"Wrote {picture}")
    return 0
