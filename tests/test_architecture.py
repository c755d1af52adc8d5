import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = "napari_hessian_deconv"
SOURCE = Path(__file__).parent.parent / "src"
LAYERS = ["_core", "_spec", "_solve", "_estimate", "optics", "io", "pipeline", "cli", "gui"]
GRAPHICAL = {"napari", "qtpy", "magicgui", "superqt", "PyQt5", "PyQt6", "PySide6"}


def imports(path):
    package = ".".join(path.relative_to(SOURCE).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_up_the_layers_and_only_the_gui_knows_qt(layer):
    later = LAYERS[LAYERS.index(layer) + 1 :]
    files = list((SOURCE / PACKAGE / layer).rglob("*.py"))
    assert files
    wrong = [
        f"{path.name}: {'.'.join(name)}"
        for path in files
        for name in imports(path)
        if name[0] in GRAPHICAL or (name[0] == PACKAGE and name[1] in later)
    ]
    assert wrong == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for type checking count too. A circle raises a CycleError."""
    modules = {
        ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (SOURCE / PACKAGE).rglob("*.py")
    }

    def module_of(name):
        return ".".join(name) if ".".join(name) in modules else ".".join(name[:-1])

    graph = {
        module: {module_of(name) for name in imports(path) if name[0] == PACKAGE} - {module}
        for module, path in modules.items()
    }
    assert f"{PACKAGE}.pipeline._recording" in graph[f"{PACKAGE}.pipeline._job"]
    TopologicalSorter(graph).prepare()


def test_the_package_uses_none_of_what_it_keeps_only_for_earlier_releases():
    paths = list((SOURCE / PACKAGE).rglob("*.py"))
    kept = {
        p for p in paths if "_released" in p.parts or p.read_text("utf-8").startswith('"""Released')
    }
    names = {".".join(p.relative_to(SOURCE).with_suffix("").parts) for p in kept}
    used = {
        ".".join(name[:end]) for p in set(paths) - kept for name in imports(p) for end in (-1, None)
    }
    assert len(names) > 50 and used & names == set()


@pytest.mark.slow
@pytest.mark.parametrize("psf", ["from_optics", "from_optics.data"])
def test_a_default_restoration_of_a_stack_runs_through_sixty_files_at_most(psf):
    program = f"""
import sys, threading
from {PACKAGE} import Camera, Optics, psf_from_optics, restore, simulate
from {PACKAGE}.optics.scenes import filaments
import numpy as np

voxel, files = (0.2, 0.08, 0.08), set()
from_optics = psf_from_optics(Optics("widefield", 1.4, 520, immersion_index=1.515), voxel)
scene = filaments((20, 48, 48), voxel, np.random.default_rng(0))
image = simulate(scene, from_optics.data, photons=500, camera=Camera(2, 100, 1.5))

def note(frame, event, _):
    if event == "call" and frame.f_globals.get("__name__", "").startswith("{PACKAGE}."):
        files.add(frame.f_code.co_filename)

threading.setprofile(note)
restore(image, {psf})  # Importing and compiling do not count.
files.clear()
sys.setprofile(note)
restore(image, {psf})
sys.setprofile(None)
print(len(files))
"""
    assert 30 < int(subprocess.check_output([sys.executable, "-c", program])) <= 60


def test_importing_and_asking_for_help_load_neither_qt_nor_numba():
    program = f"""
import contextlib, sys
import {PACKAGE}
from {PACKAGE}.cli.main import main
for arguments in (["--help"], ["restore", "--help"]):
    with contextlib.suppress(SystemExit):
        main(arguments)
sys.exit(", ".join({GRAPHICAL | {"numba", "dask"}} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "--tau" in done.stdout
