"""The plugin installed as users get it, and run from outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

PROGRAM = """
import os, npe2, numpy as np
from importlib import metadata, resources
import napari_hessian_deconv as package

here = os.environ["PYTHONPATH"]
assert package.__file__.startswith(here), package.__file__
assert str(resources.files("napari_hessian_deconv_manifest") / "napari.yaml").startswith(here)
manifest = npe2.PluginManifest.from_distribution("napari-hessian-deconv")
manifest.validate_imports()
assert manifest.contributions.widgets and manifest.contributions.readers
entry = metadata.distribution("napari-hessian-deconv").entry_points["hessian-deconv"]
assert entry.load()(["sample", "filaments-2d", "-o", "."]) == 0
result = package.restore(np.eye(16), np.ones((3, 3)), tau=0.01, max_iter=2)
assert result.iterations == 2
"""


def run(*arguments, **keywords):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr


def lend_compiled_kernels(site):
    """numba takes the checkout's compiled kernels for a module that has the same time stamp."""
    for own in (ROOT / "src").rglob("*.py"):
        installed = site / own.relative_to(ROOT / "src")
        if installed.is_file() and installed.read_bytes() == own.read_bytes():
            shutil.copystat(own, installed)
            for compiled in own.parent.glob(f"__pycache__/{own.stem}.*.nb[ic]"):
                (folder := installed.with_name("__pycache__")).mkdir(exist_ok=True)
                shutil.copy(compiled, folder)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_plugin_is_found_and_runs(tmp_path, source):
    if source == "wheel":
        run("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.resolve().as_uri()}"
    else:
        pytest.skip("This copy of the source is not a git checkout.")
    site = tmp_path / "site"
    offline = ("--no-deps", "--no-build-isolation", "--no-index", "--no-compile")
    run("-m", "pip", "install", *offline, "--target", site, requirement)
    lend_compiled_kernels(site)
    run("-c", PROGRAM, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)})
