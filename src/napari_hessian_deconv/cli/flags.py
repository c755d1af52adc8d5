"""Flags made from the fields of `Settings` and `Optics`, so that each is declared once."""

from __future__ import annotations

import argparse
import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NoReturn

from .._spec.commas import check_commas
from .._spec.settings import Settings
from ..optics.microscope import WIDTHS, Optics
from ..pipeline.snippets import flag_name

_WORDS = {"none": None, "true": True, "on": True, "yes": True}
_WORDS |= {"false": False, "off": False, "no": False}
_ITEM = r"([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf|auto|none|gaussian|poisson|[a-z]=\d+)"
_ITEM = rf"({_ITEM}|(-?\d+)?:(-?\d+)?)"
_LIST = re.compile(rf"{_ITEM}(,{_ITEM})*,?", re.IGNORECASE)
_SINGLE = (
    "p",
    "saturation",
    "zoom",
    "max_iter",
    "tol",
    "seed",
    "inner_iter",
    "threads",
    "strength",
    "temporal",
)
_ALIASES = {"numerical_aperture": ["--na"], "alignment": ["--align"]}
_HELP = {
    "no_corrections": "Look for no faults of the recording.",
    "alignment": "Undo the channels' chromatic shift: multicolour beads, or the file of align.",
    "crosstalk": "Undo the bleed-through: the file of the crosstalk command, or a matrix by rows.",
    "voxel_size": "The voxel size in µm, as Z Y X or Y X, in place of the file's own.",
    "axes": "One letter per axis of the image, such as TZCYX, in place of the file's own.",
}
_METAVARS = {"voxel_size": "UM", "bounds": "LOWER,UPPER", "noise": "NOISE", "axes": "LETTERS"}
_METAVARS |= {"corrections": "NAMES", "temporal": "auto|STRENGTH", "deskew": "objective|coverslip"}
_METAVARS |= {"region": "START:STOP,...", "alignment": "FILE", "crosstalk": "FILE"}


class UsageError(ValueError):
    """The command line cannot be understood."""


class Parser(argparse.ArgumentParser):
    """Takes lists with commas or with spaces, and raises its errors, so that they are one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args(
            self._joined(sys.argv[1:] if args is None else args), namespace
        )

    def _joined(self, args: Sequence[str]) -> list[str]:
        """Attach values to their flags, since argparse cannot tell where a list of them ends."""
        words, joined = list(args), []
        while words:
            word = words.pop(0)
            action = self._option_string_actions.get(word)
            flag, _, typed = word.partition("=")
            if action is not None:
                typed = words[0] if words else ""
            if action is not None and action.type in _OF_LISTS:
                taken = [] if action.const or not words else [words.pop(0)]
                if taken and (taken[0][:2] == "--" or taken[0] in self._option_string_actions):
                    self.error(f"{word} needs a value")
                if action.const and words and words[0].lower() in (*_WORDS, "auto"):
                    taken.append(words.pop(0))
                while action.dest == "corrections" and words and _names_corrections(words[0]):
                    taken.append(words.pop(0))
                while words and _LIST.fullmatch(words[0]) and not os.path.exists(words[0]):
                    taken.append(words.pop(0))
                typed = " ".join(taken)
                values = ",".join(one.rstrip(",") for one in taken)
                word = f"{word}={values or 'true'}" if taken or action.const else word
            self._check_commas(flag, typed)
            joined.append(word)
        return joined

    def _check_commas(self, flag: str, typed: str) -> None:
        action = self._option_string_actions.get(flag)
        if action is None:
            return
        listed = action.type in _OF_LISTS and not (
            action.type is _parse_matrix and os.path.exists(typed)
        )
        if listed or action.type in (int, float) or action.dest == "memory":
            try:
                check_commas(
                    flag, action.dest, typed, several=listed and action.dest not in _SINGLE
                )
            except ValueError as error:
                raise UsageError(str(error)) from None


def _names_corrections(word: str) -> bool:
    """Whether a word is meant as names of corrections, however misspelt, and not as an input."""
    return bool(re.fullmatch(r"[a-z][a-z_,-]*", word, re.IGNORECASE)) and not os.path.exists(word)


def parse_value(text: str) -> Any:
    """A number, a truth value, None or a word; or a tuple of them, if there are commas."""
    items = [item for item in re.split(r"[,\s]+", text.strip("()[] ")) if item]
    if any(re.fullmatch(r"0\d+", item) for item in items[1:]):
        raise argparse.ArgumentTypeError(f"write {text!r} with a decimal point")
    values = tuple(map(_parse_item, items))
    return values[0] if len(values) == 1 else values


def _parse_media(text: str) -> Any:
    """As `parse_value`, but the spaces of a name such as "silicone oil" separate nothing."""
    names = (
        re.sub(r"\s+", "-", item.strip()) if re.search("[a-z]", item, re.IGNORECASE) else item
        for item in text.split(",")
    )
    return parse_value(",".join(names))


def _parse_matrix(text: str) -> Any:
    """Its entries, or else the name of its file."""
    return parse_value(text) if _LIST.fullmatch(text) and not os.path.exists(text) else text


_OF_LISTS = parse_value, _parse_media, _parse_matrix
_TYPES = {"alignment": str, "crosstalk": _parse_matrix}


def _parse_item(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text.lower())


def add_settings_flags(group: Any) -> None:
    for spec in fields(Settings):
        options: dict[str, Any] = {
            "type": _TYPES.get(spec.name, parse_value),
            "metavar": _METAVARS.get(spec.name, "VALUE"),
        }
        if spec.metadata["choices"]:
            options = {"type": str.lower, "metavar": "NAME"}
        elif "bool" in str(spec.type) and spec.name != "deskew":
            options |= {"nargs": "?", "const": True}
            options["metavar"] = _METAVARS.get(spec.name, "true|false")
            group.add_argument(
                flag_name(f"no_{spec.name}"),
                dest=spec.name,
                action="store_false",
                default=argparse.SUPPRESS,
                help=_HELP.get(f"no_{spec.name}", argparse.SUPPRESS),
            )
        text = _HELP.get(spec.name) or _help(spec)
        if spec.default is not None:
            text += f" Default: {str(spec.default).lower()}."
        names = flag_name(spec.name), *_ALIASES.get(spec.name, ())
        group.add_argument(*names, default=argparse.SUPPRESS, help=text, **options)


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    return {spec.name: getattr(args, spec.name) for spec in fields(Settings) if spec.name in args}


def add_optics_flags(group: Any) -> None:
    for spec in fields(Optics):
        group.add_argument(
            flag_name(spec.name),
            *_ALIASES.get(spec.name, []),
            dest=spec.name,
            action="append",
            type=_parse_media if spec.name.endswith("_index") else parse_value,
            metavar="NAME" if spec.metadata["choices"] else "VALUE",
            help=_help(spec),
        )


def add_bead_flags(group: Any) -> None:
    add = group.add_argument
    add("--bead-um", type=float, metavar="UM", help="The beads' diameter, which is then removed.")
    add(
        "--fit-beads",
        action=argparse.BooleanOptionalAction,
        help="Fit the optics' model to the beads, for a PSF with no noise and all its haze, and a "
        "report on the objective.",
    )
    add(
        "--leave-out",
        action="append",
        type=parse_value,
        metavar="Y,X",
        help="Do not use the bead at this pixel. Repeat it for more.",
    )


def given_for_beads(args: argparse.Namespace) -> dict[str, Any]:
    names = ("bead_um", "fit_beads", "leave_out")
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def given_optics(args: argparse.Namespace) -> list[dict[str, Any]]:
    """The optics on the command line: none, one set for all channels, or one for each."""
    given: dict[str, list[Any]] = {}
    for spec in fields(Optics):
        for value in getattr(args, spec.name) or ():
            # A list of widths has one for each axis; any other, one for each channel.
            several = isinstance(value, tuple) and spec.name not in WIDTHS
            given.setdefault(spec.name, []).extend(value if several else [value])
    channels = max(map(len, given.values()), default=0)
    for name, values in given.items():
        if len(values) not in (1, channels):
            raise UsageError(
                f"{flag_name(name)} has {len(values)} values, but another flag has {channels}. "
                "Give one for all channels, or one for each."
            )
    return [
        {name: values[channel % len(values)] for name, values in given.items()}
        for channel in range(channels)
    ]


def _help(spec: Any) -> str:
    choices = ", ".join(spec.metadata["choices"])
    return spec.metadata["help"].replace("%", "%%") + (f" One of: {choices}." if choices else "")


def needed_flags(fields: Mapping[str, str]) -> str:
    """The flags that supply the `fields` of a `MissingOptics`."""
    return " and ".join(
        flag_name(name) + (" Z Y X" if words == "z step" else "") for name, words in fields.items()
    )
