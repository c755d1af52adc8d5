"""Amounts of memory: how much is free, and how people write them."""

from __future__ import annotations

import ctypes
import math
import re
import sys
from contextlib import suppress
from numbers import Real
from pathlib import Path

DEFAULT_SHARE = 0.6
"""The share of the free memory that a job may take unless it is given a budget."""

_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)
# A container's limit, its use, and the entry of memory.stat that the kernel can take back.
_CGROUPS = (
    (Path("/sys/fs/cgroup"), "memory.max", "memory.current", "inactive_file"),
    (
        Path("/sys/fs/cgroup/memory"),
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)


class TooLarge(ValueError):
    """A job fits neither the memory nor the disk, however it is divided."""


def parse_bytes(amount: int | float | str) -> int:
    """A number of bytes, from a number or from text such as ``"4 GB"`` or ``"512MiB"``."""
    count = 0.0
    if isinstance(amount, str) and (match := _SIZE.fullmatch(amount)):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        count = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(amount, Real) and not isinstance(amount, bool):
        count = float(amount)
    # A small number was meant as megabytes or gigabytes.
    if not 1000 <= count < math.inf:
        raise ValueError(f"The memory budget is {amount!r}. Give an amount such as 4GB or 500MB.")
    return round(count)


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def free_memory() -> int:
    """The bytes that this process could still take, within its container's limit if it has one."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for folder, limit_file, used_file, cache_entry in _CGROUPS:
        with suppress(OSError, ValueError):
            limit = int((folder / limit_file).read_text())
            used = int((folder / used_file).read_text())
            stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            free = min(free, limit - used + int(stat.get(cache_entry, 0)))
    return max(free, 0)


def release_freed() -> None:
    """Hand freed arrays back to the system. glibc keeps them, in gaps that the next may not fit."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
