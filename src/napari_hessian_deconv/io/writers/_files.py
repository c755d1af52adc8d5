"""Writing files where virus scanners and viewers hold them open, and where paths have a limit."""

from __future__ import annotations

import errno
import itertools
import ntpath
import os
import re
import secrets
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

# Five seconds in all. A scanner lets go of a file within moments, and a viewer never does.
_PAUSES_S = (0.02, 0.04, 0.08, 0.16, 0.3, 0.6, 1.2, 2.6)
# From this length on, the names inside a Zarr store would pass the limit.
_LONG = 200
_EXTENDED, _EXTENDED_SHARE = "\\\\?\\", "\\\\?\\UNC\\"


class NameRefused(OSError):
    """A finished file could not get its name. As the system's do, its `strerror` has no period."""

    kept: Path
    """Where the file is instead."""


def write_whole(path: Path, content: str | bytes | memoryview) -> None:
    """Write a file that has its name only once it is complete and on the disk.

    Text is written as UTF-8. The folder must exist, and the file inherits its rights. Raises
    `OSError`; if that is a `NameRefused`, the content is kept and the message says where.
    """
    target = extended(path)
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "It is a folder. Choose another name", str(path))
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException as error:
        with suppress(OSError):
            draft.unlink()
        if isinstance(error, OSError) and error.filename:
            error.filename = str(path)
        raise
    try:
        patiently(draft.replace, target)
    except OSError as error:
        raise refusal(error, set_aside(draft, target)) from error


def patiently(action: Callable[..., T], *arguments: Any) -> T:
    """Try again what is refused, as Windows refuses much while any program has the file open."""
    for pause in _PAUSES_S:
        try:
            return action(*arguments)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
        time.sleep(pause)
    return action(*arguments)


def set_aside(finished: Path, wanted: Path) -> Path:
    """Move a file to a free name beside the one that it cannot have, and say where it then is."""
    suffix = re.search(r"(\.ome)?\.[^.]*$|$", wanted.name, re.IGNORECASE)
    cut = suffix.start() if suffix else 0
    spares = (
        wanted.with_name(f"{wanted.name[:cut]}-kept{n if n > 1 else ''}{wanted.name[cut:]}")
        for n in itertools.count(1)
    )
    try:
        return finished.rename(next(spare for spare in spares if not os.path.lexists(spare)))
    except OSError:
        return finished


def refusal(cause: Exception, kept: Path) -> NameRefused:
    words = (getattr(cause, "strerror", None) or str(cause)).rstrip(".")
    error = NameRefused(
        getattr(cause, "errno", None) or errno.EEXIST,
        f"{words}. What was written is complete, and is kept as {plain(str(kept))}. "
        "Close any program that has either file open, and rename it",
    )
    error.kept = kept
    return error


def remove_folder(folder: Path) -> None:
    """Remove as much of a folder as the system allows."""
    try:
        patiently(shutil.rmtree, extended(folder))
    except OSError:
        shutil.rmtree(extended(folder), ignore_errors=True)


def extended(path: Path) -> Path:
    """The same place, in a form that may be longer than the 260 characters that Windows allows."""
    return Path(_for_windows(str(path))) if os.name == "nt" else path


def reachable(path: Path) -> Path:
    """`extended` only if it has to be, since not every library takes that form."""
    return extended(path) if len(os.path.abspath(path)) >= _LONG else path


def _for_windows(path: str) -> str:
    path = ntpath.abspath(path)
    if path.startswith((_EXTENDED, "\\\\.\\")):
        return path
    return _EXTENDED_SHARE + path[2:] if path.startswith("\\\\") else _EXTENDED + path


def plain(text: str) -> str:
    """A message with its `extended` paths as people write them."""
    return text.replace(_EXTENDED_SHARE, "\\\\").replace(_EXTENDED, "")
