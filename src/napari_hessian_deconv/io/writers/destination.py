"""Protecting what is already on disk, and putting an output in its place in one step."""

from __future__ import annotations

import os
import platform
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from ..image import WriteError
from ..readers.ngff import is_zarr


def check_place(path: Path, *, folder: bool, overwrite: bool, sources: Iterable[Path]) -> None:
    """Refuse a path that would harm an input or an existing file. Paths must be resolved."""
    for source in sources:
        if _is_within(source, path) or (_is_within(path, source) and is_zarr(source)):
            raise WriteError(f"that would overwrite the input {source}. Choose another name.")
    if not path.exists():
        pass
    elif path.is_dir() and not (folder and (is_zarr(path) or not any(path.iterdir()))):
        kind = "a folder that is not a Zarr store" if folder else "a folder"
        raise WriteError(f"it is {kind}, and is never replaced. Choose another name.")
    elif not path.is_dir() and (folder or not path.is_file()):
        raise WriteError("something of another kind has that name. Choose another name.")
    elif not overwrite:
        raise WriteError("it exists already. Choose another name, or ask to overwrite it.")
    parent = _existing_parent(path)
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise WriteError(f"{parent} is not a folder that you may write in. Choose another.")


def check_space(path: Path, byte_count: int) -> None:
    free = shutil.disk_usage(_existing_parent(path)).free
    if byte_count > free:
        raise WriteError(
            f"it needs {byte_count / 1e6:,.0f} MB and the disk has {free / 1e6:,.0f} MB free. "
            "Make room, or choose another disk."
        )


def _existing_parent(path: Path) -> Path:
    return next((parent for parent in path.parents if parent.exists()), path.parent)


def _is_within(inner: Path, outer: Path) -> bool:
    """By identity and not by name, which hard links and case-blind disks would defeat."""
    return inner == outer or (
        outer.exists()
        and any(place.exists() and place.samefile(outer) for place in (inner, *inner.parents))
    )


@contextmanager
def staged(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """A hidden path to write at: it becomes `path` if all goes well, and vanishes if not."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # With the machine in the name, the process number tells whether the writer is still alive.
    prefix = f".partial-{zlib.crc32(os.fsencode(path.name + platform.node())):08x}-"
    _remove_abandoned(path, prefix)
    stage = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=path.parent))
    try:
        yield stage / "new"
        _commit(stage, path, overwrite)
        _remove_abandoned(path, prefix)
    finally:
        _discard(stage, path)


def _commit(stage: Path, path: Path, overwrite: bool) -> None:
    new, old = stage / "new", stage / "old"
    # Something may have taken the name while the data were written.
    check_place(path, folder=new.is_dir(), overwrite=overwrite, sources=())
    if not path.is_dir():
        new.replace(path)
        return
    # A folder cannot be renamed over another. Between these steps there is no output at all.
    try:
        path.rename(old)
        new.rename(path)
    finally:
        if not path.exists():
            old.rename(path)


def _remove_abandoned(path: Path, prefix: str) -> None:
    for stage in path.parent.glob(f"{prefix}*"):
        owner = stage.name.removeprefix(prefix).partition("-")[0]
        if owner.isdecimal() and not psutil.pid_exists(int(owner)):
            _discard(stage, path)


def _discard(stage: Path, path: Path) -> None:
    """The folder that was being replaced is kept for as long as nothing stands in its place."""
    if path.exists() or not (stage / "old").exists():
        shutil.rmtree(stage, ignore_errors=True)


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """Write a file that has its name only once it is complete and on the disk."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()
