"""Protecting what is already on disk, and putting an output in its place in one step."""

from __future__ import annotations

import os
import platform
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ..image import WriteError
from ..readers.ngff import is_zarr
from ._files import patiently, refusal, remove_folder, set_aside, write_whole

__all__ = ["check_place", "check_space", "staged", "write_whole"]

# This file marks a stage that holds a finished result, which is never cleared away.
_KEEP = "keep"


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
    """A hidden path to write at: it becomes `path` if all goes well, and vanishes if writing fails.

    What is complete but cannot get its name is kept, and the `WriteError` says where.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    # With the machine in the name, the process number tells whether the writer is still alive.
    prefix = f".partial-{zlib.crc32(os.fsencode(path.name + platform.node())):08x}-"
    _remove_abandoned(path, prefix)
    # Not by `tempfile`: on Windows, a result would keep the owner-only rights of such a folder.
    stage = path.with_name(f"{prefix}{os.getpid()}-{secrets.token_hex(4)}")
    stage.mkdir()
    try:
        yield stage / "new"
    except BaseException:
        remove_folder(stage)
        raise
    try:
        _commit(stage, path, overwrite)
    except (OSError, WriteError) as error:
        raise WriteError(_rescue(stage, path, error)) from error
    _discard(stage, path)
    _remove_abandoned(path, prefix)


def _commit(stage: Path, path: Path, overwrite: bool) -> None:
    new, old = stage / "new", stage / "old"

    def put() -> None:
        # Something may have taken the name while the data were written, or between two tries.
        check_place(path, folder=new.is_dir(), overwrite=overwrite, sources=())
        # A folder cannot be renamed over another. Between these steps there is no output at all.
        if path.is_dir():
            path.rename(old)
        new.replace(path)

    try:
        patiently(put)
    finally:
        if old.exists() and not path.exists():
            with suppress(OSError):
                patiently(old.rename, path)


def _rescue(stage: Path, path: Path, error: Exception) -> str:
    """Keep a result that did not get its name, and say where it is."""
    new, old = stage / "new", stage / "old"
    if not new.exists():
        _discard(stage, path)
        return "another program removed it as it was written. Check the virus scanner."
    kept = set_aside(new, path)
    if kept == new:
        with suppress(OSError):
            (stage / _KEEP).touch()
    else:
        _discard(stage, path)
    earlier = f" The earlier result is at {old}." if old.exists() else ""
    return f"{refusal(error, kept).strerror}.{earlier}"


def _remove_abandoned(path: Path, prefix: str) -> None:
    for stage in path.parent.glob(f"{prefix}*"):
        owner = stage.name.removeprefix(prefix).partition("-")[0]
        if owner.isdecimal() and not psutil.pid_exists(int(owner)):
            _discard(stage, path)


def _discard(stage: Path, path: Path) -> None:
    """The folder that was being replaced is kept for as long as nothing stands in its place."""
    # Another user's stage may be closed to us, which `Path.exists` would raise.
    if os.path.exists(stage / _KEEP) and os.path.exists(stage / "new"):
        return
    if path.exists() or not os.path.exists(stage / "old"):
        remove_folder(stage)
