"""A recipe as a TOML file that people can edit."""

from __future__ import annotations

import codecs
import math
import re
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import tomlkit

from .._spec.commas import check_commas
from .._spec.settings import Settings
from .._spec.values import check_word
from ..io.writers._files import extended, write_whole
from .recipe import INPUT_FILES, PsfSource, Recipe

FORMAT_VERSION = 1

# TOML has no null. This word stands for it where leaving the key out would mean something else.
_NONE = "none"
_LARGEST_FILE = 1_000_000
_OF_BEADS = ("bead_um", "fit_beads", "leave_out")
_FILES = (*INPUT_FILES, "calibration")
_COLOURS = ("alignment", "crosstalk")
_KEYS = {
    "restore": tuple(spec.name for spec in fields(Settings)),
    "psf": ("source", "files", "voxel_size_um", "prepare", "plane", "optics", *_OF_BEADS),
    "input": ("plane_by_plane", "series", "only", *_FILES, "comparable"),
    "output": ("dtype", "format"),
    "resources": ("memory",),
}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A comment, a key, a string, or a list that holds only numbers and "auto".
_TOKEN = re.compile(
    r"""#.*|\b(?P<key>\w+)["']?\s*=|(?P<quote>["'])(?P<string>.*?)(?P=quote)"""
    r"""|(?P<list>\[(?:[^][#"']|["']auto["'])*\])"""
)
_WINDOWS_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}


class SettingsFileError(ValueError):
    """A settings file cannot be read or written. The message is one line."""


def save_recipe(recipe: Recipe, path: str | Path) -> None:
    """Write the file in one step. Files in or below its folder are named relative to it."""
    path = Path(path)
    try:
        write_whole(path, _text(recipe, path.absolute().parent))
    except OSError as error:
        raise SettingsFileError(f"Cannot write {path}: {error.strerror or error}.") from error


def load_recipe(path: str | Path) -> Recipe:
    path = Path(path)
    try:
        with extended(path).open("rb") as file:
            return _recipe(_parse(_decode(file.read(_LARGEST_FILE + 1))), path.absolute().parent)
    except OSError as error:
        raise SettingsFileError(f"Cannot read {path}: {error.strerror or error}.") from None
    except ValueError as error:
        raise SettingsFileError(f"{path}: {error}") from None


def holds_recipe(path: Path, recipe: Recipe) -> bool:
    """Whether saving the recipe there would change nothing."""
    file, text = extended(path), _text(recipe, path.absolute().parent)
    return file.is_file() and file.read_bytes().replace(b"\r", b"") == text.encode()


def recipe_tables(recipe: Recipe, folder: Path | None = None) -> dict[str, dict[str, Any]]:
    """The tables of the file as plain values, None where the file has no entry."""

    def name(path: Path) -> str:
        path = path.absolute()
        inside = folder is not None and path.is_relative_to(folder)
        return (path.relative_to(folder) if folder and inside else path).as_posix()

    psf = recipe.psf
    return {
        "restore": recipe.settings.to_mapping(),
        "psf": {
            "source": psf.kind,
            "files": [name(path) for path in psf.files] or None,
            "voxel_size_um": psf.voxel_size_um,
            "prepare": psf.prepare,
            "plane": psf.plane,
            **{key: getattr(psf, key) or None for key in _OF_BEADS},
            "optics": [dict(one) for one in psf.optics] or None,
        },
        "input": {
            "plane_by_plane": recipe.plane_by_plane,
            "series": recipe.series,
            "only": dict(recipe.only) or None,
            **dict.fromkeys(INPUT_FILES),
            **{key: name(path) for key, path in recipe.input_files.items()},
            "calibration": recipe.calibration and name(recipe.calibration),
            "comparable": recipe.comparable or None,
        },
        "output": {"dtype": recipe.dtype, "format": recipe.format},
        "resources": {"memory": recipe.memory},
    }


def _text(recipe: Recipe, folder: Path) -> str:
    document = tomlkit.document()
    document.add(tomlkit.comment("Settings for hessian-deconv. A missing key takes its default."))
    document["format_version"] = FORMAT_VERSION
    tables = recipe_tables(recipe, folder)
    document["restore"] = _restore_table(tables.pop("restore"))
    for title, values in tables.items():
        if given := {key: value for key, value in values.items() if value is not None}:
            document[title] = given
    return tomlkit.dumps(document)


def _restore_table(values: dict[str, Any]) -> Any:
    table = tomlkit.table()
    if isinstance(values["bounds"], tuple):
        ends = zip(values["bounds"], (-math.inf, math.inf), strict=True)
        values["bounds"] = [open_end if end is None else end for end, open_end in ends]
    for spec in fields(Settings):
        value = values[spec.name]
        if value is None and spec.default is None:
            continue
        choices = ", ".join(spec.metadata["choices"])
        about = spec.metadata["help"] + (f" One of: {choices}." if choices else "")
        for line in textwrap.wrap(about, 98, break_on_hyphens=False):
            table.add(tomlkit.comment(line))
        table[spec.name] = _NONE if value is None else _inline(value)
    return table


def _inline(value: Any) -> Any:
    """On one line, where a mapping would become a section of its own."""
    if isinstance(value, dict):
        (table := tomlkit.inline_table()).update(value)
        return table
    if isinstance(value, tuple):
        (array := tomlkit.array()).extend(map(_inline, value))
        return array
    return value


def _decode(raw: bytes) -> str:
    """The text, in whichever encoding an editor saved it."""
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS if raw.startswith(mark)]
    if marked or b"\0" in raw[:2]:
        unmarked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
        text = raw.decode(marked[0] if marked else unmarked, errors="replace")
    else:
        # Bytes that are no UTF-8 come from a Windows editor, which may have typed only some.
        text = raw.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_LETTERS)
    if "\0" in text or len(raw) > _LARGEST_FILE:
        raise ValueError("This is no text file. Give a settings file, saved as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _parse(text: str) -> dict[str, Any]:
    _check_commas(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        raise ValueError(f"{error}: {line[:80]!r}. {_remedy(line)}") from None


def _check_commas(text: str) -> None:
    """To TOML, [0,5] is two numbers and "0,5" a word. Only the text shows what else was meant."""
    key = ""
    for token in _TOKEN.finditer(text):
        key = token["key"] or key
        value = token["list"] or token["string"]
        if value and "," in value and key not in ("files", *_FILES, *_COLOURS):
            line = text.count("\n", 0, token.start()) + 1
            check_commas(f"{key} at line {line}", key, value, several=bool(token["list"]))


def _remedy(line: str) -> str:
    if "\\" in line:
        return "Write a Windows path with / or in single quotes."
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return 'Use straight quotes (").'
    if "\xa0" in line:
        return "Replace the no-break space with a plain one."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write a decimal point, and put a list in [brackets]."
    return 'Write each key once, as key = value, with words in "quotes" and true in lower case.'


def _recipe(document: dict[str, Any], folder: Path) -> Recipe:
    version = document.pop("format_version", None)
    if version is not None:
        _check_version(version)
    for title, table in document.items():
        if not isinstance(table, dict) and title not in _KEYS:
            _check_place(title, None)
        check_word("section or key", title, [*_KEYS, "format_version"])
        if not isinstance(table, dict):
            raise ValueError(f"{title} is a section. Write [{title}] with its keys below.")
        for key in table:
            _check_place(key, title)
            check_word(f"[{title}] key", key, _KEYS[title])
    if version is None:
        raise ValueError(
            f"It has no version. Make its first line: format_version = {FORMAT_VERSION}"
        )
    psf, given = dict(document.get("psf", {})), dict(document.get("input", {}))
    files = psf.get("files", [])
    psf["files"] = [
        _located(one, folder) for one in (files if isinstance(files, list) else [files])
    ]
    given |= {key: _located(given[key], folder) for key in _FILES if key in given}
    settings = dict(_settings_values(document.get("restore", {})))
    settings |= {key: _located(settings[key], folder) for key in _COLOURS if key in settings}
    return Recipe(
        Settings.from_mapping(settings),
        PsfSource(psf.pop("source", "file" if psf["files"] else "optics"), **psf),
        **given,
        **document.get("output", {}),
        **document.get("resources", {}),
    )


def _check_version(version: Any) -> None:
    if type(version) is not int:
        raise ValueError(f"format_version is {version!r}. Give a whole number, with no quotes.")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"format_version is {version!r}, but this release reads version {FORMAT_VERSION}. "
            "Update napari-hessian-deconv, or save the settings again."
        )


def _check_place(key: str, title: str | None) -> None:
    """Name the right section of a key that stands in the wrong one."""
    for home, keys in _KEYS.items():
        if key in keys and key not in _KEYS.get(title or "", ()):
            raise ValueError(f"The key {key!r} belongs in the section [{home}]. Move it there.")


def _settings_values(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    defaults = vars(Settings())
    choices = {spec.name: spec.metadata["choices"] for spec in fields(Settings)}
    for key, value in table.items():
        unset = value == "auto" and defaults[key] is None
        yield key, None if unset or (value == _NONE and not choices[key]) else value


def _located(name: Any, folder: Path) -> Any:
    if not isinstance(name, str) or not name.strip():
        return name
    if re.search(r"[\x00-\x1f]", name):
        raise ValueError(
            f"The backslashes in {name!r} were read as escapes. "
            "Write a Windows path with / or in single quotes."
        )
    return folder / Path(name.replace("\\", "/")).expanduser()
