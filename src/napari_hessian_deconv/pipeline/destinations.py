"""Which files a batch reads, and where each result goes."""

from __future__ import annotations

import glob
import hashlib
import os
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._spec.result import Notice, done
from .._version import __version__
from ..io.image import ImageData
from ..io.read import SUFFIXES, can_read, read_image, stem
from ..io.readers.vendors._metamorph import files_of
from ..io.record import is_restored
from ..io.write import FORMATS, read_provenance
from ..io.writers._files import reachable
from .provenance import batch_record, recorded_recipe, source_name
from .recipe import Recipe
from .settings_file import recipe_tables

MARK = "_restored"
_RESULT = "results of an earlier run"


def is_image_name(path: Path) -> bool:
    return path.name.lower().endswith(tuple(SUFFIXES))


@dataclass(frozen=True)
class Inputs:
    """What a batch was pointed at."""

    paths: list[Path]
    passed_over: dict[Path, str]
    """What else is there, with words that describe it."""
    subfolders: Mapping[Path, Path] = field(default_factory=dict)
    """For each path that was found below a folder, the way from that folder to its own."""

    def notices(self) -> Iterator[tuple[Path, Notice]]:
        """A folder, and all that was passed over in it for one reason."""
        groups = defaultdict(list)
        for path, reason in self.passed_over.items():
            groups[path.parent, reason].append(path.name)
        for (folder, reason), names in groups.items():
            yield folder, done("passed-over", f"Passed over, as {reason}: {', '.join(names)}.")


def find_inputs(inputs: Iterable[str | Path], recipe: Recipe) -> list[Path]:
    """The files named, and the images in the folders and below them, each once."""
    return survey_inputs(inputs, recipe).paths


def survey_inputs(
    inputs: Iterable[str | Path], recipe: Recipe, output: str | Path | None = None
) -> Inputs:
    """In a folder, hidden files, the recipe's own files and earlier results are passed over.

    Its subfolders are searched too, except the one that is the `output`.
    """
    aside = {path.resolve() for path in recipe_files(recipe)}
    results_folder = None if output is None else Path(output).expanduser().resolve()
    subfolders: dict[Path, Path] = {}
    found: dict[Path, Path] = {}
    passed: dict[Path, str] = {}
    for given in (Path(name).expanduser() for name in inputs):
        if _is_plain_folder(given):
            listed = list(_below(given, results_folder))
            subfolders = {path: path.parent.relative_to(given) for path in listed} | subfolders
        elif not given.exists() and glob.has_magic(str(given)):
            # A Windows shell leaves patterns to the program.
            listed = list(map(Path, glob.glob(str(given))))
        else:
            found.setdefault(given.resolve(), given)
            continue
        reasons = {path: _unwanted(path, aside) for path in sorted(listed) if not _is_trivial(path)}
        others = {path: reason for path, reason in reasons.items() if reason}
        if len(others) == len(reasons):
            told = "".join(f"{notice} " for _, notice in Inputs([], others).notices())
            advice = (
                textwrap.shorten(told, 200, placeholder=" ...") + " Name files, or another folder."
            )
            raise ValueError(f"{given} holds no images to restore. {advice.strip()}")
        passed |= others
        for path in reasons:
            if path not in others:
                found.setdefault(path.resolve(), path)
    if not found:
        raise ValueError("There is nothing to restore. Name a file or a folder.")
    # A shell's pattern takes in the results that lie beside their inputs.
    sources = set(map(source_name, found))
    results = {path: _RESULT for path in found.values() if _made_of(path) in sources}
    sets = (path for path in found if path.suffix.lower() == ".nd")
    parts = {file.resolve() for path in sets for file in files_of(path)}
    passed = {path: reason for path, reason in passed.items() if path.resolve() not in found}
    paths = [path for real, path in found.items() if path not in results and real not in parts]
    return Inputs(paths, passed | results, subfolders)


def _below(folder: Path, output: Path | None) -> Iterator[Path]:
    """All entries, with those of a subfolder in its place if it is one to search."""
    for path in folder.iterdir():
        closed = path.is_symlink() or not os.access(path, os.R_OK | os.X_OK)
        if closed or _is_trivial(path) or not _is_plain_folder(path):
            yield path
        elif path.resolve() != output:
            yield from _below(path, output)


def _is_trivial(path: Path) -> bool:
    """The system's own hidden files, and what is read as a part of the image beside it."""
    if path.name.lower().endswith(".oif.files"):
        return path.with_suffix("").is_file()
    if path.suffix.lower() == ".ids":
        return any(path.with_suffix(suffix).is_file() for suffix in (".ics", ".ICS"))
    return path.name.startswith(("._", ".partial-")) or (
        path.name[0] == "." and not is_image_name(path)
    )


def _unwanted(path: Path, aside: set[Path]) -> str | None:
    """Why an entry of a folder is not restored; None if it is."""
    if _is_plain_folder(path):
        return "folders that are links, cannot be opened or only match a pattern"
    if not _is_image(path):
        return "not images of a known kind"
    if path.name.startswith("."):
        return "hidden"
    if re.search(r"_thumb[_0-9A-F]", path.name) and any(path.parent.glob("*.nd")):
        return "MetaMorph's thumbnails"
    if path.resolve() in aside or path.name.startswith("deconvolution-settings-"):
        return "used by the settings"
    return None if _made_of(path) is None else _RESULT


def is_one_file(output: Path) -> bool:
    """Whether an output names a file, and not a folder for the results."""
    return is_image_name(output) and not _is_plain_folder(output)


def recipe_files(recipe: Recipe) -> list[Path]:
    return [*recipe.psf.files, *recipe.input_files.values()]


def _is_plain_folder(path: Path) -> bool:
    return path.is_dir() and not can_read(path) and path.suffix.lower() != ".zarr"


def _is_image(path: Path) -> bool:
    return not _is_plain_folder(path) and (path.is_dir() or is_image_name(path))


def _made_of(path: Path) -> str | None:
    """The source of a file that is named and recorded as a result; None for any other file."""
    record = read_provenance(path) if MARK in path.name else None
    return str(record.get("source")) if record and is_restored(record) else None


class OutputExists(ValueError):
    """An output is in the way, and overwriting it was not asked for."""

    def __init__(self, cause: str) -> None:
        self.cause = cause
        super().__init__(f"{cause} Choose another output, or ask to overwrite it.")


@dataclass(frozen=True)
class Destination:
    path: Path
    finished: bool = False
    """It already holds this very result."""
    replace: bool = False
    outdated: bool = False
    """An earlier release finished it, and this one might give other values."""


class Destinations:
    """Names the outputs of a batch. An `output` that is not named like an image is a folder."""

    def __init__(
        self,
        name: str | Path,
        inputs: list[Path],
        recipe: Recipe,
        overwrite: bool,
        subfolders: Mapping[Path, Path] | None = None,
    ) -> None:
        self._subfolders = {os.path.abspath(a): b for a, b in (subfolders or {}).items()}
        output = Path(name).expanduser()
        self._output, self._recipe, self._overwrite = output, recipe, overwrite
        self.single = is_one_file(output)
        self._taken = {_key(path) for path in inputs}
        if self.single and len(inputs) > 1:
            raise ValueError(
                f"There are {len(inputs)} inputs, but {output} is one file. Name a folder."
            )
        if not self.single and output.exists() and not _is_plain_folder(output):
            raise ValueError(f"The output {output} is neither a folder nor a TIFF or Zarr file.")
        looks_like_file = re.fullmatch(r"\.[A-Za-z][A-Za-z0-9]{1,3}", output.suffix)
        surely_folder = output.exists() or len(inputs) > 1 or str(name).endswith(("/", os.sep))
        if looks_like_file and not (self.single or surely_folder):
            raise ValueError(
                f"Cannot write {output.suffix} files. End the output's name with "
                f"{', '.join(FORMATS.values())}, or name a folder."
            )

    def candidates(self, image: ImageData) -> list[Path]:
        """The names that the result may take, the plainest first."""
        several = image.series > 0 and (self._recipe.series is None or not self.single)
        series = f"_series{image.series}" if several else ""
        if self.single:
            base = stem(self._output)
            return [self._output.with_name(base + series + self._output.name[len(base) :])]
        source = Path(os.path.abspath(image.path or ""))
        code = hashlib.sha256(source_name(source).encode()).hexdigest()[:8]
        part = "".join(f"_{axis}{index}" for axis, index in sorted(self._recipe.only.items()))
        ending = series + part + MARK + FORMATS[self._recipe.format or "ome-tiff"]
        names = (stem(source), f"{source.parent.name}_{stem(source)}", f"{stem(source)}_{code}")
        folder = self._output / self._subfolders.get(str(source), "")
        return [folder / (name + ending) for name in names]

    def refuse_early(self, image: ImageData) -> None:
        """Spare the reading of a large image whose only possible output is someone else's file."""
        path = self.candidates(image)[0]
        if (
            self.single
            and reachable(path).exists()
            and not self._overwrite
            and batch_record(path) is None
        ):
            raise _exists(path)

    def choose(self, image: ImageData, fingerprint: str) -> Destination:
        free = [path for path in self.candidates(image) if _key(path) not in self._taken]
        records = {path: batch_record(path) for path in free}
        own = [path for path, record in records.items() if _made_from(record, image, fingerprint)]
        # In a folder, the result of another input with the same name keeps its place.
        usable = own or [path for path in free if self.single or records[path] is None]
        if not usable:
            raise ValueError("Every name for the result is taken. Choose another output.")
        path, record = usable[0], records[usable[0]]
        self._taken.add(_key(path))
        if self._overwrite or not reachable(path).exists():
            return Destination(path, replace=self._overwrite)
        if own and record and record["fingerprint"] == fingerprint:
            return Destination(path, finished=True)
        if own and record and self._finished_earlier(path, record, image):
            return Destination(path, finished=True, outdated=True)
        if own:
            raise OutputExists(
                f"{path} already exists, and was made with other settings or from other pixels."
            )
        raise _exists(path)

    def _finished_earlier(self, path: Path, record: dict[str, Any], image: ImageData) -> bool:
        """Another release's fingerprints are not ours, so its settings and the files' ages tell."""
        recipe = self._recipe
        if record.get("version") == __version__:
            return False
        try:
            then, now = map(recipe_tables, (recorded_recipe(record), recipe))
            dtype = read_image(path, lazy=True).data.dtype
        except ValueError:
            return False
        then["restore"] |= {name: now["restore"][name] for name in ("threads", "device")}
        newest = max(file.stat().st_mtime for file in (*image.files, *recipe_files(recipe)))
        return (
            all(then[table] == now[table] for table in ("restore", "psf", "input"))
            and dtype == recipe.dtype
            and newest <= reachable(path).stat().st_mtime
        )


def _made_from(record: dict[str, Any] | None, image: ImageData, fingerprint: str) -> bool:
    if record is None:
        return False
    source = str(record.get("source"))
    if source == source_name(image.path):
        return record.get("series") == image.series
    # The input may have been moved since.
    return record["fingerprint"] == fingerprint and not os.path.exists(source)


def _exists(path: Path) -> ValueError:
    return OutputExists(f"{path} already exists.")


def _key(path: Path) -> str:
    """Equal for names that some file systems do not tell apart."""
    return str(path.resolve()).casefold()
