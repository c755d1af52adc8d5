"""Installing needs no compiler, on any system that microscopists use."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PYPROJECT = Path(__file__).parent.parent / "pyproject.toml"
INTEL_MAC = "x86_64-apple-darwin"
PLATFORMS = ["x86_64-pc-windows-msvc", "x86_64-manylinux_2_28", "aarch64-apple-darwin", INTEL_MAC]
PYTHONS = ["3.11", "3.12", "3.13", "3.14"]


def uv_compile(*arguments, **keywords):
    command = [sys.executable, "-m", "uv", "pip", "compile", "--no-header", "--no-annotate"]
    command += ["--python", sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", **keywords)


@pytest.fixture(scope="module")
def resolve():
    """The version of each package that a platform would get."""
    pytest.importorskip("uv")
    impatient = os.environ | {"UV_HTTP_TIMEOUT": "15", "UV_HTTP_RETRIES": "0"}
    if (probe := uv_compile("-", "--no-cache", input="pip", env=impatient)).returncode:
        pytest.skip(f"No package index can be reached: {' '.join(probe.stderr.split())}")

    def resolve(platform, python, *options):
        target = ("--python-platform", platform, "--python-version", python)
        done = uv_compile(PYPROJECT, *target, *options)
        assert done.returncode == 0, done.stderr
        return dict(line.split("==") for line in done.stdout.splitlines())

    return resolve


@pytest.mark.slow
@pytest.mark.parametrize("python", PYTHONS)
@pytest.mark.parametrize("platform", PLATFORMS)
def test_the_extras_resolve_to_wheels(resolve, platform, python):
    wheels = resolve(platform, python, "--only-binary=:all:", "--extra=all", "--extra=cluster")
    assert {"pyside6", "nd2", "liffile", "mrc", "h5py", "oiffile"} <= wheels.keys()
    assert ("pylibczirw" in wheels) == (platform != INTEL_MAC and python != "3.14")
    assert "pytest" in resolve(platform, python, "--only-binary=:all:", "--extra=test")


@pytest.mark.slow
@pytest.mark.parametrize("python", PYTHONS)
def test_an_installer_that_may_build_does_not_build_numba_on_an_intel_mac(resolve, python):
    free, wheels = resolve(INTEL_MAC, python), resolve(INTEL_MAC, python, "--only-binary=:all:")
    assert (free["numba"], free["llvmlite"]) == (wheels["numba"], wheels["llvmlite"])


@pytest.mark.parametrize("python", PYTHONS)
@pytest.mark.parametrize(
    ("system", "machine"),
    [("win32", "AMD64"), ("linux", "x86_64"), ("darwin", "arm64"), ("darwin", "x86_64")],
)
def test_one_line_asks_for_numba(system, machine, python):
    """pip weighs each line alone at first, and would refuse a beta for one that wants a release."""
    computer = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    lines = tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]["dependencies"]
    numba = [one for one in map(Requirement, lines) if one.name == "numba"]
    assert sum(not one.marker or one.marker.evaluate(computer) for one in numba) == 1
