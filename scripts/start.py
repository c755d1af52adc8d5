"""Install what is needed into .venv, then run the demo or the tests.

python3 scripts/start.py demo [OPTIONS OF hessian-deconv demo]
python3 scripts/start.py test [OPTIONS OF pytest]
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

QT_LIBRARIES = """
    libgl1 libegl1 libopengl0 libgl1-mesa-dri libglib2.0-0 libdbus-1-3 libfontconfig1
    libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0
    libxcb-image0 libxcb-render-util0 libxcb-randr0 fonts-dejavu-core
"""
TEST_TOOLS = "xvfb xauth git"


def install_debian_packages(names: str) -> None:
    """Install those that are missing. Other systems bring Qt's libraries with their desktop."""
    if not shutil.which("apt-get"):
        return
    fields = "${db:Status-Status} ${Package} ${Provides}\n"
    listing = subprocess.run(["dpkg-query", "-W", "-f", fields], capture_output=True, text=True)
    lines = [line.replace(",", " ").split() for line in listing.stdout.splitlines()]
    present = {name for status, *rest in lines if status == "installed" for name in rest}
    if missing := [name for name in names.split() if name not in present]:
        print("Installing system packages:", *missing, flush=True)
        apt = ["sudo"] * (os.geteuid() != 0) + ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get"]
        subprocess.run([*apt, "update", "-qq"], check=True)
        subprocess.run([*apt, "install", "-qq", "--no-install-recommends", *missing], check=True)


def install_project(extra: str) -> None:
    """Runs pip only if the dependencies or the manifest changed since it last succeeded."""
    declared = (ROOT / "pyproject.toml").read_bytes() + (ROOT / "napari.yaml").read_bytes()
    stamp = VENV / f"installed-{extra}-{hashlib.sha256(declared).hexdigest()[:12]}"
    if stamp.exists():
        return
    if not any(PYTHON.parent.glob("pip*")):
        create = [sys.executable, "-m", "venv", VENV]
        if subprocess.run(create).returncode:  # Debian ships venv separately.
            install_debian_packages("python3-venv")
            subprocess.run(create, check=True)
    print("Installing into .venv; the first time takes a few minutes.", flush=True)
    # An older wheel is better than a newer release that would need a compiler.
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", "--prefer-binary"]
    subprocess.run([*pip, "--editable", f"{ROOT}[{extra}]"], check=True)
    stamp.touch()


def main() -> int:
    task, *options = sys.argv[1:] or [""]
    if task not in ("demo", "test"):
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("This needs Python 3.11 or newer. Run it with a newer python3.")
    # Modules are compiled as they are first used. Were that not kept, every start would be slow.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if task == "test":
        install_debian_packages(f"{QT_LIBRARIES} {TEST_TOOLS}")
        install_project("test")
        pytest = [PYTHON, "-m", "pytest", "-n", "auto", "--maxprocesses=4", "--dist=loadfile"]
        return subprocess.run([*pytest, *options], cwd=ROOT).returncode
    if os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        install_debian_packages(QT_LIBRARIES)
    install_project("all")
    return subprocess.run([PYTHON.with_stem("hessian-deconv"), "demo", *options]).returncode


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (subprocess.CalledProcessError, FileNotFoundError) as error:
        sys.exit(f"Setting up failed: {error}")
