"""Finished pieces on disk, so that a result need not fit the memory and a job can resume."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .._spec.result import Noise, Notice, Tuning, as_notice
from .._spec.settings import Camera
from ..io.blocks import extent
from ..io.writers._files import extended, remove_folder, write_whole
from .layout import Layout
from .tiling import Piece, Tiling

_LONGEST_NAME = 255


def work_folder(output: Path) -> Path:
    """Where the pieces of an output wait. Its name is no image's, so it never looks like one."""
    name = f".{output.name}.unfinished"
    if len(os.fsencode(name)) > _LONGEST_NAME:
        name = f".{hashlib.sha256(os.fsencode(output.name)).hexdigest()[:16]}.unfinished"
    return extended(output.with_name(name))


def recall(folder: Path, fingerprint: str) -> tuple[Tiling, list[Tuning]] | None:
    """How an earlier run of the same job was tiled and tuned, if it left that behind."""
    try:
        state = json.loads((folder / "job.json").read_text(encoding="utf-8"))
        if state["fingerprint"] != fingerprint:
            return None
        return Tiling(**_tuples(state["tiling"])), [_tuning(one) for one in state["tunings"]]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def discard(folder: Path) -> None:
    remove_folder(folder)


class Store:
    """One file for each piece. A file has its name only once it is complete."""

    def __init__(
        self, folder: Path, fingerprint: str, layout: Layout, tiling: Tiling, dtype: np.dtype
    ) -> None:
        self.folder, self.layout, self.tiling, self.dtype = folder, layout, tiling, dtype
        self._fingerprint = fingerprint

    def begin(self, tunings: Sequence[Tuning]) -> None:
        """Drop what another job left here, and record this one."""
        discard(self.folder)
        self.folder.mkdir(parents=True, exist_ok=True)  # A file that is open keeps it there.
        state = {
            "fingerprint": self._fingerprint,
            "tiling": asdict(self.tiling),
            "tunings": [asdict(one) | {"notices": _records(one.notices)} for one in tunings],
        }
        text = json.dumps(state, default=lambda number: number.item())
        write_whole(self.folder / "job.json", text)

    def holds(self, piece: Piece) -> bool:
        expected = self.dtype.itemsize * int(np.prod(extent(piece.tile.kept)))
        path = self.path(piece.frame.number, piece.tile.number)
        return path.is_file() and path.stat().st_size == expected

    def put(self, piece: Piece, share: np.ndarray, notices: Sequence[str] = ()) -> None:
        path = self.path(piece.frame.number, piece.tile.number)
        if notices:
            write_whole(path.with_suffix(".json"), json.dumps(_records(notices)))
        write_whole(path, np.ascontiguousarray(share, self.dtype).data)

    def notices(self, piece: Piece) -> list[Notice]:
        """What the run of a finished piece had to say."""
        path = self.path(piece.frame.number, piece.tile.number).with_suffix(".json")
        return [Notice(*one) for one in json.loads(path.read_bytes())] if path.exists() else []

    def path(self, frame: int, tile: int) -> Path:
        # The names keep two runs apart that were started on one output at the same time.
        counts = "x".join(map(str, self.tiling.counts))
        return self.folder / f"{self._fingerprint[:12]}-{counts}-{frame}-{tile}.raw"

    def mosaic(self) -> Any:
        return Mosaic(self)


class Mosaic:
    """The whole result as an array that reads, and adds up, only the pieces that a slice needs."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._tiles = list(store.tiling.tiles())
        self.shape = store.layout.zoomed(store.tiling.zoom)
        self.ndim = len(self.shape)
        self.dtype = store.dtype

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[()], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        """Takes whole numbers, and slices with a positive step."""
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        picks = [range(size)[item] for size, item in zip(self.shape, key, strict=True)]
        ranges = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        spatial = self._store.layout.spatial
        others = [axis for axis in range(self.ndim) if axis not in spatial]
        block = np.zeros([len(one) for one in ranges], self.dtype)
        by_frame = block.transpose(*others, *spatial)
        for place in np.ndindex(by_frame.shape[: len(others)]):
            number = 0
            for axis, at in zip(others, place, strict=True):
                number = number * self.shape[axis] + ranges[axis][at]
            self._add(by_frame[place], number, [ranges[axis] for axis in spatial])
        return block[tuple(slice(None) if isinstance(pick, range) else 0 for pick in picks)]

    def _add(self, block: np.ndarray, frame: int, ranges: list[range]) -> None:
        for tile in self._tiles:
            into, out_of = [], []
            for wanted, kept in zip(ranges, tile.kept, strict=True):
                first, last = (
                    len(range(wanted.start, min(end, wanted.stop), wanted.step))
                    for end in (kept.start, kept.stop)
                )
                if first == last:
                    break
                begin, end = wanted[first] - kept.start, wanted[last - 1] - kept.start + 1
                into.append(slice(first, last))
                out_of.append(slice(begin, end, wanted.step))
            else:
                path = self._store.path(frame, tile.number)
                share = np.memmap(path, self.dtype, "r", shape=extent(tile.kept))
                block[tuple(into)] += share[tuple(out_of)]


def _records(notices: Sequence[str]) -> list[tuple[str, str, str]]:
    return [(one, one.kind, one.level) for one in map(as_notice, notices)]


def _tuples(values: dict[str, Any]) -> dict[str, Any]:
    return {
        key: tuple(value) if isinstance(value, list) else value for key, value in values.items()
    }


def _tuning(values: dict[str, Any]) -> Tuning:
    noise = values["noise"]
    camera = noise["camera"] and Camera(**noise["camera"])
    notices = tuple(Notice(*one) for one in values["notices"])
    own = {"noise": Noise(**{**noise, "camera": camera}), "notices": notices}
    return Tuning(**{**_tuples(values), **own})
