"""Every name of a release is still there, and takes the arguments that it took.

The lists were made from the releases themselves. Never remake them.
"""

from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import napari_hessian_deconv as package
from tests.test_first_release import still_binds

FOLDERS = [Path(__file__).parent / name for name in ("first_release", "second_release")]
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=attrgetter("name"))


@each_release
def test_every_name_is_still_there(folder):
    lost = []
    for line in (folder / "names.txt").read_text("utf-8").splitlines():
        module, *names = line.split()
        found = import_module(f"{package.__name__}.{module}")
        for name in names:
            try:
                attrgetter(name)(found)
            except AttributeError:
                lost.append(f"{module}.{name}")
    assert lost == []


@each_release
def test_every_call_outside_the_dock_still_binds_as_it_did(folder):
    """In the list, keywords follow a star, and an argument with a default ends in "="."""
    changed = []
    for line in (folder / "signatures.txt").read_text("utf-8").splitlines():
        path, *words = line.split()
        module, name = path.split(":")
        found = attrgetter(name)(import_module(f"{package.__name__}.{module}"))
        names = [word.rstrip("=") for word in words]
        star = [*names, "*"].index("*")
        if not still_binds(found, names[:star], names[star + 1 :], words, variadic=True):
            changed.append(path)
    # Their first argument is where it was, but has another name.
    assert set(changed) - {"pipeline.experiment:Experiment.cut", "pipeline.file_job:Stage"} == set()


def test_every_new_module_is_private():
    root = Path(package.__file__).parent
    released = {
        line.split()[0] for one in FOLDERS for line in (one / "names.txt").open(encoding="utf-8")
    }
    modules = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        for path in root.rglob("*.py")
    }
    public = {name for name in modules if not any(part.startswith("_") for part in name.split("."))}
    # The first release's list leaves out the dock.
    stubs = {
        name
        for name in public
        if (import_module(f"{package.__name__}.{name}").__doc__ == "Released names.")
    }
    assert public - released - {name for name in stubs if name.startswith("gui.")} == set()
